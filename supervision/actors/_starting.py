"""The start of an actor's incarnation: `__init__`, its owner's say, `on_start`, then `run`."""

from collections.abc import Mapping
from functools import partial
from sys import exception
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.codec import signature_of
from einkorn._core.errors import OutcomeUnknown, SystemClosed
from einkorn._core.exits import StartupFailed
from einkorn._core.failures import ErrorInfo

from ..declare._handlers import Handler
from ..limits._arena import check_slot_count
from ..tree._owners import OwnedChildren, Refused
from ..turns._message import RUNNING
from ..turns._send import wait_for_answer
from ..turns._turn import Ending, Failure, Turn
from ._lifecycle import State
from ._outcomes import exit_by, fail_turn, overflow_failure

if TYPE_CHECKING:
    from ._actor import Actor


def begin_incarnation(actor: "Actor") -> Turn:
    """Begin a new incarnation. The turn is answered when `on_start` is over."""
    # In this stack, `__init__` would have the exception that is being handled as its own context.
    here = not actor.scheduled and exception() is None
    fresh = here and actor.state is State.CONFIGURED and actor.seldom is None
    if fresh and actor.spec.is_plain and not actor.runtime.successors:
        return _begin_plainly(actor)
    actor.enter(State.STARTING)
    actor.gone = False
    actor.final_exit = None
    actor.incarnation += 1
    actor.change_spec(actor.runtime.successors.get(actor.spec, actor.spec))
    actor.reductions = actor.spec.reductions
    turn = actor.hook_turn(actor.opener(), actor)
    turn.message.stage = RUNNING  # it is in no mailbox, so there is nothing to withdraw
    turn.message.awaited = True
    if turn.handler.suspends or not here:
        actor.opening = turn
        actor.wake()
    else:
        _opened_at_once(actor, turn, turn.run_to_end())
    return turn


def _opened_at_once(actor: "Actor", turn: Turn, failure: Failure | None) -> None:
    _opened(actor, turn, failure)
    if actor.state is State.RUNNING and actor.mailbox is None and not actor.leaving:
        actor.rest()
    else:
        actor.wake()


def _begin_plainly(actor: "Actor") -> Turn:
    """The fast path of a spawn: a first start, of a class that has nothing but `__init__` to run.

    test_shortcut.py compares it with the general one.
    """
    actor.state, actor.gone, actor.incarnation = State.STARTING, False, 1
    turn = actor.hook_turn(INIT, actor)
    turn.message.awaited = True
    failure = turn.run_to_end()
    if failure is not None or actor.scheduled or actor.seldom or turn.message.held is not None:
        _opened_at_once(actor, turn, failure)
    else:
        actor.state, actor.ready, turn.message.awaited = State.RUNNING, True, False
        actor.started_at = 0.0  # only a streak of restarts asks when, and a float is 32 bytes
    return turn


async def wait_until_open(actor: "Actor", opening: Turn, asker: Turn | None) -> None:
    """Raises what made the start fail."""
    timeout = actor.runtime.options.timeout
    if opening.message.awaited:
        opening.message.asker = asker
        await wait_for_answer(opening.message, timeout)
    if opening.message.expired:
        late = f"within call_timeout={timeout:g} s, so it is being stopped"
        error = OutcomeUnknown(f"{actor.subject} did not start {late}")
        exit_by(actor, opening, StartupFailed(ErrorInfo.of(error)), None)
        actor.cut_short()
        raise error
    opening.message.outcome()


def construct(actor: "Actor", attributes: Mapping[str, object] | None = None) -> None:
    cls: Any = actor.spec.cls
    args, kwargs = actor.plan.args, actor.plan.kwargs or {}
    plain = cls.__new__ is object.__new__
    # Made in two steps, so that __init__ already has its consumed fields and ek.ref(self).
    actor.instance = object.__new__(cls) if plain else cls.__new__(cls, *args, **kwargs)
    if actor.spec.consumed:
        actor.provide(actor.instance, actor.spec)
        if actor.spec.consumed_parameters:
            kwargs = _with_consumed(actor, args, kwargs)
    if actor.spec.arena.max_bytes is not None:
        check_slot_count(actor, len(actor.spec.declared_fields))
    if attributes:
        vars(actor.instance).update(attributes)
    if args or kwargs:
        actor.instance.__init__(*args, **kwargs)
    else:
        actor.instance.__init__()
    if actor.spec.ephemeral:
        actor.instance.reconstruct()
    if isinstance(actor.parent, OwnedChildren):
        actor.parent.admit(actor)


def _with_consumed(
    actor: "Actor", args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """Or a generated `__init__` would overwrite what was provided with `ek.consume()` itself."""
    given = signature_of(actor.instance.__init__).bind_partial(*args, **kwargs).arguments
    wanted = actor.spec.consumed_parameters.items()
    provided = {name: getattr(actor.instance, f.name) for name, f in wanted if name not in given}
    return {**provided, **kwargs}


async def call_on_start(actor: "Actor") -> None:
    if "on_start" in actor.spec.hooks:
        await actor.spec.hooks["on_start"].function(actor.instance)


async def run_opening(actor: "Actor") -> None:
    assert actor.opening is not None
    turn, failure = actor.opening, await actor.run_hook(actor.opening)
    actor.opening = None
    _opened(actor, turn, failure)


def _opened(actor: "Actor", turn: Turn, failure: Failure | None) -> None:
    if failure is None and actor.spec.arena.max_bytes is not None:
        failure = overflow_failure(actor)
    if failure is not None and isinstance(failure.error, Refused):
        turn.message.answer(None, failure.error.error)
        actor.halt(StartupFailed(ErrorInfo.of(failure.error.error)))
        return
    if failure is not None and not isinstance(failure.error, Ending):
        # A refusal is no answer here: there is no actor to live on.
        failed = actor.state is State.STARTING and not isinstance(failure.error, SystemClosed)
        fail_turn(actor, turn, failure._replace(crashed=failure.crashed or failed), StartupFailed)
        actor.halt(StartupFailed(ErrorInfo.of(failure.error)))
        return
    actor.started_at = trio.current_time()
    actor.finish(turn, failure)
    if actor.state is State.STARTING:
        actor.enter(State.RUNNING)
        actor.watch_idleness(True)
        if "run" in actor.spec.hooks:
            actor.runner = actor.hook_turn(actor.spec.hooks["run"])
            actor.runtime.start_task(partial(_run, actor, actor.runner))


@trio.lowlevel.enable_ki_protection
async def _run(actor: "Actor", turn: Turn) -> None:
    failure = await actor.run_beside_mailbox(turn, actor.instance, refusable=False)
    actor.runner = None
    actor.finish(turn, failure)
    parent = actor.parent
    if actor.state is State.RUNNING and isinstance(parent, OwnedChildren) and parent.is_flow(actor):
        actor.leaving = "flow"
        actor.wake()
    actor.announce()


async def _init(_: None, actor: "Actor") -> None:
    construct(actor)


async def _init_and_start(_: None, actor: "Actor") -> None:
    try:
        construct(actor)
    except BaseException:
        assert actor.opening is not None
        actor.opening.message.handler = INIT  # or its tombstone would blame on_start
        raise
    await call_on_start(actor)


INIT = Handler("__init__", _init, suspends=False)
INIT_AND_START = Handler("on_start", _init_and_start, suspends=True)
