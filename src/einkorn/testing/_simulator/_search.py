"""Tries seeds until one fails, and then finds out which of its faults matter."""

import traceback
from collections.abc import Iterable

from einkorn._core.errors import NotDelivered, OutcomeUnknown, StoreError
from einkorn._core.failures import leaves

from .._failure import SimulationFailure
from ._faults import Fault
from ._run import Run, Stuck, run_once
from ._world import Setup

_MOST_TRIES = 100
_LINES_SHOWN = 120
_CALL_ERRORS = StoreError, OutcomeUnknown, NotDelivered
_ADVICE = (
    "As in production, a call can fail while there are faults. Catch the error, and call again "
    "with the same idempotency key."
)


def search(setup: Setup, seeds: Iterable[int]) -> None:
    for seed in seeds:
        if (run := run_once(setup, seed)).failure is not None:
            smallest = shrink(setup, run)
            raise failure_of(smallest, len(run.faults)) from smallest.failure


def shrink(setup: Setup, run: Run) -> Run:
    """Drop faults until the run no longer fails in the same way without any one that is left."""
    wanted, tried = _signature(run), {tuple(run.faults)}
    most_tries = 1 if isinstance(run.failure, Stuck) else _MOST_TRIES  # each may take long
    while True:
        for faults in _smaller_lists(list(run.faults)):
            if faults not in tried and len(tried) <= most_tries:
                tried.add(faults)
                if _signature(other := run_once(setup, run.seed, faults)) == wanted:
                    run = other
                    break
        else:
            return run


def _smaller_lists(faults: list[Fault]) -> Iterable[tuple[Fault, ...]]:
    yield ()
    yield from ((fault,) for fault in faults)
    size = len(faults) // 2
    while size:
        for start in reversed(range(0, len(faults), size)):
            yield (*faults[:start], *faults[start + size :])
        size //= 2


def _signature(run: Run) -> object:
    """Return the kind of a run's error, and where it was raised. Its text may well differ."""
    if run.failure is None:
        return None
    error = next(leaves(run.failure))
    places = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    return type(error), places[-1:]


def failure_of(run: Run, planned: int) -> SimulationFailure:
    lines, faults = run.trace.lines(), tuple(run.faults.values())
    parts = [f"seed {run.seed} fails: {run.summary}"]
    if faults:
        parts.append(f"It takes {len(faults)} of the seed's {planned} faults:")
        parts += (f"  {fault}" for fault in faults)
    else:
        parts.append("It takes no fault.")
    if faults and run.failure is not None and isinstance(next(leaves(run.failure)), _CALL_ERRORS):
        parts.append(_ADVICE)
    parts.append(f"To see it again, give simulate seeds=[{run.seed}].")
    if (hidden := len(lines) - _LINES_SHOWN) > 0:
        parts.append(f"  ... {hidden:,} earlier lines are in .trace")
    parts += lines[-_LINES_SHOWN:]
    return SimulationFailure("\n".join(parts), run.seed, faults, "\n".join(lines))
