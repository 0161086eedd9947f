"""Does to a grain what its own methods do not: looks it up, inspects, names and deletes it.

Whatever writes is a *system message*, a turn in the grain's mailbox, so that it keeps one writer.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast
from uuid import UUID

import trio

from einkorn._core.errors import (
    EinkornError,
    NameTaken,
    NotDelivered,
    OutcomeUnknown,
    SchemaError,
    StoreError,
)
from einkorn.store import Change, check_name
from einkorn.supervision import (
    CURRENT,
    ActorRef,
    Handler,
    Inspection,
    Message,
    Propagated,
    Ref,
    current_turn,
    from_any_task,
    gives_ref,
    inspect_cell,
    lift_quarantine,
    must_be_awaited,
    pack_propagated,
    raises,
    wait_for_answer,
)

from ..activation._activation import Activation
from ..activation._lifecycle import MIGRATE, REPLACE_STATE, set_name
from ..activation._transaction import AfterCommit, Transaction, transaction_of
from ..classes._ref import GrainRef, as_grain_ref
from ..state._edit import Edit, needs_old_slots

T = TypeVar("T")

_WAIT_FOR_WORKFLOWS = 0.01


@gives_ref
def lookup(cls: type[T], key: int | str | UUID) -> T:
    """Return the ref of a grain, from inside a handler; outside one, use `system.lookup`."""
    turn = current_turn("ek.lookup", "system.lookup")
    ref = turn.cell.runtime.grains.lookup(cls, key)
    if turn.transaction is not None and turn.transaction.is_atomic and isinstance(ref, GrainRef):
        ref._found_by(turn)
    return cast(T, ref)


def delete_self() -> None:
    """Remove this grain's state when the turn commits. Later mail starts a fresh grain."""
    (turn := current_turn("ek.delete_self")).refuse_if_outlived()
    transaction = transaction_of(turn)
    if transaction is None:
        raise RuntimeError("ek.delete_self only works in a grain's turn; an actor has ek.terminate")
    grain = transaction.grain
    transaction.replace_change(Change(grain.grain_class.name, grain.id, erase=True))
    if transaction.outbox is not None:
        transaction.outbox.drop_if_to_the_erased()


async def inspect(ref: Ref) -> Inspection:
    if await ref._is_remote():
        seen: Inspection = await ref._perform("inspect")
        return seen
    if isinstance(ref, ActorRef):
        return inspect_cell(ref._actor)
    grain = as_grain_ref(ref, "system.inspect")
    return await grain._class.inspect(grain._key)


async def clear_quarantine(ref: Ref) -> bool:
    if isinstance(ref, GrainRef):
        return bool(await _ask(ref, "<clear_marks>"))
    if not isinstance(ref, ActorRef):
        return bool(await ref._perform("clear_quarantine"))
    await trio.lowlevel.checkpoint()
    return await lift_quarantine(ref._actor, CURRENT.get())


def touch(ref: GrainRef, when: float) -> None:
    grain_class, grain = ref._class, ref._existing_cell()
    if grain is not None:
        grain.touch(when)
    elif not grain_class.placement.is_here(ref._key):
        grain_class.placement.request_later(ref, "touch", when - trio.current_time())


# System messages.


@trio.lowlevel.enable_ki_protection
async def _ask(ref: GrainRef, name: str, *args: object) -> Any:
    await trio.lowlevel.checkpoint_if_cancelled()
    if (asker := CURRENT.get()) is not None and asker.workflow:  # or each resume would repeat it
        whom = ref._spec.first_name if name in ("<erase>", "<load>") else ref._label()
        return await asker.workflow.read(f"{name} {whom}", args, partial(_ask, ref, name, *args))
    ref._runtime.check_open(asker)
    if (transaction := transaction_of(asker)) is not None:
        transaction.check_may_leave_out(f"the system's own call to {ref._label()}")
    message = Message(SYSTEM_MESSAGES[name], args, {}, ref, awaited=True)
    message.asker = asker
    if name in REPLACE_STATE:
        ref._follow_tells(message, asker)  # or the caller's own earlier tell would undo it
        codec = ref._runtime.codec  # the class's history may want to say who did it
        message.propagated = Propagated.read(codec, pack_propagated(codec))
    ref._target().admit(message, force=True)
    await wait_for_answer(message, ref._options.timeout)
    return message.outcome()


def _here() -> tuple[Transaction, Activation]:
    transaction = transaction_of(CURRENT.get())
    assert transaction is not None
    return transaction, transaction.grain


async def delete(ref: GrainRef) -> None:
    await _ask(ref, "<delete>")


async def _delete(_: object) -> None:
    transaction, grain = _here()
    transaction.replace_change(Change(grain.grain_class.name, grain.id, erase=True))


async def restore(ref: GrainRef, *when: int | None) -> bool:
    """Put a grain's fields back from its history, and say whether that has changed them."""
    deadline = trio.current_time() + ref._options.timeout
    while (has_changed := await _ask(ref, "<restore>", *when)) is None:
        if trio.current_time() >= deadline:
            why = "its workflows have yet to see the restore before this one"
            raise NotDelivered(f"{ref._label()} was not restored: {why}")
        await trio.sleep(_WAIT_FOR_WORKFLOWS)
    return bool(has_changed)


@raises(LookupError, SchemaError)
@from_any_task  # as the turns of a class on asyncio are
async def _restore(_: object, *when: int | None) -> bool | None:
    transaction, grain = _here()
    for observer in grain.observers:
        if observer.restore is not None:
            return await _with_wakings(transaction, partial(observer.restore, transaction, *when))
    raise SchemaError(f"{grain.subject} was not restored: its host's code has no @ek.history")


async def _with_wakings(
    transaction: Transaction, replace: Callable[[], Awaitable[bool]]
) -> bool | None:
    """Replace the state. No instance sees that, so the workflows that wait are made to look.

    Do nothing, and return None, if they have yet to look at the state that would go.
    """
    if not (grain := transaction.grain).spec.workflows:
        return await replace()
    if (wakings := await grain.grain_class.registry.workflows.wakings_for(grain)) is None:
        return None
    has_changed = await replace()
    if transaction.replacement is not None and not transaction.replacement.erase:
        transaction.join(wakings)
    return has_changed


@must_be_awaited
@from_any_task
async def erase(ref: object) -> None:
    """Erase a grain from inside a task, as `system.erase` does. Erasing its own ends the task."""
    if transaction_of(current_turn("ek.erase", "system.erase")) is not None:
        raise RuntimeError(
            "ek.erase cannot be undone with a turn, and nothing was erased: "
            "call it in a task, which ek.start_task begins"
        )
    await erase_grain(as_grain_ref(ref, "ek.erase"))


async def erase_grain(ref: GrainRef) -> None:
    id = await _ask(ref, "<erase>")
    try:
        await outlast_turns(type(ref)(ref._class, id, ref._options))
    except EinkornError as error:
        late = f"the erasure of {ref._label()} has begun, and goes on by itself"
        raise OutcomeUnknown(f"{late}; the wait for its end failed: {error}") from error


async def outlast_turns(ref: GrainRef) -> None:
    """Wait until a grain has had a turn: after its earlier ones, and any erasure under way."""
    await _ask(ref, "<load>")


@raises(StoreError)
@from_any_task
async def _erase(_: object) -> int:
    transaction, grain = _here()
    await grain.grain_class.registry.eraser.begin(transaction)
    return grain.id


async def _do_nothing(_: object) -> None:
    pass


async def migrate(ref: GrainRef) -> int:
    """Have a grain stored at the version of its host's code, and return that."""
    return int(await _ask(ref, MIGRATE))


async def _migrate(_: object) -> int:
    """Store the version of a class with no `migrate`. Any other's load has committed by now."""
    transaction, grain = _here()
    if grain.is_behind and grain.state is not None:
        edit = Edit("migration", grain.state, {}, grain.version)
        if needs_old_slots(grain.observers):
            edit.replacing(grain.state.contents())
        transaction.replace_change(grain.change_of({}, edit.check(grain, grain.observers)))
    return grain.spec.version


async def _clear_marks(_: object) -> bool:
    transaction, grain = _here()
    if not grain.marks:
        return False
    transaction.replace_change(Change(grain.grain_class.name, grain.id, marks=b""))
    grain.clear_marks()
    return True


async def bind(name: str, ref: GrainRef) -> None:
    check_name(name)
    grain_class = ref._class
    id = await _ask(ref, "<settle_id>")
    await _ask(grain_class.ref(str.__str__(name)), "<bind>", name, id)
    if await (named := grain_class.ref(id))._is_remote():
        with suppress(EinkornError):  # it is bound, and the grain's next load finds that out
            await named._perform("christen", name)


def learn_name(ref: GrainRef, name: str) -> None:
    """Give an active grain that had no name its first."""
    if (grain := ref._existing_cell()) is not None and grain.name is None:
        set_name(grain, name)
        for observer in grain.observers:
            observer.note_name(grain)


async def _settle_id(_: object) -> int:
    """Bind the grain's own name first, so that it keeps this id and that name."""
    transaction, grain = _here()
    if grain.name is not None and not grain.name_stored:
        transaction.replace_change(grain.new_change())
    return grain.id


def _announce_name(ref: GrainRef, name: str, failed: EinkornError | None) -> None:
    """Tell a grain its name once that is bound, in case whoever asked has stopped waiting."""
    if failed is None:
        learn_name(ref, name)
        if not (placement := ref._class.placement).is_here(ref._key):
            placement.request_later(ref, "christen", name)


@raises(NameTaken)
async def _bind(_: object, name: str, id: int) -> None:
    """Bind a name to an id, in a turn of the grain that the name leads to now."""
    transaction, grain = _here()
    if grain.name == name and not grain.name_stored:
        transaction.replace_change(Change(grain.grain_class.name, id, name=name, alias=True))
        named = as_grain_ref(grain.grain_class.ref(id), "bind")
        transaction.join(AfterCommit(partial(_announce_name, named, name)))
        transaction.join(AfterCommit(lambda _: named._class.logs.wake(grain.id)))
        grain.discard()
    elif grain.id != id:
        raise NameTaken(f"{name!r} already names the {grain.grain_class.name} with id {grain.id}")


OPEN_TO_CLIENTS = REPLACE_STATE

# By the names under which they go to other nodes, which no method can have.
SYSTEM_MESSAGES = {
    "<delete>": Handler("<delete>", _delete, suspends=False),
    "<restore>": Handler("<restore>", _restore, suspends=True),
    "<erase>": Handler("<erase>", _erase, suspends=True),
    "<load>": Handler("<load>", _do_nothing, suspends=False),
    MIGRATE: Handler(MIGRATE, _migrate, suspends=False),
    "<clear_marks>": Handler("<clear_marks>", _clear_marks, suspends=False),
    "<settle_id>": Handler("<settle_id>", _settle_id, suspends=False),
    "<bind>": Handler("<bind>", _bind, suspends=False),
}
