"""Takes this node's messages to the grains and actors of other nodes.

A `RemoteTarget` stands where the receiver's cell would, so every way of sending reaches other nodes
with no code of its own. If a grain turns out to be here after all, its message goes to its cell.
One that fails in its cell, as the store or the shard was lost, is taken back in the same way.
"""

import math
from collections.abc import Callable, Iterator

import trio

from einkorn._core.errors import EinkornError, MailboxFull, NotDelivered, ShardMoved, Unhosted
from einkorn.supervision import NEW, QUEUED, RUNNING, WAITING, Message, NodeRuntime, chain_of

from .._keys import Key
from ..activation._activation import Activation
from ..classes._ref import GrainRef
from ..transport import MAX_CALLS, Ask, new_ask
from ..transport.client import Answer, Call, RemoteRef, ToGrain
from ..transport.server import KEPT_PAST_DEADLINE, IncomingCall
from ._router import Router

_NO_FRAME_YET = Ask()


class RemoteTarget:
    """The `Target` of a grain or an actor that is not on this node."""

    local_cell = None

    def __init__(
        self,
        runtime: NodeRuntime,
        router: Router,
        ref: GrainRef | RemoteRef,
        moved: Callable[[Key], ShardMoved] | None = None,  # for a grain
    ) -> None:
        self.runtime = runtime
        self.spec = ref._spec
        self.ref = ref
        self._router = router
        self._moved = moved

    @property
    def subject(self) -> str:
        return self.ref._label()

    def has_room(self) -> bool:
        return self._router.waiting < MAX_CALLS

    def moved(self) -> ShardMoved:
        assert self._moved is not None
        return self._moved(self.ref._key)

    def admit(self, message: Message, *, force: bool = False) -> None:
        message.target = self
        is_incoming = isinstance(message, IncomingCall) and message.on_answer is not None
        if self._moved and (is_incoming or message.joins is not None):
            message.answer(None, self.moved())  # it is sent back, never passed on
        elif message.one_way and not message.awaited and not self.has_room():
            problem = f"{MAX_CALLS:,} messages are waiting to be sent to other nodes"
            message.answer(None, MailboxFull(f"{message.label} did not run: {problem}"))
        else:
            OutgoingCall(self, message, force).send(self._router)

    def admit_again(self, message: Message, error: BaseException) -> None:
        """Take an ask that has failed on this node with no effect, until the next roster."""
        message.note_answer(error)
        message.target = self
        OutgoingCall(self, message, forced=True).send_again(self._router, error)

    def withdraw(self, message: Message) -> None:
        message.away.withdraw()


class OutgoingCall(Call):
    """The call that carries one message, and answers it when it ends."""

    _transaction = b""
    _has_begun_here = False  # so its handler has had the message's arguments
    _was_lost_here = False  # with the store or the node's term, for which it may be to blame

    def __init__(self, target: RemoteTarget, message: Message, forced: bool) -> None:
        self._ref = ref = target.ref
        self._runtime = target.runtime
        self._message = message
        self._bound_to: int | None = None
        self._shard_epoch = 0
        self._forced = forced
        self._is_being_sent = False
        to = (
            ToGrain(ref._class.name, ref._key, ref._spec.defined_as)
            if isinstance(ref, GrainRef)
            else ref._origin
        )
        resendable = ref._durable and not message.one_way and message.handler.spec is not None
        Call.__init__(self, ref, _NO_FRAME_YET, to, resendable=resendable)

    @property
    def label(self) -> str:
        return self._message.label

    def send(self, router: Router) -> None:
        self._take_message(router)
        self._is_being_sent = True
        router.place(self)
        self._is_being_sent = False

    def send_again(self, router: Router, error: BaseException) -> None:
        message = self._message
        if message.stage == RUNNING and message.handler.spec is not None:
            self._has_begun_here, self._was_lost_here = True, not isinstance(error, ShardMoved)
        self._take_message(router)
        router.put_off(self, str(error))

    def _take_message(self, router: Router) -> None:
        message, runtime = self._message, self._runtime
        message.stage, message.away = QUEUED, self
        for hook in runtime.hooks.message_queued if runtime.hooks else ():
            hook(message)
        runtime.begin_work()
        # An ask's own deadline ends its call, but a tell's sender may not wait.
        self.arm(router, message.time_left(self._ref._options.timeout), timed=message.one_way)

    def withdraw(self) -> None:
        self.abandon()
        self._let_go()

    def _let_go(self) -> Message:
        message = self._message
        if self.timer is not None:
            self.disarm()
        message.away = None
        if message.one_way and not (message.has_deadline or self._is_being_sent):
            message.awaited = False  # nobody waits for it, so a failure must be logged
        self._runtime.end_work()
        return message

    @property
    def can_stay(self) -> bool:
        # Once it may have run it goes by the wire even to this node, where its id is looked up.
        return self._ref._durable and not (self.may_have_run or self._has_begun_here)

    def _is_here(self) -> bool:
        ref = self._ref
        return isinstance(ref, GrainRef) and ref._class.placement.is_here(ref._key)

    def stays_here(self) -> bool:
        ref = self._ref
        if self._is_being_sent:  # so its ref has only just found the receiver to be elsewhere
            return False
        if not (self._is_here() and self.can_stay):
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

    def aim(self, bound_to: int | None, shard_epoch: int) -> None:
        self._bound_to, self._shard_epoch = bound_to, shard_epoch

    def prepare(self) -> None:
        if self.frame is not _NO_FRAME_YET:
            super().aim(self._bound_to, self._shard_epoch)
        else:
            self.frame = self._first_frame()
            if self._was_lost_here or (self._message.asker and self._is_for_a_suspect()):
                self.may_have_run = self.resendable
        if self.may_have_run and self._message.asker is not None:
            self._implicate_askers()

    def _waiting_messages(self) -> Iterator[Message]:
        """Yield the messages of this node whose turns wait for the call."""
        message = self._message
        while message.asker is not None and message.asker.cell.turn is message.asker:
            yield (message := message.asker.message)

    def _is_for_a_suspect(self) -> bool:
        """Tell whether a resent call makes it, whose last attempt may have made the same."""
        return any(m.once and m.once.guard for m in self._waiting_messages())

    def _implicate_askers(self) -> None:
        ref = self._ref
        if not (isinstance(ref, GrainRef) and ref._class.placement.may_own(ref._key)):
            return
        window = ref._options.timeout + KEPT_PAST_DEADLINE
        for asker in self._waiting_messages():
            if isinstance(grain := asker.target, Activation) and isinstance(self.frame, Ask):
                call_id = asker.once and asker.once.call_id
                id = call_id.key if call_id else asker.message_id()
                ref._class.registry.suspects.implicate(grain, id, self.frame.id, window)

    def _first_frame(self) -> Ask:
        message, ref = self._message, self._ref
        handler, earlier, key = message.handler, message.follows, ref._options.idempotency_key
        # Otherwise not `message.sent`: for an actor, those are the sender's own objects.
        args, kwargs = (self._has_begun_here and message.sent) or (message.args, message.kwargs)
        arguments = handler.name_arguments(args, kwargs) if handler.spec else list(args)
        # In the order of the fields, as so many keywords would be slow.
        return new_ask((
            0, 0.0, False, math.inf,  # each attempt fills these in
            ref._class.name if isinstance(ref, GrainRef) else ref._spec.name,
            ref._key,
            self._bound_to,
            self._shard_epoch,
            None if isinstance(ref, GrainRef) else ref._origin,
            ref._spec.defined_as,
            handler.name,
            # A keyed message gets its own id from the key, wherever it runs.
            message.message_id() if key is None else self._runtime.new_id(),
            key,
            message.trace,
            message.packed_variables(),
            message.one_way,
            message.sender_name(),
            chain_of(message) if message.holds_up_a_turn else b"",
            earlier.stream if earlier else b"",
            trio.current_time() - earlier.told if earlier else 0.0,
            self._transaction,
            # Not before now, as encoding an actor's ref keeps that actor for good.
            self._runtime.codec.encode(arguments, "the message"),
        ))  # fmt: skip

    def _explain(self, error: EinkornError) -> EinkornError:
        lack = isinstance(error, Unhosted) and self._runtime.lacks(self._ref._spec)
        return Unhosted(f"{error}; here, {lack}") if lack else error

    def end(self, outcome: Answer | EinkornError) -> None:
        message = self._let_go()
        if isinstance(outcome, EinkornError):
            message.answer(None, self._explain(outcome))
            return
        message.forget_hooks()
        try:
            result = self.read(self._runtime.codec, outcome)
        except Exception as error:
            message.answer(None, error)
        else:
            message.answer(result, None)
