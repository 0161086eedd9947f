"""The three ways to send: ask, tell and try_tell; and what a grain sends after its commit."""

import enum
from collections.abc import Awaitable, Callable
from functools import partial
from sys import exception
from threading import get_ident
from types import MethodType
from typing import TYPE_CHECKING, Any, ParamSpec

from trio.lowlevel import checkpoint, enable_ki_protection

from einkorn._core.errors import (
    ActorGone,
    EinkornError,
    MailboxFull,
    NotDelivered,
    NotSendable,
    SystemClosed,
    TooLarge,
)

from .._reload import as_reloaded
from ..declare._handlers import Handler, Method
from ..declare._spec import Spec, spec_of
from ..limits._move import compose_moving
from ._inline import with_shortcut
from ._propagation import PROPAGATED, Propagated, pack_propagated
from ._ref import Ref
from ._threads import OwnerLoop, carry
from ._trio import may_be_cancelled
from ._turn import CURRENT, WAITING, Turn
from ._unawaited import must_be_awaited
from ._weights import weigh_message

if TYPE_CHECKING:
    from ._runtime import Runtime

P = ParamSpec("P")

OUTSIDE_REDUCTIONS = 128  # the budget of callers outside any turn
_MAX_DEFERRED_IN_LINE = 1024
_ACTION_BYTES = 128  # counted for each deferred send, so that empty ones are bounded too


class Sent(enum.Enum):
    """What became of a `try_tell`."""

    ACCEPTED = "accepted"
    FULL = "full"
    CLOSED = "closed"


def ref_class(spec: Spec, base: type[Ref]) -> Any:
    if spec.ref_class is None:
        askers = _askers(spec, shortcuts=base._is_local_actor and spec.arena.max_bytes is None)
        for name, asker in askers.items():
            spec.methods[name].asker = asker
        members = {"__slots__": (), "__module__": "einkorn", "_spec": spec, **askers}
        spec.ref_class = type(f"{spec.name}Ref", (base,), members)
    return spec.ref_class


def far_askers(spec: Spec) -> dict[str, Any]:
    """The members of a ref to an actor of another node, for which there is no shortcut."""
    return _askers(spec, shortcuts=False)


def _askers(spec: Spec, *, shortcuts: bool) -> dict[str, Any]:
    public = (method for method in spec.methods.values() if not method.name.startswith("_"))
    return {method.name: _asker(method, shortcuts=shortcuts) for method in public}


def _asker(method: Method, *, shortcuts: bool) -> Callable[..., Awaitable[Any]]:
    @enable_ki_protection
    async def ask(ref: Ref, /, *args: Any, **kwargs: Any) -> Any:
        runtime = ref._runtime
        if runtime.home.thread != get_ident():
            return await carry(ref, ask, (ref, *args), kwargs)
        sender = CURRENT.get()
        if charge(runtime, sender):
            await checkpoint()
        message = compose(ref, method, args, kwargs, sender)
        if sender is not None and sender.cell.transactional:
            return await sender.cell.ask(sender, message)
        dispatch(ref, message, sender)
        if message.awaited:
            await wait_for_answer(message, ref._options.timeout)
        return message.result if message.error is None else message.outcome()

    quick = not method.suspends and shortcuts
    asker = with_shortcut(method, ask, compose) if quick else ask
    asker.__name__, asker.__qualname__ = method.name, method.label
    asker.__doc__ = method.function.__doc__
    asker.__dict__.update(method=method, __signature__=method.signature)
    return must_be_awaited(asker)


def dispatch(ref: Ref, message: Turn, asker: Turn | None) -> None:
    """Route an ask. When this returns, it may already have its answer."""
    runtime, handler = ref._runtime, message.handler
    if runtime.closing:
        runtime.check_open(asker)
    if ref._durable:
        ref._follow_tells(message, asker)
    cell = ref._cell()
    if asker is not None:
        message.recipient = asker
    if (
        cell.ready
        and not handler.suspends
        and cell.inline_spec is handler.spec
        and handler.current() is handler
        and not (cell.transactional and cell.must_wait(message))
        and not runtime.committer.congested
        and exception() is None  # or it would become the context of the handler's own
        and message.follows is None
        and (message.once is None or message.once.joins_at_once(cell))
    ):
        cell.run_in_callers_stack(message)
    else:
        message.asker = asker if asker is not None and asker.waits_for_current_task() else None
        cell.admit(message)


def charge(runtime: "Runtime", sender: Turn | None) -> bool:
    """Charge a send to its sender's budget. True calls for a checkpoint: at zero, or cancelled."""
    if sender is None:
        runtime.reductions -= 1
    else:
        cell = sender.cell
        cell.reductions -= 1
        if cell.reductions <= 0:
            cell.refill()
            return True
    if runtime.reductions > 0:
        return may_be_cancelled()
    runtime.reductions = OUTSIDE_REDUCTIONS
    return True


async def spend(runtime: "Runtime", sender: Turn | None) -> None:
    if charge(runtime, sender):
        await checkpoint()


def compose(
    ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any], sender: Turn | None
) -> Turn:
    runtime = ref._runtime
    if runtime.successors:
        method = as_reloaded(ref, method, args, kwargs)
    if kwargs or len(args) not in method.good_shapes:
        method.check_arguments(args, kwargs)
    if sender is not None and sender.cell.owned:
        sender.cell.check_vertical(ref)
    if args or kwargs:
        message = _with_copies(ref, method, args, kwargs, sender)
    else:
        message = Turn(method, args, kwargs)
    message.ref = ref
    message.awaited = True
    if sender is not None:
        message.sender = sender.cell
    if PROPAGATED:
        message.propagated = Propagated.read(runtime.codec, pack_propagated(runtime.codec))
    if ref._options.idempotency_key is not None:
        message.once = ref._once(message)
    if runtime.probe is not None:
        runtime.probe.send(message)
    return message


def _with_copies(
    ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any], sender: Turn | None
) -> Turn:
    codec = ref._runtime.codec
    try:
        own_args, own_kwargs = codec.copy_arguments(args, kwargs, method.parameters)
    except NotSendable:
        moving = compose_moving(ref, method, args, kwargs, for_good=in_transaction(sender))
        if moving is None:
            raise
        return moving
    message = Turn(method, own_args, own_kwargs)
    if own_args is not args or own_kwargs is not kwargs:
        # The handler may change its arguments before it crashes. A replay needs them
        # exactly; for an actor's digest the caller's own will do.
        exact = ref._durable
        message.sent = codec.copy_arguments(args, kwargs, ()) if exact else (args, kwargs)
    return message


async def compose_tell(
    ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any], sender: Turn | None
) -> Turn:
    await spend(ref._runtime, sender)
    return _one_way(ref, compose(ref, method, args, kwargs, sender), sender)


def _one_way(ref: Ref, message: Turn, sender: Turn | None) -> Turn:
    message.one_way = True
    if ref._runtime.closing:
        ref._runtime.check_open(sender)
    return message


def wait_for_answer(message: Turn, timeout: float) -> Awaitable[None]:
    asker = message.asker
    return message.wait(timeout) if asker is None else _wait_in_turn(asker, message, timeout)


async def _wait_in_turn(asker: Turn, message: Turn, timeout: float) -> None:
    """Wait, in a way that the search for deadlocks can see."""
    if asker.asks is None:
        asker.asks = set()
    asker.asks.add(message)
    try:
        await message.wait(timeout)
    finally:
        asker.asks.discard(message)
        message.asker = None


def target_of(bound: object, sender: Turn | None, needed_by: str) -> tuple[Ref, Method]:
    """Take `ref.method` or `self.method` apart."""
    if isinstance(bound, MethodType):
        owner, function = bound.__self__, bound.__func__
        if hasattr(function, "method") and isinstance(owner, Ref):
            return owner, function.method
        if sender is not None and isinstance(owner, Ref) and owner._is_own(sender):
            # By name, since a ref has underscore methods too, such as `_remind`.
            if (private := sender.cell.spec.methods.get(function.__name__)) is not None:
                return owner, private
        elif sender is None and hasattr(owner, "__einkorn__"):
            problem = f"this {type(owner).__name__} is not running in a system"
            raise TypeError(f"{needed_by} takes a method of a ref, and {problem}")
    # A mock or a decorator's object need not say whose method it is.
    if sender is not None:
        for own in (sender.cell.instance, sender.instance):
            if (spec := spec_of(type(own))) and (method := spec.method_bound_as(bound, own)):
                return sender.cell.ref(), method
    if isinstance(bound, Awaitable):
        getattr(bound, "close", lambda: None)()
        raise TypeError(f"{needed_by} takes the method and its arguments: (ref.method, 1, 2)")
    wanted = "an `async def` method of a ref or, in a handler, of self"
    raise TypeError(f"{needed_by} takes {wanted}, not {bound!r}")


def in_transaction(sender: Turn | None) -> bool:
    return sender is not None and sender.cell.transactional and sender.cell.turn is sender


@must_be_awaited
@enable_ki_protection
async def tell(
    method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs
) -> None:
    """Send a message and do not wait for its result."""
    sender = CURRENT.get()
    ref, handler = target_of(method, sender, "ek.tell")
    if ref._runtime.home.thread != get_ident():
        await carry(ref, tell, (method, *args), kwargs)
        return
    if charge(ref._runtime, sender):
        await checkpoint()
    message = _one_way(ref, compose(ref, handler, args, kwargs, sender), sender)
    if not ref._is_local_actor or in_transaction(sender):
        await ref._tell(message, sender)
        return
    ref._cell().admit(message)  # as `tell_in_memory` would, but with no coroutine unless it waits
    if message.awaited or message.error is not None:
        await _wait_for_room(ref, message, sender)


@enable_ki_protection
def try_tell(method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs) -> Sent:
    """Queue a message in memory if there is room right now."""
    sender = CURRENT.get()
    ref, handler = target_of(method, sender, "ek.try_tell")
    if (home := ref._runtime.home).thread != get_ident():
        return _try_tell_from_afar(home, (method, *args), kwargs)
    if in_transaction(sender):
        raise RuntimeError("ek.try_tell cannot wait for a grain's commit: use `await ek.tell`")
    message = compose(ref, handler, args, kwargs, sender)
    message.one_way = True
    if sender is not None:
        sender.cell.reductions -= 1
    try:
        if not ref._runtime.admits(sender):
            return Sent.CLOSED
        if not ref._has_room():
            return Sent.FULL
        ref._tell_now(message, sender)
    except (ActorGone, NotDelivered):
        return Sent.CLOSED
    return Sent.ACCEPTED


def _try_tell_from_afar(home: OwnerLoop, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sent:
    try:
        return Sent(home.door.carry_now(try_tell, args, kwargs))
    except SystemClosed:
        return Sent.CLOSED


async def tell_in_memory(ref: Ref, message: Turn, sender: Turn | None) -> None:
    if sender is not None and in_transaction(sender):
        await _wait_while_flooded(ref)
        _defer(sender, partial(deliver_late, message), weigh_message(ref._runtime.codec, message))
        return
    ref._cell().admit(message)
    await _wait_for_room(ref, message, sender)


async def _wait_for_room(ref: Ref, message: Turn, sender: Turn | None) -> None:
    if message.awaited:
        if sender is not None and message.cell.turn is sender:
            message.withdraw()
            raise MailboxFull(f"{message.label} was not sent: the sender's own mailbox is full")
        await message.wait(ref._options.timeout)
    message.outcome()


def _defer(turn: Turn, action: Callable[[], object], weight: int) -> None:
    """Do something once a grain's turn has committed, and never if it does not."""
    if turn.deferred is None:
        turn.deferred = []
    if len(turn.deferred) >= (limit := turn.cell.runtime.codec.limits.max_items):
        raise TooLarge(f"{turn.label} sends more than max_items={limit} messages in one turn")
    turn.deferred.append(action)
    turn.deferred_bytes += _ACTION_BYTES + weight


def now_or_after_commit(sender: Turn | None, action: Callable[[], object], weight: int = 0) -> None:
    if sender is not None and in_transaction(sender):
        _defer(sender, action, weight)
    else:
        action()


def deliver_late(message: Turn) -> None:
    """Send a tell that has no task behind it to wait or to be refused."""
    ref = message.ref
    assert ref is not None
    message.awaited = False
    try:
        ref._cell().admit(message)
    except EinkornError as error:  # the actor has ended, perhaps with its system
        ref._runtime.counters.failed_tells += 1
        ref._runtime.log.warning("a tell was dropped: %s", error)
    if message.stage == WAITING:
        message.expire_after(ref._options.timeout)


async def _nothing(instance: object) -> None:
    pass


_PLACE_IN_LINE = Handler("<tell>", _nothing, suspends=False)


async def _wait_while_flooded(ref: Ref) -> None:
    """A deferred tell joins the line with no task behind it, so its grain waits beforehand."""
    try:
        cell = ref._cell()
        if cell.mailbox is not None and len(cell.mailbox.line or ()) >= _MAX_DEFERRED_IN_LINE:
            place = Turn(_PLACE_IN_LINE, (), {})
            place.one_way = place.awaited = True
            await tell_in_memory(ref, place, None)
    except ActorGone:
        pass  # at most once: the delivery will count it as dropped
