"""The three ways to send: ask, tell and try_tell; and what a grain sends after its commit."""

import enum
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from functools import partial
from threading import get_ident
from types import MethodType
from typing import Any, ParamSpec

from trio.lowlevel import enable_ki_protection

from einkorn._core.codec import Codec
from einkorn._core.drivers import checkpoint
from einkorn._core.errors import (
    ActorGone,
    EinkornError,
    MailboxFull,
    NotDelivered,
    NotSendable,
    SystemClosed,
)
from einkorn._core.failures import built_in, leaves

from ..analysis._promises import safe_to_await
from ..declare._handlers import Handler, Method
from ..declare._spec import Spec, spec_of
from ._cell import Cell
from ._message import RUNNING, WAITING, Message
from ._move import compose_moving
from ._propagation import PROPAGATED, Propagated, pack_propagated
from ._ref import Ref, run_on_loop
from ._runtime import OUTSIDE_REDUCTIONS, CallerContext
from ._threads import OwnerLoop
from ._trio import may_be_cancelled
from ._turn import AWAITED_BY, CURRENT, STARTED_BY, Turn, transaction_at_work
from ._unawaited import mark_as_async

P = ParamSpec("P")

_MAX_LATER_SENDS_IN_LINE = 1024


class Sent(enum.Enum):
    """Says what became of a `try_tell`."""

    ACCEPTED = "accepted"
    FULL = "full"
    CLOSED = "closed"


def ref_class(spec: Spec, base: type[Ref]) -> Any:
    """Return the class of the refs to a declared class, which has a method for each message."""
    if spec.ref_class is None:
        members = askers_of(spec)
        for name, asker in members.items():
            spec.methods[name].asker = asker
        members |= {"__slots__": (), "__module__": "einkorn", "_spec": spec}
        spec.ref_class = type(f"{spec.name}Ref", (base,), members)
    return spec.ref_class


def askers_of(spec: Spec) -> dict[str, Any]:
    """Make the methods by which a ref asks, one for each public handler."""
    return {name: asker_of(m) for name, m in spec.methods.items() if not name.startswith("_")}


def asker_of(method: Method) -> Callable[..., Awaitable[Any]]:
    def asker(ref: Ref, /, *args: Any, **kwargs: Any) -> Awaitable[Any]:
        if (turn := CURRENT.get()) is None:
            return ask(ref, args, kwargs)
        if turn.workflow and (step := turn.workflow.step_for(asker, (ref, *args), kwargs)):
            return step
        coroutine = ask(ref, args, kwargs)
        if turn.transaction is not None:
            turn.transaction.note_call(coroutine, asker, (ref,))  # as `must_be_awaited` does
        return coroutine

    @enable_ki_protection
    async def ask(ref: Ref, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        runtime = ref._runtime
        if not runtime.loop.is_here():
            return await run_on_loop(ref, asker, (ref, *args), kwargs)
        sender = CURRENT.get()
        if charge(runtime, sender):
            await checkpoint()
        message = compose(ref, method, args, kwargs, sender)
        if sender is not None and sender.cell.transactional:
            message.outlive_sender()
            return await sender.cell.ask(sender, message)
        dispatch(ref, message, sender)
        if message.awaited:
            if message.stage != RUNNING or message.target.runtime.committer.fenced:
                message.outlive_sender()  # as it is yet to run, or may have to run again
            if sender is None and message.stage == RUNNING:  # it only waits for its commit
                message.target.runtime.committer.hurry()
            if message.awaited:
                await wait_for_answer(message, ref._options.timeout)
        return message.result if message.error is None else message.outcome()

    asker.__name__ = ask.__name__ = method.name
    asker.__qualname__ = ask.__qualname__ = method.label
    asker.__doc__ = method.function.__doc__
    asker.__dict__.update(method=method, __signature__=method.signature)
    return mark_as_async(asker)


def dispatch(ref: Ref, message: Message, asker: Turn | None) -> None:
    """Route an ask. When this returns, it may already have its answer."""
    if ref._runtime.closing:
        ref._runtime.check_open(asker)
    if ref._durable:
        ref._follow_tells(message, asker)
    target = ref._target()
    message.recipient = asker
    if isinstance(target, Cell):
        if target.run_in_callers_stack(message):
            return
        if target.runtime.overload.troubles and _is_refused(target, message, ref):
            target.wake()  # a grain that was made for this call leaves again
            message.shed(target)
            return
    if asker is not None and asker.waits_for_current_task():
        message.asker = asker
    target.admit(message)


def _is_refused(cell: Cell, message: Message, ref: Ref) -> bool:
    is_part = message.sender is not None and message.sender.turn is not None
    overload = cell.runtime.overload
    return message.may_be_shed and overload.refuses(cell, ref._options.timeout, is_part=is_part)


def reroute(message: Message) -> None:
    """Give a message that a cell had accepted, or had in line, to its ref's present target."""
    assert message.ref is not None
    try:
        message.ref._target().admit(message, force=message.stage != WAITING)
    except EinkornError as error:
        message.answer(None, error)


def charge(runtime: CallerContext, sender: Turn | None) -> bool:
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


async def spend(runtime: CallerContext, sender: Turn | None) -> None:
    """Charge a send, and yield if the budget is used up."""
    if charge(runtime, sender):
        await checkpoint()


def compose(
    ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any], sender: Turn | None
) -> Message:
    """Make a message of a call, with arguments that are checked and are the receiver's own."""
    runtime, cell = ref._runtime, None
    if runtime.successors:
        method = as_reloaded(ref, method, args, kwargs)
    if kwargs or len(args) not in method.good_shapes:
        method.check_arguments(args, kwargs)
    if sender is None:
        if ref._durable and (ref._finder or STARTED_BY.get() or AWAITED_BY.get()):
            _refuse_if_astray(ref)
    elif (cell := sender.cell).owned:
        cell.check_vertical(ref)
    message = Message(method, args, kwargs, ref, cell, True)
    if args or kwargs:
        try:
            copies = runtime.codec.copy_arguments(args, kwargs, method.parameters)
        except NotSendable:
            moving = compose_moving(ref, method, message, for_good=in_transaction(sender))
            if moving is None:
                raise
            message = moving
        else:
            if copies[0] is not args or copies[1] is not kwargs:
                message.use_copies(*copies)
    if PROPAGATED:
        message.propagated = Propagated.read(runtime.codec, pack_propagated(runtime.codec))
    if ref._options.idempotency_key is not None:
        message.once = ref._once(message)
    if (hooks := runtime.hooks) is not None:
        message.note_arrival(hooks)
        for hook in hooks.message_sent:
            hook(message)
    return message


def _refuse_if_astray(ref: Ref) -> None:
    """Raise for a send that would commit by itself, although a transaction has caused it."""
    if (turn := transaction_at_work(ref._finder)) is not None:
        raise RuntimeError(
            f"a call to {ref._label()} from a thread cannot join the transaction of {turn.label}, "
            "nor can one through a client or from a task that is not the handler's, so it was not "
            "sent. Await it in the handler, or hand it back to the loop from a thread of "
            "to_thread or run_in_executor. For work outside the transaction, use ek.start_task"
        )


def as_reloaded(ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Method:
    """Return the method of that name in the code that will meet the call, if the arguments fit."""
    cell = ref._existing_cell()
    spec = ref._current_spec() if cell is None or cell.outdated == "message" else cell.spec
    present = spec.methods.get(method.name, method)
    try:
        present.check_arguments(args, kwargs)
    except TypeError:
        return method
    return present


async def compose_tell(
    ref: Ref, method: Method, args: tuple[Any, ...], kwargs: dict[str, Any], sender: Turn | None
) -> Message:
    """Charge for a one-way message, and make it."""
    await spend(ref._runtime, sender)
    message = compose(ref, method, args, kwargs, sender)
    message.make_one_way(is_stored=ref._durable)
    ref._runtime.check_open(sender)
    return message


def wait_for_answer(message: Message, timeout: float) -> Awaitable[None]:
    asker = message.asker
    return message.wait(timeout) if asker is None else asker.wait_for(message, timeout)


def target_of(bound: object, sender: Turn | None, needed_by: str) -> tuple[Ref, Method]:
    """Take `ref.method` or `self.method` apart."""
    if isinstance(bound, MethodType):
        owner, function = bound.__self__, bound.__func__
        if isinstance(owner, Ref) and hasattr(function, "method"):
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
    return sender is not None and sender.transaction is not None


@safe_to_await
@mark_as_async
def tell(
    method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs
) -> Coroutine[Any, Any, None]:
    """Send a message and do not wait for its result."""
    if (turn := CURRENT.get()) is None:
        return _tell(method, args, kwargs)
    if turn.workflow and (step := turn.workflow.step_for(tell, (method, *args), kwargs)):
        return step
    coroutine = _tell(method, args, kwargs)
    if turn.transaction is not None:
        turn.transaction.note_call(coroutine, tell, (method,))  # as `must_be_awaited` does
    return coroutine


@enable_ki_protection
async def _tell(method: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    sender = CURRENT.get()
    ref, handler = target_of(method, sender, "ek.tell")
    runtime = ref._runtime
    if not runtime.loop.is_here():
        await run_on_loop(ref, tell, (method, *args), kwargs)
        return
    if charge(runtime, sender):
        await checkpoint()
    message = compose(ref, handler, args, kwargs, sender)
    if runtime.closing:
        runtime.check_open(sender)
    is_local_actor = ref._is_local_actor
    message.make_one_way(is_stored=not is_local_actor and ref._durable)
    if not is_local_actor or (sender is not None and sender.transaction is not None):
        await ref._tell(message, sender)
        return
    ref._target().admit(message)  # as `tell_in_memory` would, but with no coroutine unless it waits
    if message.awaited or message.error is not None:
        await _wait_for_room(ref, message, sender)


_tell.__qualname__ = "tell"  # for Python's warning that it was never awaited


@enable_ki_protection
def try_tell(method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs) -> Sent:
    """Queue a message in memory if there is room right now."""
    sender = CURRENT.get()
    ref, handler = target_of(method, sender, "ek.try_tell")
    if (loop := ref._runtime.loop).thread != get_ident() and not loop.is_here():
        return _try_tell_from_a_thread(loop, (method, *args), kwargs)
    if sender is not None:
        sender.refuse_if_outlived()
    if in_transaction(sender) or (sender is not None and sender.workflow):
        raise RuntimeError("ek.try_tell cannot wait for a grain's commit: use `await ek.tell`")
    message = compose(ref, handler, args, kwargs, sender)
    message.make_one_way(is_stored=False)
    message.outlive_sender()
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


def _try_tell_from_a_thread(loop: OwnerLoop, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Sent:
    try:
        return Sent(loop.portal.run_on_loop_now(try_tell, args, kwargs))
    except SystemClosed:
        return Sent.CLOSED


async def tell_in_memory(ref: Ref, message: Message, sender: Turn | None) -> None:
    """Queue a tell, waiting for room; from a grain's turn, only once that has committed."""
    if sender is not None and (transaction := sender.transaction) is not None:
        await _wait_while_flooded(ref)
        weight = weigh_message(ref._runtime.codec, message)
        transaction.send_later(partial(deliver_late, message), weight)
        return
    ref._target().admit(message)
    await _wait_for_room(ref, message, sender)


async def _wait_for_room(ref: Ref, message: Message, sender: Turn | None) -> None:
    if message.awaited:
        if sender is not None and message.target is sender.cell and sender.cell.turn is sender:
            message.withdraw()
            raise MailboxFull(f"{message.label} was not sent: the sender's own mailbox is full")
        await message.wait(ref._options.timeout)
    message.outcome()


def now_or_after_commit(sender: Turn | None, action: Callable[[], object], weight: int = 0) -> None:
    """Do something now or, in a grain's turn, once that has committed and never if it does not."""
    if sender is not None and sender.transaction is not None:
        sender.transaction.send_later(action, weight)
    else:
        action()


def deliver_late(message: Message) -> None:
    """Send a tell that has no task behind it to wait or to be refused."""
    ref = message.ref
    assert ref is not None
    message.awaited = False
    try:
        ref._target().admit(message)
    except EinkornError as error:  # the actor has ended, perhaps with its system
        ref._runtime.tell_dropped(error)
    if message.stage == WAITING:
        message.expire_after(ref._options.timeout)


async def _nothing(instance: object) -> None:
    pass


_PLACE_IN_LINE = Handler("<tell>", _nothing, suspends=False)


async def _wait_while_flooded(ref: Ref) -> None:
    """Wait while the line is long, since a later send joins it with no task to hold back."""
    try:
        cell = ref._target().local_cell
        if cell and cell.mailbox and len(cell.mailbox.line or ()) >= _MAX_LATER_SENDS_IN_LINE:
            place = Message(_PLACE_IN_LINE, (), {}, awaited=True, one_way=True)
            await tell_in_memory(ref, place, None)
    except ActorGone:
        pass  # at most once: the delivery will count it as dropped


def weigh_message(codec: Codec, message: Message) -> int:
    """Estimate the bytes of a waiting message, without what was moved into it."""
    args, kwargs = message.sent or (message.args, message.kwargs)
    return _weigh(codec, (*args, *kwargs.values()))


def weigh_error(codec: Codec, error: BaseException) -> int:
    """Estimate the bytes of an exception that waits for a commit."""
    weight = 0
    for leaf in leaves(error):
        with suppress(Exception):  # its class may override `__dict__`
            weight += _weigh(codec, (*built_in(leaf, "args"), *vars(leaf).values()))
    return weight


def _weigh(codec: Codec, values: Iterable[object]) -> int:
    weight = 0
    for value in values:
        if type(value) is str or type(value) is bytes:
            weight += len(value)
        elif not codec.is_own_copy(value):
            with suppress(EinkornError):  # what cannot be sent was not copied either
                weight += len(codec.sample(value))
    return weight
