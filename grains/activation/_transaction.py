"""The end of a grain's turn: all of its changes go to the gate, or none."""

from typing import TYPE_CHECKING, Any

from einkorn._core.errors import EinkornError
from einkorn._core.exits import Exit, Faulted
from einkorn.store import Change
from einkorn.supervision import Crash, Failure, Turn

from ..replay._recording import seal
from ..state._holding import Returned
from ._gate import Rider
from ._phases import Phase
from ._quarantine import add_mark
from ._twins import exclude_twin

if TYPE_CHECKING:
    from ._activation import Activation


def conclude(
    grain: "Activation",
    turn: Turn,
    result: Any,
    failure: Failure | None,
    crash: Crash = Faulted,
) -> Failure | None:
    """Commit or roll back. Returns the failure, which may only have come to light here."""
    change, weight = None, 0
    if failure is None:
        try:
            if type(result) is Returned:
                result = result.take()
            if result is not None and not turn.one_way:
                result, weight = grain.runtime.codec.copy_and_weigh(result, "result")
            change = _keep_changes(grain, turn)
        except Exception as error:  # whatever the value does, it must not reach the worker
            error.add_note(f"{turn.label} was rolled back")
            result, failure = None, Failure(error, crashed=True)
    if failure is not None:
        grain.roll_back()
        if failure.crashed:
            exit = failure.exit(crash)
            recording = seal(turn, grain.state, grain.spec, grain.id, grain.name)
            turn.riders = (
                TombstoneWrite(grain, turn, exit, recording, may_mark=True),
                *turn.riders,
            )
    commit(grain, turn, change, result, failure, weight)
    return failure


def changes_of_task(
    grain: "Activation", task: Turn, failure: Failure | None
) -> tuple[Change | None, Failure | None]:
    """Keep what a task changed through an ephemeral field, unless a running turn is about to."""
    if failure is not None or grain.turn is not None or grain.instance is None:
        return None, failure
    try:
        return _keep_slots(grain, task, store_defaults=False), None
    except Exception as error:
        grain.roll_back()
        return None, Failure(error, crashed=True)


def commit(
    grain: "Activation",
    turn: Turn,
    change: Change | None,
    result: Any,
    failure: Failure | None,
    weight: int = 0,
) -> None:
    for rider in turn.riders:
        change = rider.amend(change, result, failure)
    error = None if failure is None else failure.error
    grain.gate.hold(turn, change, None if turn.one_way else result, error, turn.riders, weight)
    if turn.held is not None:
        grain.runtime.get_collector().turn_committing(turn)


def _keep_changes(grain: "Activation", turn: Turn) -> Change | None:
    if turn.change is not None:
        if turn.change.erase:
            _forget(grain, turn)
        return turn.change
    return _keep_slots(grain, turn, store_defaults=turn.outbox is not None)


def _keep_slots(grain: "Activation", turn: Turn, *, store_defaults: bool) -> Change | None:
    state = grain.state
    if state is None or not (state.touched or store_defaults):
        return None
    slots = state.save(turn.args, turn.kwargs, store_defaults)
    if not slots:
        return None
    change = naming_change(grain)
    change.slots = slots
    if grain.version != grain.spec.version:
        if grain.version is None:
            exclude_twin(grain, change)
        change.version = grain.version = grain.spec.version
    return change


def _forget(grain: "Activation", turn: Turn) -> None:
    grain.version = None
    if turn.handler.name == "on_activate" and grain.phase is Phase.LOADED:
        # A successor would only run the hook again, so this one goes on as the fresh grain.
        assert grain.state is not None
        grain.state.load({})
        grain.set_marks(())
        if grain.inbox is not None:
            grain.inbox.page.clear()
    else:
        grain.vacate()


def naming_change(grain: "Activation") -> Change:
    """A change of this grain, which binds its name if no earlier one has."""
    change = Change(grain.kind.name, grain.id)
    if not grain.name_stored and grain.name is not None:
        change.name, grain.name_stored = grain.name, True
    return change


class TombstoneWrite(Rider):
    """A tombstone, and any quarantine that it calls for."""

    def __init__(
        self,
        grain: "Activation",
        turn: Turn | None,
        exit: Exit,
        capsule: bytes | None = None,
        *,
        may_mark: bool = False,
    ) -> None:
        grain.crashes += 1
        grain.last_exit = exit
        if grain.outdated == "supervised_restart":
            grain.outdate("message")
        self._grain = grain
        self._burial = burial = grain.runtime.crash_recorder.prepare(grain, turn, exit, capsule)
        self._marks = None
        if may_mark and turn is not None and burial is not None and burial.quarantine:
            self._marks = add_mark(grain, burial.tombstone, turn, exit)

    def amend(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if self._burial is None:
            return change
        change = change or Change(self._grain.kind.name, self._grain.id)
        change.tombstone, change.marks = self._burial.stored, self._marks
        return change

    def settled(self, failed: EinkornError | None) -> None:
        if self._burial is not None:
            self._grain.runtime.crash_recorder.settled(self._burial, failed)
