"""Checks the arguments of `simulate`, and only then imports the simulator."""

import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Any

import trio

from einkorn._core.checks import count
from einkorn._core.time import Duration, seconds
from einkorn._system import open_system


def simulate(
    scenario: Callable[[Any], Awaitable[object]],
    *,
    seeds: Iterable[int] = range(100),
    nodes: int = 1,
    dead_after: Duration = 5,
    max_steps: int = 1_000_000,
    **options: Any,
) -> None:
    """Run `await scenario(system)` once for each seed, under that seed's schedule and faults.

    The other keywords are those of `open_system`. The first seed that fails is run again with
    fewer and fewer of its faults, and then raises `SimulationFailure`.
    """
    from ._simulator import Setup, search

    __tracebackhide__ = True
    if not callable(scenario):
        raise TypeError(f"simulate takes an `async def scenario(system)`, not {scenario!r}")
    if not isinstance(seeds, Iterable):
        raise TypeError(f"seeds must be numbers, such as range(100) or [7], not {seeds!r}")
    if trio.lowlevel.in_trio_run():
        raise RuntimeError("simulate runs a loop of its own, so call it from a plain `def`")
    if real := sorted(options.keys() & {"listen", "advertise", "tls"}):
        raise ValueError(f"{real[0]} has no place in a simulation, whose network is not real")
    if isinstance(options.get("classes"), Iterator):
        options["classes"] = list(options["classes"])  # each node reads them
    open_system(":memory:", **options)  # only to check them
    caller = sys._getframe(1)
    setup = Setup(
        scenario,
        count(nodes, "nodes"),
        seconds(dead_after, "dead_after"),
        count(max_steps, "max_steps"),
        options,
        getattr(scenario, "__globals__", caller.f_globals),
        {name: value for name, value in caller.f_locals.items() if isinstance(value, type)},
    )
    search(setup, _checked(seeds))


def _checked(seeds: Iterable[object]) -> Iterator[int]:
    seed = None
    for seed in seeds:
        yield count(seed, "a seed", least=0)
    if seed is None:
        raise ValueError("seeds is empty, so nothing was tried")
