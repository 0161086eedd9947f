"""A message of this node's, on its way to a grain or an actor on another.

An envoy stands where the receiver's cell would, so every way of sending reaches other nodes with
no code of its own. If the grain turns out to be here after all, the message goes to its real cell.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import trio

from einkorn._core.errors import EinkornError, MailboxFull, NotDelivered, ShardMoved, Unhosted
from einkorn.supervision import (
    NEW,
    QUEUED,
    WAITING,
    Message,
    NodeRuntime,
    Ref,
    chain_of,
)

from .._keys import Key
from .._ref import GrainRef
from ..transport import MAX_CALLS, Ask, aimed
from ..transport.client import Answer, Call, ToGrain
from ..transport.server import IncomingCall
from ._router import Router

if TYPE_CHECKING:
    from ._actors import FarActorRef


class Envoy(Call):
    local_cell = None

    def __init__(
        self, router: Router, ref: Ref, moved: Callable[[Key], ShardMoved] | None = None
    ) -> None:
        assert isinstance(ref._runtime, NodeRuntime)
        self.runtime = ref._runtime
        self.spec = ref._spec
        self._router = router
        self._moved = moved
        self._ref = ref
        self._key: Key | None = None
        self._shard_epoch = 0
        self._ask: Ask | None = None

    @property
    def subject(self) -> str:
        return self._ref._label()

    @property
    def label(self) -> str:  # type: ignore[override]
        return self._message.label

    def has_room(self) -> bool:
        return self._router.waiting < MAX_CALLS

    def admit(self, message: Message, *, force: bool = False) -> None:
        ref, self._message, self._forced = self._ref, message, force
        message.target = self
        if isinstance(ref, GrainRef):
            if isinstance(message, IncomingCall) and message.on_answer is not None:
                message.answer(None, self._moved and self._moved(ref._key))
                return
            self.to = ToGrain(ref._kind.name, ref._key, ref._spec.defined_as)
        else:
            self.to = cast("FarActorRef", ref)._origin
        if message.one_way and not message.awaited and not self.has_room():
            problem = f"{MAX_CALLS:,} messages are waiting to be sent to other nodes"
            message.answer(None, MailboxFull(f"{self.label} did not run: {problem}"))
            return
        self.resendable = ref._durable and not message.one_way and message.handler.spec is not None
        message.stage, message.away = QUEUED, self
        for hook in self.runtime.hooks.message_queued if self.runtime.hooks else ():
            hook(message)
        self.runtime.begin_work()
        self._admitting = True
        self.start(self._router, message.time_left(ref._options.timeout))
        self._admitting = False

    def withdraw(self, message: Message) -> None:
        self.abandon()
        self._let_go()

    def _let_go(self) -> Message:
        message = self._message
        self.disarm()
        message.away = None
        if message.one_way and not (message.has_deadline or self._admitting):
            message.awaited = False  # nobody waits for it, so a failure must be logged
        self.runtime.end_work()
        return message

    # The journey.

    @property
    def can_stay(self) -> bool:
        """Once in doubt it goes by the wire even to this node, where its id is looked up."""
        return self._ref._durable and not self.may_have_run

    def stays_here(self) -> bool:
        ref = self._ref
        if not (self.can_stay and isinstance(ref, GrainRef)):
            return False
        if not ref._kind.placement.is_here(ref._key):
            return False
        if self._message.expired:
            self.give_up(NotDelivered, f"it did not begin within {self.timeout:g} s")
            return True
        message = self._let_go()
        message.stage = NEW
        try:
            ref._target().admit(message, force=self._forced)
        except EinkornError as error:
            message.answer(None, error)
        if message.stage == WAITING and not message.has_deadline:
            message.expire_after(max(0.0, self.deadline - trio.current_time()))
        return True

    def aim(self, key: Key, shard_epoch: int) -> None:
        self._key, self._shard_epoch = key, shard_epoch

    def prepare(self) -> None:
        """Only now, as encoding an actor's ref keeps that actor for good."""
        ask = self._ask = self._ask or self._describe()
        self.frame = ask if self._key is None else aimed(ask, self._key, self._shard_epoch)

    def _describe(self) -> Ask:
        message, ref = self._message, self._ref
        handler, args, earlier = message.handler, message.args, message.follows
        # Not `message.arguments()`: for an actor, those are the sender's own objects.
        arguments = handler.name_arguments(args, message.kwargs) if handler.spec else list(args)
        name, origin, key = (
            (ref._kind.name, None, ref._key)
            if isinstance(ref, GrainRef)
            else cast("FarActorRef", ref)._address()
        )
        return Ask(
            type=name,
            key=key,
            origin=origin,
            defined_as=ref._spec.defined_as,
            method=handler.name,
            id=message.message_id() if message.once is None else "",  # a key gives it one, anywhere
            idempotency_key=ref._options.idempotency_key,
            trace=message.trace,
            propagated=message.packed_variables(),
            one_way=message.one_way,
            sender=message.sender_name(),
            chain=chain_of(message),
            stream=earlier.stream if earlier else b"",
            told=trio.current_time() - earlier.told if earlier else 0.0,
            value=self.runtime.codec.encode(arguments, "the message"),
        )

    def end(self, outcome: Answer | EinkornError) -> None:
        message = self._let_go()
        lack = self.runtime.lacks(self.spec) if isinstance(self.runtime, NodeRuntime) else None
        if isinstance(outcome, Unhosted) and lack is not None:
            outcome = Unhosted(f"{outcome}; here, {lack}")
        if isinstance(outcome, EinkornError):
            message.answer(None, outcome)
            return
        message.forget_hooks()
        try:
            result = self.read(self.runtime.codec, outcome)
        except Exception as error:
            message.answer(None, error)
        else:
            message.answer(result, None)
