"""What the outcome of a turn does to an actor: an answer, or the end of its incarnation."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import trio

from einkorn._core.exits import (
    CLEAN_REASONS,
    Exit,
    Faulted,
)
from einkorn.tombstones import mark_of

from ..limits._arena import overflow_of
from ..turns._move import MoveBox, unbox
from ..turns._turn import Crash, Ending, Failure, Turn
from ._lifecycle import State

if TYPE_CHECKING:
    from ._actor import Actor

_STEPS_FOR_REACTION = 64


def finish_turn(actor: "Actor", turn: Turn, failure: Failure | None) -> None:
    message, result = turn.message, turn.result
    if actor.spec.arena.max_bytes is not None and (failure is None or failure.refused):
        failure = overflow_failure(actor) or failure
    if failure is not None:
        fail_turn(actor, turn, failure, Faulted)
        return
    if result is not None and not message.one_way:
        try:
            moved = type(result) is MoveBox
            result = unbox(result) if moved else actor.runtime.codec.copy(result, "result")
        except Exception as error:  # whatever the value does, it must not reach the worker
            error.add_note(f"{turn.label} ran to its end, but its result cannot be sent")
            message.answer(None, error)
            return
    message.answer(result, None)


def overflow_failure(actor: "Actor") -> Failure | None:
    """An actor's changes cannot be undone, so only a restart brings it back under."""
    error = overflow_of(actor)
    return None if error is None else Failure(error, crashed=True)


def fail_turn(actor: "Actor", turn: Turn, failure: Failure, kind: Crash) -> None:
    error = failure.error
    if isinstance(error, Ending):
        exit_by(actor, turn, error.exit, None)
    elif failure.crashed:
        exit_by(actor, turn, failure.exit(kind), error)
    else:
        turn.message.answer(None, error)


def exit_by(actor: "Actor", turn: Turn, exit: Exit, error: BaseException | None) -> None:
    """The turn ends this incarnation. Its caller hears once the tombstone is on disk."""
    message = turn.message
    answer: Callable[[], object] = partial(message.answer, None, None if message.one_way else error)
    if message.awaited and message.ref is not None and message.recipient is None:
        answer = partial(actor.runtime.workers.schedule, _AfterTheReaction(actor, answer))
    if exit.reason in CLEAN_REASONS:
        answer()
    else:
        bury(actor, turn, exit, answer)
    if actor.state is not State.STOPPING:
        actor.note_crash(turn)
    actor.halt(exit)


class _AfterTheReaction:
    """Lets the supervisors go first, so that a caller outside any turn finds their work done.

    It gives way for some steps of the loop, and never waits for a slow hook or a back-off.
    """

    def __init__(self, actor: "Actor", answer: Callable[[], object]) -> None:
        self._actor = actor
        self._answer = answer

    async def serve(self, scope: trio.CancelScope) -> bool:
        for _ in range(_STEPS_FOR_REACTION):
            if not any(actor.in_flux() for actor in self._actor.and_supervisors()):
                break
            await trio.lowlevel.cancel_shielded_checkpoint()
        self._answer()
        return False


def bury(actor: "Actor", turn: Turn | None, exit: Exit, then: Callable[[], object] | None) -> None:
    burial = actor.runtime.crash_recorder.prepare(actor, turn, exit)
    if burial is None:
        if then is not None:
            then()
        return
    actor.unburied += 1
    actor.runtime.crash_recorder.commit(actor, burial, partial(_buried, actor, then))
    if burial.quarantine and not actor.gone:
        actor.mark = mark_of(burial.tombstone, None, "actor")
        actor.runtime.quarantined[actor] = None
        actor.runtime.log.error("%s is quarantined, and will not restart", actor.subject)
        actor.gone = True


def _buried(actor: "Actor", then: Callable[[], object] | None) -> None:
    actor.unburied -= 1
    actor.announce()
    if then is not None:
        then()
