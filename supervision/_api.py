"""What handlers, and the code around them, do to actors and ask about themselves."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import NoReturn, ParamSpec, TypeVar, cast

import trio

from einkorn._core.drivers import checkpoint_if_cancelled
from einkorn._core.exits import Abandoned, Exit, Exited, StopReason
from einkorn._core.time import utc_now

from .actors._actor import Actor
from .actors._ref import actor_of, remote_actor
from .actors._runtime import NodeRuntime
from .analysis._promises import gives_ref, safe_to_await
from .tree._owners import Children
from .tree._spawn import spawn_on
from .turns._ref import Ref, as_ref, from_any_loop
from .turns._threads import from_any_task
from .turns._turn import CURRENT, Ending, Turn, current_turn
from .turns._unawaited import must_be_awaited

P = ParamSpec("P")
T = TypeVar("T")


@must_be_awaited
@from_any_task
async def spawn(cls: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Start an actor from inside a handler; outside one, use `system.spawn`."""
    runtime = current_turn("ek.spawn", "system.spawn").cell.runtime
    assert isinstance(runtime, NodeRuntime)
    return cast(T, await spawn_on(runtime, cls, args, kwargs))


@gives_ref
def ref(instance: T) -> T:
    """Return the ref of the running handler's `self`."""
    turn = current_turn("ek.ref")
    if not turn.owns(instance):
        raise TypeError(f"ek.ref takes the running handler's self, not {instance!r}")
    return cast(T, turn.cell.ref())


@must_be_awaited
@from_any_loop
@trio.lowlevel.enable_ki_protection
async def stop(ref: object, reason: StopReason | str = "shutdown") -> None:
    """End an actor for good, ahead of its mail. Of a grain, end the present activation."""
    target, why = as_ref(ref, "ek.stop"), StopReason(reason)
    await checkpoint_if_cancelled()
    if await target._is_remote():
        await target._perform("stop", why.value)
    elif (cell := await target._find_cell()) is not None:
        await cell.stop(why, CURRENT.get())
    else:
        await trio.lowlevel.cancel_shielded_checkpoint()


@from_any_loop
async def wait(ref: object) -> Exit:
    """Wait until an actor or a fork has ended; an exit that is followed by a restart is no end."""
    if not isinstance(ref, Ref):
        from .forks import Handle, Pool  # few programs fork

        if isinstance(ref, Handle):
            return await ref._process.wait_async()
        if isinstance(ref, Pool):
            raise TypeError("ek.wait takes one fork: [await ek.wait(handle) for handle in pool]")
    if (remote := remote_actor(ref, "ek.wait")) is not None:
        return cast(Exit, await remote._perform("wait"))
    return await actor_of(ref, "ek.wait").wait()


def terminate(code: int = 0) -> NoReturn:
    """End the running actor. Any code but 0 is abnormal, so its supervisor may restart it."""
    if isinstance(code, bool) or not isinstance(code, int):
        raise TypeError(f"ek.terminate takes a whole number, not {code!r}")
    if code.bit_length() > 64:
        raise ValueError("the code of ek.terminate must fit in 64 bits")
    _end("ek.terminate", Exited(int(code)))


def abandon() -> NoReturn:
    """End the running actor normally, with no exit code."""
    _end("ek.abandon", Abandoned())


def _end(needed_by: str, exit: Exit) -> NoReturn:
    turn = current_turn(needed_by)
    if not isinstance(turn.cell, Actor):
        raise RuntimeError(f"{needed_by} is for actors; a grain has ek.delete_self")
    if turn.is_over and (runner := turn.cell.spec.runner) is not None:
        turn.cell.exit_after(turn, exit)  # no turn waits for this task, to hear what it raises
        raise runner.cancellation()
    turn.cut(Ending(exit))
    raise Ending(exit)


@safe_to_await
@must_be_awaited
@from_any_task
async def committed() -> None:
    """Wait until the grain's turns before this one are on disk. Use it before an outside effect."""
    await current_turn("ek.committed").cell.committed()


def now() -> datetime:
    """Return the time in UTC, which follows trio's clock when that is virtual."""
    if (turn := CURRENT.get()) is None:
        return utc_now()
    return turn.workflow.now() if turn.workflow else turn.cell.now(turn)


class Context:
    """Tells a handler about its turn."""

    __slots__ = ("_turn",)

    def __init__(self, turn: Turn) -> None:
        self._turn = turn

    @property
    def id(self) -> int:
        return self._turn.cell.identity[0]

    @property
    def name(self) -> str:
        """Return a grain's first name, or else its id as text."""
        return self._turn.cell.identity[1]

    @property
    def key(self) -> int | str:
        """Return the key with which `ek.lookup` finds this grain."""
        return self._turn.cell.own_key

    @property
    def message_id(self) -> str:
        """Return an id that no other message ever has, and is the same on every attempt."""
        return self._turn.message.message_id()

    @property
    def attempt(self) -> int:
        """Counts the deliveries of a durable message, from 1."""
        return self._turn.message.attempt

    @property
    def missed(self) -> int:
        """Return how many ticks of a series this one stands in for, besides its own."""
        return self._turn.message.missed

    @property
    def due(self) -> datetime | None:
        """Return when a reminder was due, in UTC, and None for any other message."""
        due = self._turn.message.due
        return None if due is None else datetime.fromtimestamp(due, UTC)

    @property
    def children(self) -> Children:
        """Return the actors that this one owns or supervises."""
        return Children(self._turn.cell)

    def __repr__(self) -> str:
        return f"<context of {self._turn.label}>"


def context() -> Context:
    return Context(current_turn("ek.context"))
