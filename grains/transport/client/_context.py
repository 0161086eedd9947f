"""A client's side of the runtime: how its refs are made, and how they send.

An ask goes straight from its arguments to a frame, with no `Message`, as nothing here would run it.
"""

import itertools
import math
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from threading import get_ident
from typing import Any, NoReturn, Self, TypeVar

from einkorn._core.codec import Codec, resolve_annotation
from einkorn._core.drivers import (
    ParkingLot,
    checkpoint,
    current_task,
    enable_ki_protection,
    in_trio_task,
    on_asyncio,
)
from einkorn._core.errors import EinkornError, NodeGone, SystemClosed, TooLarge
from einkorn._core.failures import ErrorInfo
from einkorn._core.log import Log
from einkorn.supervision import (
    ACTOR_REF_CODE,
    CURRENT,
    PROPAGATED,
    TELLER,
    CallerContext,
    Handle,
    Message,
    Method,
    OwnerLoop,
    Schedule,
    Spec,
    Subscription,
    Turn,
    as_ref,
    charge,
    committed,
    declared,
    encode_event,
    known_actor_spec,
    must_be_awaited,
    pack_propagated,
    run_on_loop,
    spec_of,
    spend,
    teach_codec_handles,
)

from ..._keys import Key, as_key
from ...classes._registry import GRAIN_REF_CODE, grain_spec
from ...declare._spec import GrainSpec
from ...mail._streams import sender_of, tells_to_follow
from .._frames import MAX_SUBSCRIPTIONS, Ask, Request, Tell, new_ask
from ._caller import Caller
from ._calls import Answer, Call, Destination, make_request
from ._ref import RemoteRef, remote_ref_class

T = TypeVar("T")

# Makes a call in a span. It gets the class, the method, whether the call is one-way, and what
# performs it given a traceparent.
Traced = Callable[[Spec, str, bool, Callable[[str | None], Awaitable[Any]]], Awaitable[Any]]

_AN_OUTSIDE_EFFECT = "a call through ek.connect"  # to a handler of another system

_CLOCK_STEP = 0.001  # of the coarsest loop's time, uvloop's
_PLAIN = Codec()

# By serial. An entry lasts as long as a ref or a client holds its class, which holds the spec.
_classes: "weakref.WeakValueDictionary[int, type[RemoteRef]]" = weakref.WeakValueDictionary()


class _ClientRef(RemoteRef):
    """A client's ref, which sends through its `ClientContext`."""

    __slots__ = ()
    _runtime: "ClientContext"

    def _target(self) -> NoReturn:
        raise TypeError(f"{self!r} is in another process")

    def _ask_frame(self, method: str, value: bytes, sender: Turn | None, *, one_way: bool) -> Ask:
        client, spec = self._runtime, self._spec
        earlier = None if one_way else tells_to_follow(client, sender, spec.first_name)
        # In the order of the fields, as so many keywords would be slow.
        return new_ask((
            0, 0.0, False, math.inf,  # each attempt fills these in
            spec.name,
            self._key,
            None, 0,  # the name's id and the shard's epoch, which a router knows
            self._origin,
            spec.defined_as,
            method,
            client.new_id(),
            self._options.idempotency_key,
            None,  # the trace
            pack_propagated(client.codec) if PROPAGATED else b"",
            one_way,
            None,  # the sender, and the chain of turns that wait: only a node has them
            b"",
            earlier[0] if earlier else b"",
            max(0.0, client.now() - earlier[1] - _CLOCK_STEP) if earlier else 0.0,
            b"",  # the transaction, likewise
            value,
        ))  # fmt: skip

    def _tell_now(self, message: Message, sender: Turn | None) -> None:
        if sender is not None:
            sender.cell.allow_effect(_AN_OUTSIDE_EFFECT)
        value = self._runtime.codec.encode(message.arguments(), "the message")
        frame = self._ask_frame(message.handler.name, value, sender, one_way=True)
        self._runtime.send_unawaited(self, frame)

    async def _tell(self, message: Message, sender: Turn | None) -> None:
        if on_asyncio():  # `wait_for` and `gather` make their asks in child tasks
            TELLER.set(current_task())
        teller = sender_of(self._runtime, sender)
        try:
            await self._runtime.send(self, self._tell_frame(message, teller.stream, None))
        finally:  # it may be on disk, whatever became of the answer
            teller.note_told(self._runtime, self._spec.first_name)

    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        stream = sender_of(self._runtime, sender).stream
        return str(await self._runtime.send(self, self._tell_frame(message, stream, schedule)))

    async def _cancel(self, handle: Handle, sender: Turn | None) -> None:
        await self._runtime.request(self, "cancel", handle)

    async def _perform(self, name: str, *arguments: object) -> Any:
        return await self._runtime.request(self, name, self, *arguments)


class _ToGrain(_ClientRef):
    __slots__ = ()
    _durable = True


class _ToActor(_ClientRef):
    __slots__ = ()


class ClientContext(CallerContext):
    """What the refs of one client share, as those of a system share its `Runtime`."""

    def __init__(
        self,
        caller: Caller,
        call_timeout: float,
        traced: Traced | None = None,
        loop: OwnerLoop | None = None,
    ) -> None:
        super().__init__(Codec(caller.limits), Log(), call_timeout, caller.driver, loop)
        self.link = caller.link
        self._caller = caller
        self.dispatcher = caller.dispatcher
        self._traced = traced
        self._used: dict[Spec, type[RemoteRef]] = {}
        self._grains: dict[str, Spec] = {}
        self._tells = 0  # in memory, and not yet known to be queued
        self._all_told = ParkingLot()
        self.codec.extend(GRAIN_REF_CODE, _ToGrain, RemoteRef._as_value, self._find_grain)
        self.codec.extend(ACTOR_REF_CODE, _ToActor, RemoteRef._as_value, self._find_actor)
        teach_codec_handles(self.codec)

    @property
    def runtime(self) -> CallerContext:
        return self

    def admits(self, sender: Turn | None) -> bool:
        return not self.link.closed

    def check_open(self, sender: Turn | None = None) -> None:
        if self.link.closed:
            raise SystemClosed("the client is closed, so the call was not sent")

    async def aclose(self) -> None:
        self.closing = True
        await self._caller.aclose()

    # Making refs.

    def lookup(self, cls: type, key: object) -> RemoteRef:
        spec = grain_spec(cls, "lookup")
        self._grains[spec.name] = spec
        return self.ref(spec, as_key(key), None)

    def ref(self, spec: Spec, key: Key, origin: str | None) -> RemoteRef:
        if (cls := self._used.get(spec)) is None:
            if (cls := _classes.get(spec.serial)) is None:
                askers = {n: _asker(m) for n, m in spec.methods.items() if not n.startswith("_")}
                base = _ToGrain if origin is None else _ToActor
                cls = _classes[spec.serial] = remote_ref_class(spec, base, askers)
            if spec_of(spec.cls) is spec:  # and not a stand-in
                self.codec.learn(spec.cls)
                self._used[spec] = cls
        return cls(self, key, origin, self.options)

    def _find_grain(self, address: list[Any]) -> RemoteRef:
        name, key = address
        spec = self._grains.get(name) or self._choose(declared("grain", name))
        return self.ref(spec or GrainSpec(type(name, (), {})), as_key(key), None)

    def _find_actor(self, address: list[Any]) -> RemoteRef:
        name, origin, serial = address
        spec = self._choose(declared("actor", name)) or known_actor_spec(name)
        return self.ref(spec, serial, str(origin))

    def _choose(self, namesakes: list[Spec]) -> Spec | None:
        """Choose, of classes with one name, the one that the code of a class in use means by it."""
        if len(namesakes) > 1:
            for spec, user in itertools.product(namesakes, self._used):
                with suppress(NameError):
                    if resolve_annotation(user.cls, spec.cls.__name__, user.namespace) is spec.cls:
                        return spec
        return namesakes[-1] if namesakes else None

    # Messages.

    def send(self, ref: RemoteRef, frame: Ask | Tell) -> Awaitable[Any]:
        if self._traced is None:
            return self._perform(ref._call(frame), ref._options.timeout)

        def in_trace(trace: str | None) -> Awaitable[Any]:
            return self._perform(ref._call(frame._replace(trace=trace)), ref._options.timeout)

        return self._traced(ref._spec, frame.method, type(frame) is Tell, in_trace)

    async def _perform(self, call: Call, timeout: float) -> Any:
        if (sender := CURRENT.get()) is not None:
            await _leave_turn(sender)
        if self.link.closed:
            self.check_open()
        return call.read(self.codec, await call.perform(self.dispatcher, timeout))

    # Tells that no task waits for.

    def send_unawaited(self, ref: RemoteRef, frame: Ask) -> None:
        self._tells += 1
        _Unawaited(ref, frame, self._told).start(self.dispatcher, ref._options.timeout)

    def _told(self, call: Call, outcome: Answer | EinkornError) -> None:
        self._tells -= 1
        if not self._tells:
            self._all_told.unpark_all()
        try:
            if isinstance(outcome, EinkornError):
                raise outcome
            call.read(self.codec, outcome)
        except Exception as error:
            self.log.warning("a tell of %s failed: %s", call.label, ErrorInfo.of(error))

    async def finish_tells(self) -> None:
        """Wait until the tells of `send_unawaited` have been queued, or have failed."""
        while self._tells:
            await self._all_told.park()

    # Requests.

    async def request(self, ref: RemoteRef, name: str, *about: object) -> Any:
        try:
            return await ref._request(self._spend_and_perform, name, *about)
        except NodeGone:  # any node can say what holds for an actor that has ended
            return await make_request(self._spend_and_perform, ref, None, name, *about)

    async def ask_host(self, name: str, text: str, value: bytes, to: Destination = None) -> Any:
        """Make a request that concerns no ref. It is never resent."""
        if not self.loop.is_here():
            return await self.loop.run(self.codec, self.ask_host, (name, text, value, to), {})
        frame = Request(name=name, text=text, value=value)
        call = Call(f"{name} {text}", frame, to, resendable=False)
        return await self._spend_and_perform(call, self.options.timeout)

    def own_grain(self, value: object, needed_by: str) -> RemoteRef:
        ref = as_ref(value, needed_by)
        if not ref._durable:
            raise TypeError(f"{needed_by} is for grains, and {ref!r} is an actor")
        if not isinstance(ref, _ToGrain) or ref._runtime is not self:
            raise TypeError(f"{needed_by} cannot take {ref!r}: look it up in this client")
        return ref

    async def ask_system(self, ref: RemoteRef, name: str, *args: object) -> Any:
        """Send a grain a system message, behind the caller's tells. It is never resent."""
        assert isinstance(ref, _ToGrain)
        if (sender := CURRENT.get()) is not None and sender.transaction is not None:
            sender.transaction.check_may_leave_out(f"a call to {ref._label()} through a client")
        frame = ref._ask_frame(name, self.codec.encode(list(args)), sender, one_way=False)
        call = Call(ref, frame, ref._destination(), resendable=False)
        return await self._spend_and_perform(call, ref._options.timeout)

    async def exchange(self, call: Call) -> Answer:
        """Make a call whose answer is not for the codec."""
        if (sender := CURRENT.get()) is not None:
            await _leave_turn(sender)
        self.check_open()
        return await call.perform(self.dispatcher, self.options.timeout)

    async def _spend_and_perform(self, call: Call, timeout: float) -> Any:
        await spend(self, CURRENT.get())
        return await self._perform(call, timeout)

    @enable_ki_protection
    async def publish(self, topic: str, event: object) -> None:
        await self.ask_host("publish", topic, encode_event(self, topic, event))


async def _leave_turn(sender: Turn) -> None:
    """Treat a handler's call as an outside effect. Its worker thread only has its context."""
    if sender.cell.runtime.loop.thread == get_ident():
        sender.cell.allow_effect(_AN_OUTSIDE_EFFECT)
        if sender.transaction is not None:
            sender.transaction.note_ask()
            await committed()


def _asker(method: Method) -> Callable[..., Awaitable[Any]]:
    no_arguments = _PLAIN.encode(method.name_arguments((), {}))

    @enable_ki_protection
    async def ask(ref: _ClientRef, /, *args: Any, **kwargs: Any) -> Any:
        client = ref._runtime
        if not client.loop.is_here():
            return await run_on_loop(ref, ask, (ref, *args), kwargs)
        sender = CURRENT.get()
        # asyncio holds no cancellation back, and the wait for the answer lets others run.
        if (sender is not None or in_trio_task()) and charge(client, sender):
            await checkpoint()
        if kwargs or len(args) not in method.good_shapes:
            method.check_arguments(args, kwargs)
        if sender is not None and sender.transaction is not None and ref._durable:
            sender.transaction.check_may_leave_out(f"a call to {ref._label()} through a client")
        value = no_arguments
        if args or kwargs:
            value = client.codec.encode(method.takes.name(args, kwargs), "the message")
        return await client.send(ref, ref._ask_frame(method.name, value, sender, one_way=False))

    ask.__name__, ask.__qualname__ = method.name, method.label
    ask.__doc__ = method.function.__doc__
    ask.__dict__.update(method=method, __signature__=method.signature)
    return must_be_awaited(ask)


class _Unawaited(Call):
    """A one-way ask, which is sent at most once and ends in a callback."""

    def __init__(
        self, ref: RemoteRef, frame: Ask, on_end: Callable[[Call, Answer | EinkornError], None]
    ) -> None:
        super().__init__(ref, frame, ref._destination(), resendable=False)
        self._on_end = on_end

    def end(self, outcome: Answer | EinkornError) -> None:
        self.disarm()
        self._on_end(self, outcome)


class RemoteSubscription(Subscription[T]):
    """A subscription to the bus of the host, which the link renews on each connection."""

    def __init__(self, client: ClientContext, topic: str, event_type: type[T] | None) -> None:
        super().__init__(client, topic, event_type)
        self._client = client
        self._number = 0

    @enable_ki_protection
    async def __aenter__(self) -> Self:
        await checkpoint()
        if self._entered:
            raise RuntimeError("each client.subscribe(...) can be entered only once")
        link = self._client.link
        if len(link.subscribers) >= MAX_SUBSCRIPTIONS:
            raise TooLarge(f"a client has at most {MAX_SUBSCRIPTIONS:,} subscriptions")
        call = link.subscribe(self)
        self._number = call.number
        self._entered = self._open = True
        try:
            self._client.check_open()
            await call.perform(link.calls, self._client.options.timeout)
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        self._open = False
        self._client.link.unsubscribe(self._number)
        self._arrival.unpark_all()
