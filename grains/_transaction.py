"""The end of a grain's turn: all of its changes go to the gate, or none."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from einkorn._core.errors import NotSendable, TooLarge
from einkorn._core.exits import Exit, Faulted
from einkorn._core.failures import ErrorInfo
from einkorn.store import Change
from einkorn.supervision import Failure, Turn

from ._capsule import seal
from ._marks import add_mark

if TYPE_CHECKING:
    from ._activation import Activation


def conclude(
    grain: "Activation",
    turn: Turn,
    result: Any,
    failure: Failure | None,
    crash: Callable[[ErrorInfo], Exit] = Faulted,
) -> Failure | None:
    """Commit or roll back. Returns the failure, which may only have come to light here."""
    if failure is None:
        try:
            if result is not None and not turn.one_way:
                result = grain.host.codec.copy(result, "result")
            change = _keep_changes(grain, turn)
        except (NotSendable, TooLarge) as error:
            error.add_note(f"{turn.label} was rolled back")
            failure = Failure(error, True)
        else:
            grain.gate.hold(turn, change, result, None)
            return None
    grain.roll_back()
    if failure.crashed:
        bury(grain, turn, crash(ErrorInfo.of(failure.error)), answer=failure.error)
    else:
        grain.gate.hold(turn, None, None, failure.error)
    return failure


def _keep_changes(grain: "Activation", turn: Turn) -> Change | None:
    if turn.change is not None:
        if turn.change.erase:
            grain.vacate()
        return turn.change
    if grain.state is None or not grain.state.touched:
        return None
    slots = grain.state.changes()
    grain.state.keep(slots)
    if not slots:
        return None
    change = naming_change(grain)
    change.slots = slots
    if grain.version is None:
        change.version = grain.version = grain.spec.version
    return change


def naming_change(grain: "Activation") -> Change:
    """A change of this grain, which binds its name if no earlier one has."""
    change = Change(grain.kind.name, grain.id)
    if not grain.name_stored and grain.name is not None:
        change.name, grain.name_stored = grain.name, True
    return change


def bury(grain: "Activation", turn: Turn | None, exit: Exit, answer: BaseException | None) -> None:
    """Commit a tombstone, and any quarantine that it calls for, before the turn's answer."""
    grain.crashes += 1
    grain.last_exit = exit
    undertaker = grain.host.undertaker
    capsule = seal(grain, turn) if turn is not None and answer is not None else None
    change, settled = None, None
    if (burial := undertaker.prepare(grain, turn, exit, capsule)) is not None:
        change = Change(grain.kind.name, grain.id, tombstone=burial.stored)
        settled = partial(undertaker.settled, burial)
        if burial.quarantine and turn is not None and answer is not None:
            change.marks = add_mark(grain, burial.tombstone, turn, exit)
    grain.gate.hold(None if answer is None else turn, change, None, answer, settled)
