"""The chores that bring a grain into memory: locate, load, activate."""

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import trio

from einkorn._core.errors import SchemaError, StoreError
from einkorn._core.exits import StartupFailed
from einkorn.store import StoredGrain, home_of, next_door
from einkorn.supervision import Failure, Handler, backoff

from ._fields import STATE
from ._marks import activation_refusal, load_marks
from ._phases import Phase
from ._state import State
from ._transaction import conclude

if TYPE_CHECKING:
    from ._activation import Activation
    from ._kind import Kind

_LONGEST_WAIT_FOR_RETRY = 0.25  # in a longer back-off, callers get the last failure at once


class Setback(NamedTuple):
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
    holder = grain.kind.active.setdefault(grain.id, grain)
    if holder is grain:
        grain.aliases += (grain.id,)
        grain.enter(Phase.LOCATED)
        return
    if holder.name is None and not grain.name_stored:
        holder.name = grain.name
    holder.aliases += (grain.key,)
    grain.kind.active[grain.key] = holder
    grain.retire()


async def find_id(kind: "Kind", name: str) -> tuple[int, bool]:
    """The id of a name, and whether it is bound yet. Only the name's activation can bind it."""
    backend = kind.registry.backend
    if (bound := await backend.resolve(kind.name, name)) is not None:
        return bound, True
    id = home_of(name)
    while True:
        owner = (await backend.load(kind.name, id)).name
        if owner is None and id in kind.active:
            owner = kind.active[id].name
        if owner is None or owner == name:
            return id, False
        id = next_door(id)


async def load(grain: "Activation") -> None:
    try:
        stored = await grain.kind.registry.backend.load(grain.kind.name, grain.id)
        load_marks(grain, stored.marks)
    except Exception as error:
        _fail_to_load(grain, error)
        return
    if stored.name is not None:
        grain.name, grain.name_stored = stored.name, True
    grain.stored = stored
    grain.version = stored.version
    grain.enter(Phase.LOADED)


def _fail_to_load(grain: "Activation", error: Exception) -> None:
    if not isinstance(error, StoreError | SchemaError):
        cause, error = error, StoreError(f"{grain.subject} could not be loaded: {error!r}")
        error.__cause__ = cause
    grain.host.counters.load_failures += 1
    grain.host.log.error("%s could not be loaded: %s", grain.subject, error)
    grain.fail_all_mail(error)
    grain.passivate()


def _read_state(grain: "Activation", stored: StoredGrain) -> State:
    if stored.version is not None and stored.version > grain.spec.version:
        versions = f"version {stored.version} of its class, and this is {grain.spec.version}"
        raise SchemaError(f"{grain.subject} was stored by {versions}; it stays as it is")
    state = State(grain, grain.kind.layout, stored.slots)
    state.check_readable()
    return state


async def activate(grain: "Activation") -> None:
    """Make the instance and run its hooks; after a rollback, only `reconstruct`."""
    if (refusal := activation_refusal(grain)) is not None:
        await _fail_to_activate(grain, Failure(refusal, crashed=False))
        return
    if grain.setback is not None and trio.current_time() < grain.setback.retry_at:
        await _back_off(grain, grain.setback)
        return
    if grain.stored is not None:
        try:
            grain.state, grain.stored = _read_state(grain, grain.stored), None
        except Exception as error:
            _fail_to_load(grain, error)
            return
    fresh = grain.phase is Phase.LOADED
    failure = _make_instance(grain)
    if failure is None and fresh and grain.runs_hook("on_activate"):
        turn = grain.hook_turn(grain.spec.hooks["on_activate"])
        failure = conclude(grain, turn, None, await grain.run_hook(turn), StartupFailed)
    if failure is not None:
        await _fail_to_activate(grain, failure)
        return
    grain.enter(Phase.ACTIVE)
    grain.setback = None
    if fresh:
        grain.watch_idleness(True)


async def _back_off(grain: "Activation", setback: Setback) -> None:
    if backoff(setback.streak) > _LONGEST_WAIT_FOR_RETRY:
        _fail_users_mail(grain, setback.error)
    else:
        await trio.sleep_until(setback.retry_at)


def _make_instance(grain: "Activation") -> Failure | None:
    spec = grain.spec
    grain.instance = object.__new__(spec.cls)
    grain.instance.__dict__[STATE] = grain.state
    if not spec.consumed and "reconstruct" not in spec.hooks:
        return None
    turn = grain.hook_turn(_FURNISH, grain)
    _, failure = grain.run_to_end(turn)
    return failure and conclude(grain, turn, None, failure, StartupFailed)


async def _furnish(instance: object, grain: "Activation") -> None:
    assert grain.state is not None
    grain.provide(instance)
    if "reconstruct" in grain.spec.hooks:
        grain.spec.members["reconstruct"](instance)
    for name, assigned in grain.state.touched.items():
        if assigned:
            problem = f"{grain.spec.name}.reconstruct assigned the durable field {name!r}"
            raise AttributeError(f"{problem}, which only a message or on_activate may do")
    grain.state.roll_back()


_FURNISH = Handler("reconstruct", _furnish, suspends=False)


async def _fail_to_activate(grain: "Activation", failure: Failure) -> None:
    grain.instance = None
    grain.watch_idleness(False)
    grain.enter(Phase.LOADED)
    if failure.crashed:
        streak = 1 if grain.setback is None else grain.setback.streak + 1
        grain.setback = Setback(failure.error, streak, trio.current_time() + backoff(streak))
    with suppress(StoreError):  # the callers still learn why the grain did not come up
        await grain.gate.drained()
    _fail_users_mail(grain, failure.error)


def _fail_users_mail(grain: "Activation", error: BaseException) -> None:
    """Errands stay: a grain that cannot activate can still be deleted."""
    errands = [message for message in grain.mailbox or () if message.handler.spec is None]
    for errand in errands:
        grain.withdraw(errand)
    grain.fail_all_mail(error)
    for errand in errands:
        grain.admit(errand, force=True)
