"""Durable sends. In a grain's turn they go in its outbox; elsewhere they commit by themselves."""

import weakref
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.clock import current_calendar
from einkorn._core.errors import EinkornError, NotDelivered, NotSendable, OutcomeUnknown, TooLarge
from einkorn.store import AT_ONCE, Address, Change, Letter, Mail, MailKind, Outcome, Recall
from einkorn.supervision import VISITOR, Failure, Handle, Host, Schedule, Turn, in_transaction

from ._gate import Rider, size_of
from ._letters import Body, digest_of
from ._once import claim_key
from ._phases import Phase
from ._transaction import naming_change

if TYPE_CHECKING:
    from ._activation import Activation
    from ._kind import Kind
    from ._ref import GrainRef

_task_streams: "weakref.WeakKeyDictionary[object, bytes]" = weakref.WeakKeyDictionary()


class Outbox(Rider):
    """What one turn, or one call from outside, sends."""

    def __init__(self, grain: "Activation | None") -> None:
        self.post: list[Letter | Recall] = []
        self.claims: dict[tuple[Address, bytes], Outcome] = {}
        self._grain = grain
        self._kinds: dict[Kind, None] = {}
        self._recalls: list[tuple[Kind, Recall]] = []
        self._far: list[tuple[Kind, Letter | Recall]] = []  # for the grains of other nodes

    def add(self, kind: "Kind", item: Letter | Recall) -> None:
        if len(self.post) >= (limit := kind.host.codec.limits.max_items):
            raise TooLarge(f"one turn cannot send more than max_items={limit} messages")
        self.post.append(item)
        if not kind.takes(item.to.key):
            self._far.append((kind, item))
        if isinstance(item, Recall):
            self._recalls.append((kind, item))
        else:
            self._kinds[kind] = None

    def claims_otherwise(self, claim: Outcome) -> bool:
        return self.claims.get((claim.of, claim.digest), claim).body != claim.body

    def amend(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if failure is not None:
            self.post, self._kinds, self._recalls, self._far = [], {}, [], []
            return change
        grain = self._grain
        change = change or (Change() if grain is None else naming_change(grain))
        change.post = self.post
        if self.claims:
            change.outcomes = list(self.claims.values())
        if self._recalls:
            for kind, _ in self._recalls:
                kind.registry.postman.recalling.add(self)
            self._announce_recalls()  # now, as the next turn begins before this commit is over
        return change

    def settled(self, failed: EinkornError | None) -> None:
        for kind in self._kinds:  # after a failure too: the commit may have gone through
            kind.registry.postman.poke(kind)
        if self._far and (cluster := self._far[0][0].registry.cluster) is not None:
            cluster.announce(self._far)
        if self._recalls:
            for kind, _ in self._recalls:
                kind.registry.postman.recalling.discard(self)
            self._announce_recalls()  # again, for a page that was read in between

    def recalls(self, grain: "Activation", mail: Mail) -> bool:
        return any(
            recall.stream == mail.stream and recall.uid in (None, mail.uid)
            for _, recall in self._recalls
            if _leads_to(recall.to, grain)
        )

    def drop_reminders_and_tasks_of(self, grain: "Activation") -> None:
        self.post = [
            item
            for item in self.post
            if isinstance(item, Recall) or item.kind == "tell" or not _leads_to(item.to, grain)
        ]

    def _announce_recalls(self) -> None:
        """A needless one does no harm: what is still in the store is read or started again."""
        for kind, recall in self._recalls:
            receiver = kind.active.get(recall.to.key)
            if receiver is None and self._grain is not None and self._grain.kind is kind:
                receiver = self._grain  # the key may be an alias of its own
            if receiver is not None:
                receiver.recall(recall)


def _leads_to(address: Address, grain: "Activation") -> bool:
    keys = (grain.key, grain.own_key, *grain.aliases)
    return address.type == grain.kind.name and address.key in keys


async def address_for_recall(ref: "GrainRef") -> Address:
    """Mail wakes a grain by its id, and so it may be running without knowing this name."""
    kind, key = ref._kind, ref._key
    grain = kind.active.get(key)
    if isinstance(key, str) and (grain is None or grain.phase is Phase.NEW):
        id = await kind.registry.backend.resolve(kind.name, key)
        return Address(kind.name, key if id is None else id)
    return Address(kind.name, grain.id if grain is not None and grain.name_stored else key)


def stream_of(host: Host, sender: Turn | None) -> bytes:
    """Tells keep their order for each sender: a grain or an actor, else the calling task."""
    if sender is not None:
        cell = sender.cell
        origin = cell.spec.first_name if cell.transactional else cell.host.id
        return _cell_stream(origin, cell.identity[0])
    task = VISITOR.get() or trio.lowlevel.current_task()
    if task not in _task_streams:
        _task_streams[task] = digest_of("task", host.new_id())
    return _task_streams[task]


@lru_cache(maxsize=4096)
def _cell_stream(origin: str, id: int) -> bytes:
    return digest_of("cell", origin, str(id))


def _handle_stream(uid: str, name: str | None) -> bytes:
    return digest_of("uid", uid) if name is None else digest_of("name", name)


def compose_letter(
    ref: "GrainRef", message: Turn, sender: Turn | None, kind: MailKind, schedule: Schedule | None
) -> tuple[Letter, Body]:
    host, options, uid = ref._host, ref._options, message.message_id()
    arguments = host.codec.encode(message.arguments(), "the message")
    body = Body(
        message.handler.name, arguments, ref._key, message.sender_name(), current_calendar()
    )
    body.idempotency_key, body.trace = options.idempotency_key, message.trace
    if schedule is not None:
        body.name, (body.first, body.period) = options.reminder, schedule
    stream = stream_of(host, sender) if kind == "tell" else _handle_stream(uid, body.name)
    due = AT_ONCE if schedule is None else schedule.first
    return Letter(Address(ref._kind.name, ref._key), stream, uid, kind, body.pack(), due), body


async def send(
    ref: "GrainRef", message: Turn, sender: Turn | None, kind: MailKind, schedule: Schedule | None
) -> None:
    letter, body = compose_letter(ref, message, sender, kind, schedule)
    if ref._kind.unadopted:
        await ref._kind.adopt()
    claim = None if message.once is None else await claim_key(ref._kind, ref._key, message.once)
    replaced = None if body.name is None else await address_for_recall(ref)
    outbox = _outbox_for(ref, sender)
    if claim is not None and outbox.claims_otherwise(claim):
        raise message.once.reused()
    if replaced is not None:
        outbox.add(ref._kind, Recall(replaced, letter.stream, None))
    outbox.add(ref._kind, letter)
    if claim is not None:
        outbox.claims[claim.of, claim.digest] = claim
    if not in_transaction(sender):
        await commit_alone(ref._host, outbox, ref._options.timeout)


async def recall(ref: "GrainRef", handle: Handle, sender: Turn | None) -> None:
    if ref._kind.unadopted:
        await ref._kind.adopt()
    address = await address_for_recall(ref)
    outbox = _outbox_for(ref, sender)
    stream = _handle_stream(handle._uid, handle._name)
    outbox.add(ref._kind, Recall(address, stream, handle._uid))
    if not in_transaction(sender):
        await commit_alone(ref._host, outbox, ref._options.timeout)


def _outbox_for(ref: "GrainRef", sender: Turn | None) -> Outbox:
    if sender is None or not in_transaction(sender):
        return Outbox(None)
    if ref._host is not sender.cell.host:
        raise NotSendable(
            f"{ref!r} belongs to another system, so this turn cannot commit to its store, and "
            "nothing was sent: do it in a task, or use ek.lookup for a grain of this system"
        )
    if sender.outbox is None:
        sender.outbox = Outbox(sender.cell)  # type: ignore[arg-type]
        sender.riders = (sender.outbox, *sender.riders)
    outbox: Outbox = sender.outbox
    return outbox


async def commit_alone(
    host: Host, outbox: Outbox, timeout: float, receipt: Outcome | None = None
) -> None:
    """With a receipt that is already stored, nothing is sent."""
    await _wait_for_room(host, timeout)  # first, as what has been amended must be settled
    change = outbox.amend(None, None, None)
    assert change is not None
    if receipt is not None:
        if change.outcomes:  # apart, as a key that is claimed must not stop a new tell
            claims = Change(outcomes=change.outcomes)
            host.committer.submit(object(), claims, size_of(claims), Rider().settled)
        change.outcomes, change.once = [receipt], True
    await _commit(host, change, outbox, timeout)  # no second wait, which the claims could cause


async def commit_change(host: Host, change: Change, rider: Rider, timeout: float) -> None:
    """A change that belongs to no grain's turn."""
    await _wait_for_room(host, timeout)
    await _commit(host, change, rider, timeout)


async def _commit(host: Host, change: Change, rider: Rider, timeout: float) -> None:
    receipt = _Receipt(host, rider, timeout)
    host.committer.submit(receipt, change, size_of(change), receipt.settle)
    await receipt.wait()


async def _wait_for_room(host: Host, timeout: float) -> None:
    if host.committer.congested:
        with trio.move_on_after(timeout) as wait:
            await host.committer.wait_for_room()
        if wait.cancelled_caught:
            raise NotDelivered(f"nothing was sent: the store had no room within {timeout:g} s")
    host.check_readable()


class _Receipt:
    """Waits for one commit, with a deadline but with no cancel scope of its own."""

    def __init__(self, host: Host, rider: Rider, timeout: float) -> None:
        self._host, self._rider, self._timeout = host, rider, timeout
        self._over = trio.Event()
        self._error: EinkornError | None = None
        self._timer = host.clock.call_later(timeout, self._expire)

    def settle(self, failed: EinkornError | None) -> None:
        self._host.clock.cancel(self._timer)
        self._rider.settled(failed)
        self._error = failed
        self._over.set()

    def _expire(self) -> None:
        late = f"the store did not commit within {self._timeout:g} s"
        self._error = OutcomeUnknown(f"{late}; it may yet take effect")
        self._over.set()

    async def wait(self) -> None:
        await self._over.wait()
        if self._error is not None:
            raise self._error
