"""Defines the ref of a grain: a class and a key, with no tie to any activation."""

import math
import weakref
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from einkorn._core.errors import KeyReused, StoreError
from einkorn.supervision import (
    Handle,
    Message,
    Options,
    Ref,
    Runtime,
    Schedule,
    Spec,
    Status,
    Target,
    Turn,
    as_ref,
    ref_class,
)

from .._keys import Key, subject_of
from ..activation._activation import Activation
from ..activation._idempotency import IdempotencyCheck
from ..activation._transaction import transaction_of
from ..logs._serving import PageRequest
from ..mail._streams import tells_to_follow

if TYPE_CHECKING:
    from ._class import GrainClass

T = TypeVar("T")


class GrainRef(Ref):
    """Sends asks to the activation that its key leads to, and all else as durable mail."""

    __einkorn_opaque__ = True  # the heap does not look into it
    __slots__ = ("_class", "_key", "_finder")

    _durable = True
    _runtime: Runtime

    def __init__(self, grain_class: "GrainClass", key: Key, options: Options) -> None:
        self._runtime = grain_class.runtime
        self._options = options
        self._class = grain_class
        self._key = key
        self._finder = None

    def _found_by(self, turn: Turn) -> None:
        self._finder = weakref.ref(turn)

    def _target(self) -> Target:
        grain_class = self._class
        return grain_class.active.get(self._key) or grain_class.cell_for(self)

    def _existing_cell(self) -> Activation | None:
        return self._class.find(self._key)

    async def _is_remote(self) -> bool:
        return await self._class.placement.is_remote(self._key)

    async def _perform(self, name: str, *arguments: object) -> Any:
        return await self._class.placement.request(self, name, *arguments)

    async def _status(self) -> Status:
        if await self._is_remote():
            status: Status = await self._perform("status")
            return status
        return await self._class.status_of(self._key)

    async def _read_log(self, *request: Any) -> Any:
        wanted = PageRequest(*request)
        if await self._is_remote():
            return await self._perform("read_log", *request)
        if wanted.wait and not self._class.placement.is_shared:  # it hears of every commit
            wanted = wanted._replace(wait=math.inf)
        return await self._class.logs.page(self._key, wanted)

    def _label(self) -> str:
        return subject_of(self._class.name, self._key)

    def _has_room(self) -> bool:
        cell = self._existing_cell()
        if cell is None and self._class.placement.is_here(self._key):
            return self._class.registry.capacity.takes_more()
        return self._target().has_room()

    async def _find_cell(self) -> Activation | None:
        return await self._class.find_activation(self._key)

    def _tell(self, message: Message, sender: Turn | None) -> Coroutine[Any, Any, None]:
        mail = self._class.mail
        if self._class.placement.is_shared and transaction_of(sender) is None:
            return self._until_stored(lambda ref: mail.tell(self._key, _to(ref, message), sender))
        sending = mail.tell(self._key, message, sender)
        reads_store = self._class.unadopted or message.once is not None
        return self._recorded(sending, message.handler.name, sender) if reads_store else sending

    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        def send(ref: GrainRef) -> Coroutine[Any, Any, str]:
            return self._class.mail.remind(self._key, _to(ref, message), sender, schedule)

        if transaction_of(sender) is None:
            return await self._until_stored(send)
        return await self._recorded(send(self), message.handler.name, sender)

    async def _start_task(self, message: Message, sender: Turn) -> None:
        if message.handler.atomic is not None:
            problem = f"{self._label()}.{message.handler.name} is @ek.atomic, and a task is no turn"
            raise TypeError(f"{problem}: use ek.tell, or let the task call it through ek.ref(self)")
        sending = self._class.mail.start_task(self._key, message, sender)
        await self._recorded(sending, message.handler.name, sender)

    async def _cancel(self, handle: Handle, sender: Turn | None) -> None:
        def send(ref: GrainRef) -> Coroutine[Any, Any, None]:
            return self._class.mail.cancel(ref, self._key, handle, sender)

        if transaction_of(sender) is None:
            return await self._until_stored(send)
        return await self._recorded(send(self), "<cancel>", sender)

    async def _until_stored(self, send: Callable[["GrainRef"], Awaitable[T]]) -> T:
        """Make a send that commits alone, again and again while the store is away."""
        ref, deadline = self, self._runtime.now() + self._options.timeout
        while True:
            try:
                return await send(ref)
            except StoreError:
                if not await self._class.placement.wait_for_store(deadline):
                    raise
            options = replace(self._options, timeout=deadline - self._runtime.now())
            ref = type(self)(self._class, self._key, options)

    def _sends_again(self, message: Message, error: BaseException) -> bool:
        return message.joins is None and self._class.placement.send_again(message, error)

    async def _recorded(self, sending: Coroutine[Any, Any, T], name: str, sender: Turn | None) -> T:
        """Make a send that reads the store, so that a replay of its turn fails as it did."""
        if (transaction := transaction_of(sender)) is None:
            return await sending
        call = f"a send to {self._label()}.{name}"
        with closing(sending):
            transaction.grain.before_send(call)
            try:
                return await sending
            except (StoreError, KeyReused) as error:
                if (recorder := transaction.start_recording()) is not None:
                    recorder.note_error(recorder.note_call(call), error)
                raise

    def _follow_tells(self, ask: Message, asker: Turn | None) -> None:
        grain_class = self._class
        if asker is not None and isinstance(grain := asker.cell, Activation):
            is_near, order = grain.runtime is self._runtime, grain_class.registry.ask_order
            if is_near and not order.may_be_pending(grain_class, grain.grain_class.told_by):
                return  # and the grain needs no record of its own tells
        if earlier := tells_to_follow(grain_class.runtime, asker, grain_class.spec.first_name):
            grain_class.registry.ask_order.follow_tells(grain_class, self._key, ask, *earlier)

    def _once(self, message: Message) -> IdempotencyCheck:
        assert self._options.idempotency_key is not None
        return IdempotencyCheck(
            self._options.idempotency_key, message, self._class.registry.idempotency_window
        )

    def _current_spec(self) -> Spec:
        if (spec := self._class.spec).ref_class is None:
            ref_class(spec, GrainRef)
        return spec

    def __copy__(self) -> Self:
        twin = type(self)(self._class, self._key, self._options)
        twin._finder = self._finder
        return twin

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GrainRef):
            return NotImplemented
        return self._key == other._key and self._class.name == other._class.name

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"<grain {self._class.name} {self._key!r}>"


def _to(ref: GrainRef, message: Message) -> Message:
    """Address a message by a ref to the same grain, which may have less time left."""
    message.ref = ref
    return message


def as_grain_ref(value: object, needed_by: str) -> GrainRef:
    ref = as_ref(value, needed_by)
    if not isinstance(ref, GrainRef):
        if ref._durable:
            raise TypeError(f"{needed_by} cannot take {ref!r}: {ref._einkorn_remedy}")
        raise TypeError(f"{needed_by} is for grains, and {ref!r} is an actor")
    return ref
