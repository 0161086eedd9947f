"""Waits, in a test, until a system has done what it can."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.time import Duration, seconds
from einkorn._system import Node, System
from einkorn._system._settling import until_settled
from einkorn.supervision import FOREIGN_CALLER

if TYPE_CHECKING:
    from einkorn import blocking

_jumpers: trio.lowlevel.RunVar[tuple[int, float]] = trio.lowlevel.RunVar("einkorn.jumpers")


async def settle(system: "System | blocking.System", *, after: Duration = 0) -> None:
    """Return when all work that is due has been done: mail, tasks, commits and prompt restarts.

    With `after`, a virtual clock first runs on for that long, and what falls due is done in order.
    In a simulation it first ends the faults, and waits for the recovery.
    """
    span = seconds(after, "after", zero=True)
    if (simulated := getattr(system, "_settle_simulation", None)) is not None:
        await simulated(span)
    elif not hasattr(system, "_runtime"):
        raise TypeError(f"settle takes what open_system gives, not {type(system).__name__}")
    elif not (runtime := system._runtime).loop.is_here():
        await runtime.loop.run(runtime.codec, _settle, (system._node, span), {})
    else:
        await _settle(system._node, span)


async def _settle(node: Node, span: float) -> None:
    await trio.lowlevel.checkpoint()  # so that a follower whose task was just started has begun
    clock = trio.lowlevel.current_clock()
    virtual = hasattr(clock, "autojump_threshold")
    if span and not virtual:
        raise RuntimeError("settle(after=...) needs a virtual clock, as einkorn_system has")
    # A test on another thread has no other way to move the clock past a handler's sleep.
    if virtual and (span or FOREIGN_CALLER.get() is not None):
        with _jumping(clock):
            await trio.sleep(span)
            await until_settled(node)
    else:
        await until_settled(node)


@contextmanager
def _jumping(clock: Any) -> Iterator[None]:
    """Let the clock jump. The last task to leave puts back the threshold that the first found."""
    count, threshold = _jumpers.get((0, 0.0))
    _jumpers.set((count + 1, threshold if count else clock.autojump_threshold))
    clock.autojump_threshold = 0
    try:
        yield
    finally:
        count, threshold = _jumpers.get()
        _jumpers.set((count - 1, threshold))
        if count == 1:
            clock.autojump_threshold = threshold
