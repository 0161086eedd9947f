"""The life of an activation: its phases, and every move from one to another.

    NEW -> LOCATED -> LOADED -> ACTIVE <-> STALE        any of them -> REMOVED
                                ACTIVE -> PACKED

Invariant: only this file changes an activation's phase, id, name and instance. Leaving memory is
the answer to every surprise (a failed commit, a deletion, a name that turns out to be an alias):
the waiting mail goes to a successor, which starts afresh from the store. Repairing the activation
in place would take a path for each.
"""

import enum
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import trio

from einkorn._core.errors import NotProvided, Quarantined, SchemaError, StoreError
from einkorn._core.exits import StartupFailed
from einkorn.store import Change, StoredGrain
from einkorn.supervision import (
    Failure,
    Handler,
    Message,
    Step,
    backoff,
    check_slot_count,
    keeps_ephemeral,
    reroute,
)
from einkorn.tombstones import ERASING, pack_marks

from ..state._contents import PAGE, Contents, gaps_in
from ..state._edit import StateObserver, needs_old_slots
from ..state._fields import STATE
from ..state._holding import find_held, holds_durable_objects
from ..state._state import State
from ..state._steps import at_once
from ._packing import PackedGrain, pack_attributes
from ._quarantine import NO_MARKS, Marks
from .loading._reading import Abandoned, load_state, read_contents, read_whole
from .loading._tidying import empty_gaps, free_later

if TYPE_CHECKING:
    from ._activation import Activation

REPLACE_STATE = frozenset(["<delete>", "<restore>"])  # of the system messages
MIGRATE = "<migrate>"

_LONGEST_WAIT_FOR_RETRY = 0.25  # in a longer back-off, callers get the last failure at once
_PAUSE_FOR_STORED_MAIL = 1.0


class Phase(enum.Enum):
    NEW = enum.auto()  # it has a name, and must find the id
    LOCATED = enum.auto()  # it holds its id, and needs room under `max_active`
    LOADED = enum.auto()  # it has read the store, and has no instance
    ACTIVE = enum.auto()
    STALE = enum.auto()  # a turn rolled back, so the ephemeral fields must be built again
    PACKED = enum.auto()  # it is idle, and bytes stand for it: a new object will carry on
    REMOVED = enum.auto()


_NEXT = {
    Phase.NEW: (Phase.LOCATED, Phase.ACTIVE, Phase.REMOVED),  # ACTIVE as it is unpacked
    Phase.LOCATED: (Phase.LOADED, Phase.ACTIVE, Phase.REMOVED),
    Phase.LOADED: (Phase.ACTIVE, Phase.LOADED, Phase.REMOVED),
    Phase.ACTIVE: (Phase.STALE, Phase.PACKED, Phase.REMOVED),
    Phase.STALE: (Phase.ACTIVE, Phase.LOADED, Phase.REMOVED),
    Phase.PACKED: (),
    Phase.REMOVED: (),
}


def _enter(grain: "Activation", phase: Phase) -> None:
    old = grain.phase
    assert phase in _NEXT[old], f"an activation cannot go from {old.name} to {phase.name}"
    grain.phase = phase


class ActivationFailure(NamedTuple):
    """Is the latest in a streak of failures to activate."""

    error: BaseException
    streak: int
    retry_at: float


def next_step(grain: "Activation") -> Step | None:
    """Return the next step of a grain that is not simply active, or None if it must wait."""
    phase, inbox = grain.phase, grain.inbox
    if phase is Phase.REMOVED or phase is Phase.PACKED:
        return None
    if grain.leaving:
        return partial(leave, grain)
    if grain.outdated == "message":
        return partial(take_up_new_code, grain)
    if phase is Phase.STALE:
        return partial(activate, grain)
    if inbox is not None and inbox.fetched and not inbox.page:
        inbox.close()
        inbox = None
    if grain.mailbox is None and inbox is None:
        return None if grain.last_failure or grain.tasks or grain.held else partial(leave, grain)
    if phase is Phase.NEW:
        return partial(locate, grain)
    if phase is Phase.LOCATED:
        return partial(load, grain) if grain.grain_class.registry.capacity.request(grain) else None
    if grain.mailbox is not None and (first := grain.mailbox.first()).handler.spec is None:
        # A system message needs none of the user's code, which may be what is broken.
        if first.handler.name in REPLACE_STATE and _lacks_old_slots(grain):
            return partial(_read_old_slots, grain)
        if first.handler.name == MIGRATE and grain.stored is not None and grain.is_behind:
            return partial(_migrate, grain)
        order = grain.grain_class.registry.ask_order
        return None if first.follows is None else partial(order.keep_order, grain, first)
    if inbox is not None and not inbox.fetched:
        return inbox.fetch
    step, once = partial(activate, grain), grain.mailbox and grain.mailbox.first().once
    has_hooks = "on_activate" in grain.spec.hooks or "reconstruct" in grain.spec.hooks
    return partial(once.guard, grain, step) if has_hooks and once and once.guard else step


# Coming into memory.


async def locate(grain: "Activation") -> None:
    """Claim the name's id or, if another activation has it, hand over to that one."""
    assert grain.name is not None
    try:
        grain.id, grain.name_stored = await grain.grain_class.find_id(grain.name)
    except Exception as error:
        fail_to_load(grain, error)
        return
    grain.grain_class.placement.learn_name(grain.name, grain.id)
    if not grain.grain_class.placement.enter(grain, grain.id):
        _remove(grain)  # its mail follows the id, to another node if need be
        return
    holder = grain.grain_class.find(grain.id) or grain
    if holder is grain:
        _add_alias(grain, grain.id)
        _enter(grain, Phase.LOCATED)
        return
    if not grain.name_stored and holder.name is None:
        if holder.phase is Phase.LOCATED:  # it may yet find a name of its own in the store
            await trio.sleep(0.001)
            return
        holder.name = grain.name
    _add_alias(holder, grain.key)
    _remove(grain)


def _add_alias(grain: "Activation", key: int | str) -> None:
    grain.aliases += (key,)
    grain.grain_class.add_key(key, grain)


def set_name(grain: "Activation", name: str) -> None:
    """Note that the grain's first name is stored, or is about to be."""
    grain.name, grain.name_stored = name, True


async def load(grain: "Activation") -> None:
    """Read the grain from the store."""
    grain_class = grain.grain_class
    try:
        if grain_class.is_unprepared:
            await grain_class.prepare_to_write()
        stored = await grain_class.registry.backend.load(grain_class.name, grain.id, limit=PAGE)
        if stored.marks == ERASING:
            await grain_class.registry.eraser.wait_a_little(grain_class.name, grain.id)
            return
        if await _has_lost_a_name(grain, stored.name):
            grain.passivate()  # so that its mail looks again
            return
        if stored.has_remains:  # or its first commit would have to remove them all at once
            await grain_class.registry.sweeper.sweep_for(grain)
            return
        if grain.spec.observing:
            grain.observers = await _load_observers(grain)
        await _load_logs(grain)
        _load_marks(grain, stored.marks)
    except Exception as error:
        fail_to_load(grain, error)
        return
    if stored.name is not None:
        if grain.name not in (None, stored.name) and not grain.name_stored:
            grain.passivate()  # another name took this id after it was found free: look again
            return
        set_name(grain, stored.name)
        if grain_class.find(stored.name) is None:
            _add_alias(grain, stored.name)
    grain.stored = stored
    grain.version = stored.version
    _enter(grain, Phase.LOADED)


async def _load_logs(grain: "Activation") -> None:
    """Read where its Logs end. A deletion must also find those that its class no longer has."""
    grain_class = grain.grain_class
    if grain.logs is None and (grain.spec.logs or grain_class.slot_names(grain.spec).logs):
        grain.logs = await grain_class.load_logs(grain)


async def _has_lost_a_name(grain: "Activation", own_name: str | None) -> bool:
    """Tell whether an erasure has freed a name since that led here."""
    resolve, unbound = grain.grain_class.backend.resolve, None if grain.name_stored else grain.name
    for key in dict.fromkeys((grain.key, *grain.aliases, grain.name)):
        if not isinstance(key, str) or key in (own_name, unbound):
            continue
        if await resolve(grain.grain_class.name, key) != grain.id:
            return True
    return False


def _make_observers(grain: "Activation") -> tuple[StateObserver, ...]:
    return tuple(policy.make_observer(grain) for policy in grain.spec.observing)


async def _load_observers(grain: "Activation") -> tuple[StateObserver, ...]:
    for observer in (observers := _make_observers(grain)):
        await observer.load(grain)
    return observers


def _lacks_old_slots(grain: "Activation") -> bool:
    is_partial = type(grain.stored) is StoredGrain and grain.stored.has_more
    return is_partial and needs_old_slots(grain.observers)


async def _read_old_slots(grain: "Activation") -> None:
    """Read the rest of a grain that is to be deleted, as an observer must see all that goes."""
    assert grain.stored is not None
    try:
        grain.stored = await read_whole(grain, grain.stored)
    except Abandoned:
        return
    except Exception as error:
        grain.fail_all_mail(error)
        fail_to_load(grain, error)


async def _migrate(grain: "Activation") -> None:
    """Load the state, which migrates it, and make no instance: no hook is to run for that."""
    assert grain.stored is not None
    try:
        await _replace_state(grain, await read_contents(grain, grain.stored))
    except Abandoned:
        return
    except Exception as error:
        grain.fail_all_mail(error)
        fail_to_load(grain, error)


def _load_marks(grain: "Activation", data: bytes) -> None:
    if data:
        grain.set_marks(Marks.read(grain.spec, data))
        if (kept := pack_marks(grain.marks)) != data:
            grain.write(Change(grain.grain_class.name, grain.id, marks=kept))


def fail_to_load(grain: "Activation", error: Exception) -> None:
    if not isinstance(error, StoreError | SchemaError):
        cause, error = error, StoreError(f"{grain.subject} could not be loaded: {error!r}")
        error.__cause__ = cause
    grain.runtime.counters.load_failures += 1
    grain.runtime.log.error("%s could not be loaded: %s", grain.subject, error)
    is_unreadable = grain.phase is Phase.LOADED  # the store gave it, and the class cannot read it
    grain.fail_all_mail(error, but_system_messages=is_unreadable)
    if grain.inbox is not None:
        grain.inbox.troubled = not grain.inbox.page
        grain.inbox.put_off(_PAUSE_FOR_STORED_MAIL)
    grain.passivate()


async def activate(grain: "Activation") -> None:
    """Make the instance and run its hooks; after a rollback, only `reconstruct`."""
    if (refusal := grain.marks.refusal_of_all()) is not None:
        await _fail_to_activate(grain, Failure(refusal, crashed=False))
        return
    if (last := grain.last_failure) is not None and trio.current_time() < last.retry_at:
        if backoff(last.streak) > _LONGEST_WAIT_FOR_RETRY:
            _fail_users_mail(grain, last.error)
        else:
            await trio.sleep_until(last.retry_at)
        return
    if grain.version is None and grain.phase is Phase.LOADED and not await _may_be_new(grain):
        return
    if grain.stored is not None:
        try:
            await _replace_state(grain, await read_contents(grain, grain.stored))
        except Abandoned:
            return
        except Exception as error:
            fail_to_load(grain, error)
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
    _enter(grain, Phase.ACTIVE)
    grain.last_failure = None
    if fresh:
        grain.watch_idleness(True)
        if grain.spec.workflows and (grain.version is not None or not grain.spec.fields):
            grain.grain_class.registry.workflows.runs_of(grain).resume_watchers()
    if erased:
        grain.roll_back()  # so that `reconstruct` sees the fresh state


async def _replace_state(grain: "Activation", stored: Contents) -> None:
    """Give the grain a state in place of any other, and see to its gaps."""
    state = State(grain, grain.grain_class.layout_of(grain.spec))
    await load_state(grain, state, stored, may_pause=not grain.tasks)  # which change the old one
    old, grain.state, grain.stored = grain.state, state, None
    if old is not None:
        free_later(grain.runtime, old)
    if not state.saved.keys() <= state.layout.fields.keys():
        empty_gaps(grain, state, gaps_in(state.saved))


async def _may_be_new(grain: "Activation") -> bool:
    """Check that a grain with no state has no twin with some, and fail its mail if it has."""
    try:
        refusal = await grain.grain_class.twin_refusal(grain)
    except Exception as error:
        fail_to_load(grain, error)
        return False
    if refusal is not None:
        grain.fail_all_mail(refusal, but_system_messages=True)
        if grain.inbox is not None and grain.inbox.fetched:
            grain.inbox.park_all(refusal)
    return refusal is None and not grain.leaving


def _make_instance(grain: "Activation") -> Failure | None:
    spec = grain.spec
    try:
        grain.instance = object.__new__(spec.cls)
    except TypeError as error:  # an abstract class may be declared, but only its heirs can run
        return Failure(error, crashed=False)
    grain.instance.__dict__[STATE] = grain.state
    if not spec.consumed and "reconstruct" not in spec.hooks and spec.arena.max_bytes is None:
        return None
    turn = grain.hook_turn(_INITIALIZE, grain)
    if (failure := turn.run_to_end()) is not None:
        return grain.conclude(turn, failure, StartupFailed)
    grain.transaction = None
    return None


async def _initialize(instance: Any, grain: "Activation") -> None:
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


_INITIALIZE = Handler("reconstruct", _initialize, suspends=False)


async def _fail_to_activate(grain: "Activation", failure: Failure) -> None:
    grain.instance = None
    grain.watch_idleness(False)
    _enter(grain, Phase.LOADED)
    if failure.crashed:
        streak = 1 if grain.last_failure is None else grain.last_failure.streak + 1
        retry_at = trio.current_time() + backoff(streak)
        grain.last_failure = ActivationFailure(failure.error, streak, retry_at)
    error = failure.error
    try:
        await grain.gate.drained()
    except StoreError as unconfirmed:
        # A deposed host may have judged by stale state. Any other can still say what went wrong.
        error = unconfirmed if grain.runtime.committer.fenced else error
    _fail_users_mail(grain, error)


def _fail_users_mail(grain: "Activation", error: BaseException) -> None:
    grain.fail_all_mail(error, but_system_messages=True)
    if grain.inbox is None or not grain.inbox.fetched:
        return
    if isinstance(error, Quarantined) and grain.marks.refusal_of_all() is not None:
        grain.inbox.park_all(error)
    elif grain.last_failure is not None and grain.last_failure.error is error:
        grain.inbox.put_off(max(0.001, grain.last_failure.retry_at - trio.current_time()))
    else:
        grain.inbox.put_off(_PAUSE_FOR_STORED_MAIL)


# While it is active.


def roll_back(grain: "Activation") -> None:
    """Forget a turn's changes, and with them the ephemeral fields."""
    if grain.state is not None:
        grain.state.roll_back()
    if grain.phase is Phase.ACTIVE and "reconstruct" in grain.spec.hooks:
        _enter(grain, Phase.STALE)
        grain.wake()


def forget_state(grain: "Activation", *, in_on_activate: bool) -> None:
    """Follow up a turn that has deleted the grain."""
    grain.version = None
    if in_on_activate and grain.phase is Phase.LOADED:
        # A successor would only run the hook again, so this one goes on as the fresh grain.
        assert grain.state is not None
        at_once(grain.state.load(Contents()))
        grain.set_marks(NO_MARKS)
        if grain.inbox is not None:
            grain.inbox.page.clear()
    else:
        discard(grain)


async def take_up_new_code(grain: "Activation") -> None:
    """Move to the class's new code in place, with no hook but `reconstruct`, keeping its tasks."""
    try:
        await grain.grain_class.prepare_to_write()  # the store may not have seen that code
    except Exception as error:
        grain.fail_all_mail(error)
        grain.passivate()
        return
    if grain.tasks and grain.state is not None and grain.state.is_large:
        grain.passivate()  # with them running, the new state would have to be made at a stretch
        return
    grain.commit_task_changes()
    old, new, old_state = grain.spec, grain.grain_class.spec, grain.state
    old_observers, grain.outdated, grain.spec = grain.observers, None, new
    keeps = keeps_ephemeral(old, new) and not holds_durable_objects(grain.state, grain.instance)
    try:
        if grain.phase not in (Phase.NEW, Phase.LOCATED):
            await _renew_observers(grain)
            await _load_logs(grain)
        if old_state is not None:
            stored = old_state.contents().renamed(grain.grain_class.slot_names(old).to_store)
            await _replace_state(grain, stored)
    except (Abandoned, StoreError):  # it is leaving, and a successor will try again
        grain.spec, grain.observers = old, old_observers
        grain.passivate()
    except Exception as error:
        grain.spec, grain.observers = old, old_observers
        grain.runtime.crash_recorder.abort_migration(grain, root_cause(error))
    else:
        if grain.tasks:
            grain.tasks.cut_off(old_state, may_have_run=False)
        grain.last_failure = None
        if grain.phase is Phase.ACTIVE and not (keeps and _carry_over(grain)):
            _enter(grain, Phase.STALE)
        grain.watch_idleness(grain.phase in (Phase.ACTIVE, Phase.STALE))
    grain.set_marks(grain.marks.in_force(grain.spec))


async def _renew_observers(grain: "Activation") -> None:
    if grain.spec.observing:
        await grain.gate.drained()
    grain.observers = await _load_observers(grain)


def _carry_over(grain: "Activation") -> bool:
    """Make the new instance with the old one's ephemeral fields."""
    try:
        instance: object = object.__new__(grain.spec.cls)
        grain.provide(instance)
    except (NotProvided, TypeError):  # the class may be abstract
        return False  # the usual way of making one reports it
    kept = {k: v for k, v in vars(grain.instance).items() if k in grain.spec.ephemeral}
    vars(instance).update(kept, **{STATE: grain.state})
    grain.instance = instance
    return True


def root_cause(error: Exception) -> Exception:
    return error.__cause__ if isinstance(error.__cause__, Exception) else error


# While it is idle.


def pack(grain: "Activation") -> PackedGrain | None:
    """Turn an idle grain into plain data, if it can be."""
    if (state := grain.state) is None or not _is_at_rest(grain):
        return None
    if (attributes := pack_attributes(grain, state)) is None:
        return None
    if grain.runtime.collector.follows(grain):
        return None  # it keeps something of the heap alive
    _enter(grain, Phase.PACKED)
    logs = None if grain.logs is None else grain.logs.pack()
    grain.instance = grain.state = grain.logs = grain.runs = None
    grain.ready = False
    return PackedGrain(
        *(grain.key, grain.aliases, grain.id, grain.name, grain.name_stored, grain.version),
        *(state.slots(), grain.used_at, grain.found_no_mail, grain.reductions),
        *(grain.yields, tuple(one.pack() for one in grain.observers), logs),
        *(*attributes, grain.spec),
    )


def _is_at_rest(grain: "Activation") -> bool:
    """Return whether it has nothing in hand that a `PackedGrain` has no room for."""
    if grain.phase is not Phase.ACTIVE or not grain.ready or grain.gate.broken is not None:
        return False
    if grain.idle_watch or grain.runs or grain.outdated or grain.marks or grain.last_exit:
        return False
    return not (grain.tasks or grain.held or grain.inbox is not None or grain.uncommitted_replies)


def unpack(grain: "Activation", packed: PackedGrain) -> bool:
    """Make a new activation carry on from a packed one. Return False if its state is unreadable."""
    spec = grain.spec = grain.inline_spec = packed.spec
    grain.aliases, grain.id, grain.version = packed.aliases, packed.id, packed.version
    grain.name, grain.name_stored = packed.name, packed.name_stored
    grain.used_at, grain.found_no_mail = packed.used_at, packed.found_no_mail
    grain.reductions, grain.yields = packed.reductions, packed.yields
    grain.admitted = grain.is_old = grain.ready = True
    grain.used = False
    if packed.logs is not None:
        grain.logs = grain.grain_class.make_logs(grain, packed.logs)
    if packed.observed:
        grain.observers = _make_observers(grain)
        for observer, known in zip(grain.observers, packed.observed, strict=True):
            observer.unpack(known)
    _enter(grain, Phase.ACTIVE)
    try:
        state = State(grain, grain.grain_class.layout_of(spec))
        at_once(state.load(Contents(packed.slots), is_checked=True))
    except SchemaError:  # the class of a table's keys has been redefined since
        return False
    grain.state, grain.instance = state, object.__new__(spec.cls)
    grain.provide(grain.instance)
    vars(grain.instance).update({STATE: grain.state, **packed.plain, **(packed.objects or {})})
    if spec is not grain.grain_class.spec:
        grain.outdate(spec.reload.boundary)
    return True


# Leaving memory.


def passivate(grain: "Activation") -> None:
    """Have the grain leave memory after its running turn."""
    if grain.leaving or grain.phase in (Phase.REMOVED, Phase.PACKED):
        return
    grain.leaving = True
    grain.grain_class.note_use(grain)
    grain.grain_class.registry.capacity.count_leaving(grain)
    at_rest = grain.ready or not (grain.scheduled or grain.phase is Phase.ACTIVE)
    has_work = grain.gate.uncommitted or grain.tasks or grain.runs or grain.holder
    if at_rest and not (has_work or _owes_hook(grain)):
        _remove(grain)
    else:
        grain.wake()


def discard(grain: "Activation") -> None:
    """Have it leave with no `on_deactivate`, as the grain that its instance stood for is gone."""
    grain.instance = None
    grain.passivate()


def has_hook_to_run(grain: "Activation") -> bool:
    whole = grain.instance is not None and grain.gate.broken is None
    return whole and grain.runs_hook("on_deactivate") and not grain.began_last_hook


def _owes_hook(grain: "Activation") -> bool:
    return has_hook_to_run(grain) and not grain.runtime.closed


async def leave(grain: "Activation") -> None:
    """End the tasks, run `on_deactivate`, wait for the commits, and go."""
    grain.passivate()
    grain.give_up_batch()
    while grain.tasks:  # their rows stay, so a successor starts them again
        grain.tasks.interrupt()
        await grain.until_changed()
    if grain.phase is Phase.STALE and _owes_hook(grain):
        await activate(grain)
    if _owes_hook(grain):
        if grain.grain_class.registry.draining:
            grain.grain_class.registry.departed.add((grain.grain_class, grain.id))
        turn, grain.began_last_hook = grain.hook_turn(grain.spec.hooks["on_deactivate"]), True
        grain.conclude(turn, await grain.run_hook(turn))
    if grain.runs:  # only now, as the hook may end their waits
        await grain.runs.put_away()
    while grain.gate.uncommitted and grain.gate.broken is None:
        with suppress(StoreError):  # the turns that it concerns have been told
            await grain.gate.drained()
    _remove(grain)


def _remove(grain: "Activation") -> None:
    """Take the grain out of memory, and send its waiting mail to a successor."""
    _enter(grain, Phase.REMOVED)
    grain.ready = False
    if grain.state is not None:
        free_later(grain.runtime, grain.state)
    grain.instance = grain.state = grain.stored = grain.last_failure = grain.logs = None
    grain.runs = None
    grain.watch_idleness(False)
    grain.announce_end()
    grain.grain_class.remove(grain)
    for message in grain.take_all_mail():
        reroute(message)
    grain.end_batch(troubled=grain.gate.broken is not None)
    grain.announce_change()
