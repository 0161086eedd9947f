"""Refs to the grains and actors of another process."""

import itertools
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from threading import get_ident
from typing import Any, NoReturn, Self

import trio
from trio.lowlevel import enable_ki_protection

from einkorn._core.codec import resolve_annotation
from einkorn._core.errors import NodeGone
from einkorn.supervision import (
    ACTOR_REF_CODE,
    CURRENT,
    PROPAGATED,
    Handle,
    Message,
    Method,
    Options,
    Ref,
    Schedule,
    Spec,
    Status,
    Turn,
    child_spec,
    declared,
    known_actor_spec,
    must_be_awaited,
    pack_propagated,
    run_on_loop,
    spec_of,
    spend,
    teach_codec_handles,
)

from ..._keys import Key, as_key, subject_of
from ..._ref import GrainRef
from ..._registry import GRAIN_REF_CODE, grain_spec
from ...declare._spec import GrainSpec
from ...mail._streams import sender_of, tells_to_follow
from .._frames import Ask, Tell
from ._calls import Call, Destination, ToGrain, make_request
from ._context import ClientContext

# An entry lasts as long as a ref or a directory holds its class, which holds the spec.
_classes: "weakref.WeakValueDictionary[int, type[RemoteRef]]" = weakref.WeakValueDictionary()


class RemoteRef(Ref):
    __slots__ = ("_remote", "_key", "_origin")

    def __init__(
        self, remote: ClientContext, key: Key, origin: str | None, options: Options
    ) -> None:
        self._runtime = remote.as_runtime
        self._options = options
        self._remote = remote
        self._key = key
        self._origin = origin

    def _call(self, frame: Ask | Tell) -> Awaitable[Any]:
        if (traced := self._remote.traced) is None:
            return self._call_in_trace(frame, None)
        one_way = isinstance(frame, Tell)
        return traced(self._spec, frame.method, one_way, partial(self._call_in_trace, frame))

    def _call_in_trace(self, frame: Ask | Tell, trace: str | None) -> Awaitable[Any]:
        frame = frame if trace is None else frame._replace(trace=trace)
        to = self._destination(type(frame) is Ask)
        call = Call(f"{self._label()}.{frame.method}", frame, to, resendable=self._durable)
        return self._remote.perform(call, self._options.timeout)

    def _address_fields(self, method: str, id: str) -> dict[str, Any]:
        spec = self._spec
        return {
            "type": spec.name,
            "key": self._key,
            "origin": self._origin,
            "defined_as": spec.defined_as,
            "method": method,
            "id": id,
            "idempotency_key": self._options.idempotency_key,
        }

    def _destination(self, needs_owner: bool = True) -> Destination:
        spec = self._spec
        return self._origin or ToGrain(spec.name, self._key, spec.defined_as, needs_owner)

    async def _is_far(self) -> bool:
        return True

    async def _perform(self, verb: str, *arguments: object, subject: object = None) -> Any:
        send, about = self._remote.spend_and_perform, (subject or self, *arguments)
        try:
            return await make_request(send, self, self._destination(), verb, *about)
        except NodeGone:  # any node can say what holds for an actor that has ended
            return await make_request(send, self, None, verb, *about)

    async def _tell(self, message: Message, sender: Turn | None) -> None:
        teller = sender_of(self._runtime, sender)
        try:
            await self._send(message, teller.stream, None, None, None)
        finally:  # it may be on disk, whatever became of the answer
            teller.note_told(self._spec.first_name)

    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        stream = sender_of(self._runtime, sender).stream
        return str(await self._send(message, stream, self._options.reminder, *schedule))

    def _earlier_tells(self, sender: Turn | None) -> tuple[bytes, float]:
        """Return the last two fields of an ask before its value."""
        earlier = tells_to_follow(self._runtime, sender, self._spec.first_name)
        return (b"", 0.0) if earlier is None else (earlier[0], trio.current_time() - earlier[1])

    async def _send(
        self,
        message: Message,
        stream: bytes,
        reminder: str | None,
        first: float | None,
        period: float | None,
    ) -> object:
        value = self._remote.codec.encode(message.arguments(), "the message")
        fields = self._address_fields(message.handler.name, message.message_id())
        return await self._call(
            Tell(
                **fields,
                propagated=message.packed_variables(),
                stream=stream,
                reminder=reminder,
                first=first,
                period=period,
                value=value,
            )
        )

    async def _cancel(self, handle: Handle, sender: Turn | None) -> None:
        await self._perform("cancel", subject=handle)

    async def _status(self) -> Status:
        status: Status = await self._perform("status")
        return status

    def _existing_cell(self) -> None:
        return None

    def _target(self) -> NoReturn:
        raise TypeError(f"{self!r} is in another process")

    def _has_room(self) -> bool:
        return self._remote.has_room()

    def _tell_now(self, message: Message, sender: Turn | None) -> None:
        if sender is not None:
            sender.cell.allow_effect("a call through ek.connect")
        value = self._remote.codec.encode(message.arguments(), "the message")
        fields = self._address_fields(message.handler.name, message.message_id())
        frame = Ask(**fields, propagated=message.packed_variables(), one_way=True, value=value)
        label = f"{self._label()}.{frame.method}"
        self._remote.tell_now(label, frame, self._destination(), self._options.timeout)

    async def _start_task(self, message: Message, sender: Turn) -> None:
        self._target()

    def _once(self, message: Message) -> None:
        """The host checks the key."""

    def _label(self) -> str:
        return f"{self._spec.name}/{self._key}"

    def _current_spec(self) -> Spec:
        return self._spec

    def _why_not(self, name: str) -> str:
        if spec_of(self._spec.cls) is None:
            return f"this process has no class {self._spec.name}: import it to call {name!r}"
        return super()._why_not(name)

    def __copy__(self) -> Self:
        return type(self)(self._remote, self._key, self._origin, self._options)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, GrainRef):
            return _address(self) == [other._kind.name, other._key]
        if not isinstance(other, RemoteRef):
            return NotImplemented
        return _address(self) == _address(other)

    def __hash__(self) -> int:
        return hash(self._key)


class RemoteGrainRef(RemoteRef):
    __slots__ = ()

    _durable = True

    def _label(self) -> str:
        return subject_of(self._spec.name, self._key)

    def __repr__(self) -> str:
        return f"<grain {self._spec.name} {self._key!r}>"


class RemoteActorRef(RemoteRef):
    __slots__ = ()

    def _attribute(self, name: str) -> Any:
        if (spec := child_spec(self._spec, name)) is None:
            return super()._attribute(name)
        return self._remote.directory.ref(spec, RemoteActorRef, f"{self._key}/{name}", self._origin)

    def __repr__(self) -> str:
        return f"<actor {self._label()}>"


def _address(ref: RemoteRef) -> list[object]:
    """As the host's own refs are encoded."""
    name = ref._spec.name
    return [name, ref._key] if ref._origin is None else [name, ref._origin, ref._key]


def _class_for(spec: Spec, base: type[RemoteRef]) -> type[RemoteRef]:
    if (cls := _classes.get(spec.serial)) is None:
        askers = {name: _asker(m) for name, m in spec.methods.items() if not name.startswith("_")}
        members = {"__slots__": (), "__module__": "einkorn", "_spec": spec, **askers}
        cls = _classes[spec.serial] = type(f"{spec.name}Ref", (base,), members)
    return cls


def _asker(method: Method) -> Callable[..., Awaitable[Any]]:
    @enable_ki_protection
    async def ask(ref: RemoteRef, /, *args: Any, **kwargs: Any) -> Any:
        if ref._runtime.home.thread != get_ident():
            return await run_on_loop(ref, ask, (ref, *args), kwargs)
        remote = ref._remote
        await spend(ref._runtime, sender := CURRENT.get())
        method.check_arguments(args, kwargs)
        value = remote.codec.encode(method.name_arguments(args, kwargs), "the message")
        propagated = pack_propagated(remote.codec) if PROPAGATED else b""
        stream, told = ref._earlier_tells(sender)
        fields = ref._address_fields(method.name, remote.new_id())
        return await ref._call(
            Ask(**fields, propagated=propagated, stream=stream, told=told, value=value)
        )

    ask.__name__, ask.__qualname__ = method.name, method.label
    ask.__doc__ = method.function.__doc__
    ask.__dict__.update(method=method, __signature__=method.signature)
    return must_be_awaited(ask)


class RemoteDirectory:
    """Makes the refs of one client: those that it looks up, and those that come in values."""

    def __init__(self, remote: ClientContext) -> None:
        self._remote, remote.directory = remote, self
        self._used: dict[Spec, type[RemoteRef]] = {}
        self._grains: dict[str, Spec] = {}
        remote.codec.extend(GRAIN_REF_CODE, RemoteGrainRef, _address, self._find_grain)
        remote.codec.extend(ACTOR_REF_CODE, RemoteActorRef, _address, self._find_actor)
        teach_codec_handles(remote.codec)

    def lookup(self, cls: type, key: object) -> RemoteRef:
        spec = grain_spec(cls, "lookup")
        self._grains[spec.name] = spec
        return self.ref(spec, RemoteGrainRef, as_key(key), None)

    def ref(self, spec: Spec, base: type[RemoteRef], key: Key, origin: str | None) -> RemoteRef:
        if (cls := self._used.get(spec)) is None:
            cls = _class_for(spec, base)
            if spec_of(spec.cls) is spec:  # and not a stand-in
                self._remote.codec.learn(spec.cls)
                self._used[spec] = cls
        return cls(self._remote, key, origin, self._remote.options)

    def _find_grain(self, address: list[Any]) -> RemoteRef:
        name, key = address
        spec = self._grains.get(name) or self._choose(declared("grain", name))
        spec = spec or GrainSpec(type(name, (), {}))
        return self.ref(spec, RemoteGrainRef, as_key(key), None)

    def _find_actor(self, address: list[Any]) -> RemoteRef:
        name, origin, serial = address
        spec = self._choose(declared("actor", name)) or known_actor_spec(name)
        return self.ref(spec, RemoteActorRef, serial, str(origin))

    def _choose(self, namesakes: list[Spec]) -> Spec | None:
        """Of classes with one name, the one that the code of a class in use means by it."""
        if len(namesakes) > 1:
            for spec, user in itertools.product(namesakes, self._used):
                with suppress(NameError):
                    if resolve_annotation(user.cls, spec.cls.__name__, user.namespace) is spec.cls:
                        return spec
        return namesakes[-1] if namesakes else None
