"""The chores that bring a grain into memory: locate, load, activate."""

from typing import TYPE_CHECKING, Any, NamedTuple

import trio

from einkorn._core.errors import Quarantined, SchemaError, StoreError
from einkorn._core.exits import StartupFailed
from einkorn.store import Change
from einkorn.supervision import Failure, Handler, Message, backoff, check_slot_count

from ..declare._migration import migrated
from ..state._fields import STATE
from ..state._holding import find_held
from ..state._state import Slots, State
from ._naming import find_id
from ._phases import Phase
from ._quarantine import activation_refusal, load_marks
from ._twins import twin_of, twin_refusal

if TYPE_CHECKING:
    from ._activation import Activation

_LONGEST_WAIT_FOR_RETRY = 0.25  # in a longer back-off, callers get the last failure at once
_PAUSE_FOR_STORED_MAIL = 1.0


class ActivationFailure(NamedTuple):
    """The latest in a streak of failures to activate."""

    error: BaseException
    streak: int
    retry_at: float


async def locate(grain: "Activation") -> None:
    """Claim the name's id or, if another activation has it, hand over to that one."""
    assert grain.name is not None
    try:
        grain.id, grain.name_stored = await find_id(grain.kind, grain.name)
    except Exception as error:
        _fail_to_load(grain, error)
        return
    if grain.name_stored:
        grain.kind.placement.learn_name(grain.name, grain.id)
    if not grain.kind.placement.enter(grain, grain.id):
        grain.retire()  # its mail follows the id, to another node if need be
        return
    holder = grain.kind.active.setdefault(grain.id, grain)
    if holder is grain:
        grain.aliases += (grain.id,)
        grain.enter(Phase.LOCATED)
        return
    if not grain.name_stored and holder.name is None:
        if holder.phase is Phase.LOCATED:  # it may yet find a name of its own in the store
            await trio.sleep(0.001)
            return
        holder.name = grain.name
    holder.aliases += (grain.key,)
    grain.kind.active[grain.key] = holder
    grain.retire()


async def load(grain: "Activation") -> None:
    kind = grain.kind
    try:
        if kind.unadopted:
            await kind.adopt()
        stored = await kind.registry.backend.load(kind.name, grain.id)
        load_marks(grain, stored.marks)
    except Exception as error:
        _fail_to_load(grain, error)
        return
    if stored.name is not None:
        if grain.name not in (None, stored.name) and not grain.name_stored:
            grain.passivate()  # another name took this id after it was found free: look again
            return
        grain.name, grain.name_stored = stored.name, True
        if stored.name not in kind.active:
            kind.active[stored.name] = grain
            grain.aliases += (stored.name,)
    grain.stored = stored
    grain.version = stored.version
    grain.enter(Phase.LOADED)


def _fail_to_load(grain: "Activation", error: Exception) -> None:
    if not isinstance(error, StoreError | SchemaError):
        cause, error = error, StoreError(f"{grain.subject} could not be loaded: {error!r}")
        error.__cause__ = cause
    grain.runtime.counters.load_failures += 1
    grain.runtime.log.error("%s could not be loaded: %s", grain.subject, error)
    if grain.phase is Phase.LOADED:  # the store gave it, and the class cannot read it
        _fail_all_but_errands(grain, error)
    else:
        grain.fail_all_mail(error)
    if grain.inbox is not None:
        grain.inbox.troubled = not grain.inbox.page
        grain.inbox.put_off(_PAUSE_FOR_STORED_MAIL)
    grain.passivate()


def read_state(grain: "Activation", slots: Slots) -> State:
    """A migration commits at once: it need not give the same result twice."""
    spec = grain.spec
    layout = grain.kind.layout_of(spec)
    slots = grain.kind.slot_names(spec).from_store(slots)  # the gate translates them back
    new = migrated(grain.subject, spec, layout, grain.version, slots)
    state = State(grain, layout, slots if new is None else dict(new), grain.make_table)
    if new is not None:
        changed = {name: slot for name, slot in new.items() if slots.get(name) != slot}
        change = Change(grain.kind.name, grain.id, version=spec.version)
        change.slots = dict.fromkeys(slots.keys() - new.keys()) | changed
        grain.version = spec.version
        grain.write(change)
    return state


async def activate(grain: "Activation") -> None:
    """Make the instance and run its hooks; after a rollback, only `reconstruct`."""
    if (refusal := activation_refusal(grain)) is not None:
        await _fail_to_activate(grain, Failure(refusal, crashed=False))
        return
    if grain.setback is not None and trio.current_time() < grain.setback.retry_at:
        await _back_off(grain, grain.setback)
        return
    if grain.version is None and grain.phase is Phase.LOADED and not await _may_be_new(grain):
        return
    if grain.stored is not None:
        try:
            grain.state, grain.stored = read_state(grain, grain.stored.slots), None
        except Exception as error:
            _fail_to_load(grain, error)
            return
    hook = grain.spec.hooks.get("reconstruct")
    if hook and grain.must_wait(Message(hook, (), {})) and not await grain.gate.earlier_turns():
        return  # it is leaving, and its mail goes to a successor
    fresh = grain.phase is Phase.LOADED
    failure = _make_instance(grain)
    erased = False
    if failure is None and fresh and grain.runs_hook("on_activate"):
        turn = grain.hook_turn(grain.spec.hooks["on_activate"])
        failure = await grain.run_hook(turn)
        erased = grain.transaction is not None and grain.transaction.replacement is not None
        failure = grain.conclude(turn, failure, StartupFailed)
    if failure is not None:
        await _fail_to_activate(grain, failure)
        return
    grain.enter(Phase.ACTIVE)
    grain.setback = None
    if fresh:
        grain.watch_idleness(True)
    if erased:
        grain.roll_back()  # so that `reconstruct` sees the fresh state


async def _may_be_new(grain: "Activation") -> bool:
    """Check that a grain with no state has no twin with some, and fail its mail if it has."""
    if (twin := twin_of(grain)) is None:
        return True
    try:
        refusal = await twin_refusal(grain, twin)
    except Exception as error:
        _fail_to_load(grain, error)
        return False
    if refusal is not None:
        _fail_all_but_errands(grain, refusal)
        if grain.inbox is not None and grain.inbox.fetched:
            grain.inbox.park_all(refusal)
    return refusal is None and not grain.leaving


async def _back_off(grain: "Activation", setback: ActivationFailure) -> None:
    if backoff(setback.streak) > _LONGEST_WAIT_FOR_RETRY:
        _fail_users_mail(grain, setback.error)
    else:
        await trio.sleep_until(setback.retry_at)


def _make_instance(grain: "Activation") -> Failure | None:
    spec = grain.spec
    try:
        grain.instance = object.__new__(spec.cls)
    except TypeError as error:  # an abstract class may be declared, but only its heirs can run
        return Failure(error, crashed=False)
    grain.instance.__dict__[STATE] = grain.state
    if not spec.consumed and "reconstruct" not in spec.hooks and spec.arena.max_bytes is None:
        return None
    turn = grain.hook_turn(_FURNISH, grain)
    if (failure := turn.run_to_end()) is not None:
        return grain.conclude(turn, failure, StartupFailed)
    grain.transaction = None
    return None


async def _furnish(instance: Any, grain: "Activation") -> None:
    assert grain.state is not None
    check_slot_count(grain, len(grain.spec.fields))
    grain.provide(instance)
    if "reconstruct" in grain.spec.hooks:
        instance.reconstruct()
    for name, assigned in grain.state.touched.items():
        if assigned:
            problem = f"{grain.spec.name}.reconstruct assigned the durable field {name!r}"
            raise AttributeError(f"{problem}, which only a message or on_activate may do")
    grain.state.keep({}, find_held(grain.state, (), {}))


_FURNISH = Handler("reconstruct", _furnish, suspends=False)


async def _fail_to_activate(grain: "Activation", failure: Failure) -> None:
    grain.instance = None
    grain.watch_idleness(False)
    grain.enter(Phase.LOADED)
    if failure.crashed:
        streak = 1 if grain.setback is None else grain.setback.streak + 1
        grain.setback = ActivationFailure(
            failure.error, streak, trio.current_time() + backoff(streak)
        )
    error = failure.error
    try:
        await grain.gate.drained()
    except StoreError as unconfirmed:
        # A deposed host may have judged by stale state. Any other can still say what went wrong.
        error = unconfirmed if grain.runtime.committer.fenced else error
    _fail_users_mail(grain, error)


def _fail_all_but_errands(grain: "Activation", error: BaseException) -> None:
    """A grain that cannot activate can still be deleted."""
    errands = [message for message in grain.mailbox or () if message.handler.spec is None]
    for errand in errands:
        grain.withdraw(errand)
    grain.fail_all_mail(error)
    for errand in errands:
        grain.admit(errand, force=True)


def _fail_users_mail(grain: "Activation", error: BaseException) -> None:
    _fail_all_but_errands(grain, error)
    if grain.inbox is None or not grain.inbox.fetched:
        return
    if isinstance(error, Quarantined) and activation_refusal(grain) is not None:
        grain.inbox.park_all(error)
    elif grain.setback is not None and grain.setback.error is error:
        grain.inbox.put_off(max(0.001, grain.setback.retry_at - trio.current_time()))
    else:
        grain.inbox.put_off(_PAUSE_FOR_STORED_MAIL)
