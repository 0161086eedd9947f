"""Durable sends. In a grain's turn they go in its outbox; elsewhere they commit by themselves."""

from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import EinkornError, NotDelivered, NotSendable, OutcomeUnknown, TooLarge
from einkorn._core.time import current_calendar
from einkorn.store import (
    AT_ONCE,
    CancelMail,
    Change,
    GrainAddress,
    MailKind,
    NewMail,
    StoredMail,
    StoredReply,
)
from einkorn.supervision import Failure, Handle, Message, Runtime, Schedule, Turn, in_transaction

from ..activation._idempotency import IdempotencyCheck, claim_key
from ..activation._naming import find_id
from ..activation._phases import Phase
from ..activation._transaction import CommitParticipant, size_of, transaction_of
from ._body import MailBody
from ._series import describe_series, first_match, own_series
from ._streams import Sender, handle_stream, sender_of

if TYPE_CHECKING:
    from .._class import GrainClass
    from .._ref import GrainRef
    from ..activation._activation import Activation


class Outbox(CommitParticipant):
    """What one turn, or one call from outside, sends."""

    def __init__(self, grain: "Activation | None") -> None:
        self.post: list[NewMail | CancelMail] = []
        self.claims: dict[tuple[GrainAddress, bytes], StoredReply] = {}
        self.teller: Sender | None = None  # if there is a tell among them
        self._grain = grain
        self._kinds: dict[GrainClass, None] = {}
        self._recalls: list[tuple[GrainClass, CancelMail]] = []
        self._far: list[
            tuple[GrainClass, NewMail | CancelMail]
        ] = []  # for the grains of other nodes

    def add(self, kind: "GrainClass", item: NewMail | CancelMail) -> None:
        if len(self.post) >= (limit := kind.runtime.codec.limits.max_items):
            raise TooLarge(f"one turn cannot send more than max_items={limit} messages")
        self.post.append(item)
        if not kind.placement.is_here(item.to.key):
            self._far.append((kind, item))
        if isinstance(item, CancelMail):
            self._recalls.append((kind, item))
        else:
            self._kinds[kind] = None

    def claims_otherwise(self, claim: StoredReply) -> bool:
        return self.claims.get((claim.of, claim.digest), claim).body != claim.body

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if failure is not None:
            self.post, self._kinds, self._recalls, self._far = [], {}, [], []
            return change
        grain = self._grain
        change = change or (Change() if grain is None else grain.new_change())
        change.sends = self.post
        if self.claims:
            change.replies = list(self.claims.values())
        if self._recalls:
            for kind, _ in self._recalls:
                kind.registry.scheduler.recalling.add(self)
            self._announce_recalls()  # now, as the next turn begins before this commit is over
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        for kind in self._kinds:  # after a failure too: the commit may have gone through
            kind.registry.scheduler.poke(kind)
            if not kind.hosted and not kind.placement.is_shared:
                kind.registry.scheduler.unhosted.notice(kind.name)
            if self.teller is not None:
                self.teller.note_told(kind.spec.first_name)
        for kind, item in self._far:
            kind.placement.announce(item)
        if self._recalls:
            for kind, _ in self._recalls:
                kind.registry.scheduler.recalling.discard(self)
            self._announce_recalls()  # again, for a page that was read in between

    def recalls(self, grain: "Activation", mail: StoredMail) -> bool:
        return any(_takes(r, mail) and _leads_to(r.to, grain) for _, r in self._recalls)

    def drop_if_to_the_erased(self) -> None:
        """Have the store drop the reminders and tasks so far that are for the grain itself."""
        for item in self.post:
            if isinstance(item, NewMail) and item.kind != "tell":
                item.unless_erased = True

    def pending_after(self, to: GrainAddress, rows: list[StoredMail]) -> list[StoredMail | NewMail]:
        """Return the reminders of a receiver that are pending once this is committed."""
        pending: list[StoredMail | NewMail] = list(rows)
        own = self._grain is not None and _leads_to(to, self._grain)
        for item in self.post:
            if item.to != to and not (own and self._grain and _leads_to(item.to, self._grain)):
                continue
            if isinstance(item, CancelMail):
                pending = [row for row in pending if not _takes(item, row)]
            elif item.kind == "reminder" and not (own and item.unless_erased):
                pending.append(item)
        return pending

    def _announce_recalls(self) -> None:
        """A needless one does no harm: what is still in the store is read or started again."""
        for kind, recall in self._recalls:
            receiver = kind.active.get(recall.to.key)
            if receiver is None and self._grain is not None and self._grain.kind is kind:
                receiver = self._grain  # the key may be an alias of its own
            if receiver is not None:
                receiver.recall(recall)


def _takes(recall: CancelMail, row: StoredMail | NewMail) -> bool:
    return recall.stream == row.stream and recall.uid in (None, row.uid)


def _leads_to(address: GrainAddress, grain: "Activation") -> bool:
    keys = (grain.key, grain.own_key, *grain.aliases)
    return address.type == grain.kind.name and address.key in keys


async def address_for_recall(ref: "GrainRef") -> GrainAddress:
    """Mail wakes a grain by its id, and so it may be running without knowing this name."""
    kind, key = ref._kind, ref._key
    grain = kind.active.get(key)
    if isinstance(key, str) and (grain is None or grain.phase is Phase.NEW):
        id = await kind.registry.backend.resolve(kind.name, key)
        return GrainAddress(kind.name, key if id is None else id)
    return GrainAddress(kind.name, grain.id if grain is not None and grain.name_stored else key)


def compose_letter(
    ref: "GrainRef",
    message: Message,
    sender: Turn | None,
    kind: MailKind,
    schedule: Schedule | None,
) -> tuple[NewMail, MailBody]:
    runtime, options, uid = ref._runtime, ref._options, message.message_id()
    arguments = runtime.codec.encode(message.arguments(), "the message")
    body = MailBody(
        message.handler.name, arguments, ref._key, message.sender_name(), current_calendar()
    )
    body.idempotency_key, body.trace = options.idempotency_key, message.trace
    body.propagated = message.packed_variables()
    body.from_grain = sender is not None and sender.cell.transactional
    if schedule is not None:
        body.name, (body.first, body.period) = options.reminder, schedule
    stream = b"" if kind == "tell" else handle_stream(uid, body.name)
    due = AT_ONCE if schedule is None else schedule.first
    return NewMail(
        GrainAddress(ref._kind.name, ref._key), stream, uid, kind, body.pack(), due
    ), body


async def send(
    ref: "GrainRef",
    message: Message,
    sender: Turn | None,
    kind: MailKind,
    schedule: Schedule | None,
    *,
    stream: bytes | None = None,
    receipt: StoredReply | None = None,
) -> str:
    """Post a message, and return its uid or that of the pending series that it repeats.

    A tell from another process comes with its `stream`, and with a `receipt` against resends.
    """
    if ref._kind.unadopted:
        await ref._kind.adopt()
    letter, body = compose_letter(ref, message, sender, kind, schedule)
    teller = None
    if kind == "tell" and stream is None:
        teller = sender_of(ref._runtime, sender)
        letter.stream = teller.stream
    elif kind == "tell" and stream is not None:
        letter.stream = stream
    claim = None if message.once is None else await claim_key(ref._kind, ref._key, message.once)
    replaced = None if body.name is None else await address_for_recall(ref)
    if body.period is not None:
        own = await _own_grain(ref, sender)
        if own is not None and replaced is None:
            letter.uid += f"~{describe_series(ref._runtime.codec, body).hex()}"
            letter.stream, replaced = handle_stream(letter.uid, None), letter.to
        if replaced is not None:
            kept = await _find_series(ref._kind, replaced, letter.stream, body, sender, own)
            if kept is not None:
                if receipt is not None:  # or a late copy of the call could undo a later cancel
                    await commit_alone(ref._runtime, Outbox(None), ref._options.timeout, receipt)
                return kept
    elif (
        message.once is not None
        and claim is None
        and await has_run(ref._kind, ref._key, message.once)
    ):
        return letter.uid  # stored, it might outwait the outcome by which it is known as a repeat
    if receipt is not None:
        await trio.lowlevel.checkpoint_if_cancelled()  # or a withdrawn one could follow a later one
    outbox = _outbox_for(ref, sender)
    if claim is not None and outbox.claims_otherwise(claim):
        raise message.once.reused()
    if replaced is not None:
        outbox.add(ref._kind, CancelMail(replaced, letter.stream, None))
    outbox.add(ref._kind, letter)
    outbox.teller = teller or outbox.teller
    if claim is not None:
        outbox.claims[claim.of, claim.digest] = claim
    if not in_transaction(sender):
        await commit_alone(ref._runtime, outbox, ref._options.timeout, receipt)
    return letter.uid


async def remind(
    ref: "GrainRef",
    message: Message,
    sender: Turn | None,
    schedule: Schedule,
    receipt: StoredReply | None = None,
) -> str:
    """Post a reminder. Callers that set one named series take turns, so that all get its handle."""
    name, under_way = ref._options.reminder, ref._kind.registry.scheduler.series_being_set
    if name is None or schedule.period is None or in_transaction(sender):
        return await send(ref, message, sender, "reminder", schedule, receipt=receipt)
    series = ref._kind.name, ref._key, name
    while series in under_way:
        await under_way[series].wait()
    under_way[series] = trio.Event()
    try:
        return await send(ref, message, sender, "reminder", schedule, receipt=receipt)
    finally:
        under_way.pop(series).set()


async def has_run(kind: "GrainClass", key: int | str, once: IdempotencyCheck) -> bool:
    id = key if isinstance(key, int) else (await find_id(kind, key))[0]
    stored = await kind.registry.backend.stored_reply(
        kind.name, id, once.digest, current_calendar()
    )
    return stored is not None


async def _own_grain(ref: "GrainRef", sender: Turn | None) -> "Activation | None":
    """Return the sender's grain, if the ref leads to it."""
    if sender is None or sender.cell.runtime is not ref._runtime or not sender.cell.transactional:
        return None
    grain = ref._existing_cell() or await ref._find_cell()
    return grain if grain is sender.cell else None


async def _find_series(
    kind: "GrainClass",
    to: GrainAddress,
    stream: bytes,
    body: MailBody,
    sender: Turn | None,
    own: "Activation | None",
) -> str | None:
    """Return the uid of the same series, if that will be pending once the sender has committed."""
    transaction = transaction_of(sender)
    if transaction is not None:
        await transaction.grain.committed()  # an earlier turn may have set or cancelled it
    id = to.key if own is None else own.id
    rows: list[StoredMail] = []
    is_erased = own is not None and transaction is not None and transaction.replacement is not None
    if isinstance(id, int) and not is_erased:
        if (ends := await kind.registry.backend.stream_ends(kind.name, id, stream)) is not None:
            rows = [ends[0]]
        elif own is not None and body.name is None:
            rows = await own_series(own)
    outbox: Outbox | None = None if transaction is None else transaction.outbox
    pending = rows if outbox is None else outbox.pending_after(to, rows)
    return first_match(kind.runtime.codec, body, pending)


async def recall(ref: "GrainRef", handle: Handle, sender: Turn | None) -> None:
    if ref._kind.unadopted:
        await ref._kind.adopt()
    address = await address_for_recall(ref)
    outbox = _outbox_for(ref, sender)
    stream = handle_stream(handle._uid, handle._name)
    outbox.add(ref._kind, CancelMail(address, stream, handle._uid))
    if not in_transaction(sender):
        await commit_alone(ref._runtime, outbox, ref._options.timeout)


def _outbox_for(ref: "GrainRef", sender: Turn | None) -> Outbox:
    if (transaction := transaction_of(sender)) is None:
        return Outbox(None)
    if ref._runtime is not transaction.grain.runtime:
        raise NotSendable(
            f"{ref!r} belongs to another system, so this turn cannot commit to its store, and "
            "nothing was sent: do it in a task, or use ek.lookup for a grain of this system"
        )
    if transaction.outbox is None:
        transaction.add_outbox(Outbox(transaction.grain))
    outbox: Outbox = transaction.outbox
    return outbox


async def commit_alone(
    runtime: Runtime, outbox: Outbox, timeout: float, receipt: StoredReply | None = None
) -> None:
    """With a receipt that is already stored, nothing is sent."""
    await _wait_for_room(runtime, timeout)  # first, as what has been amended must be settled
    change = outbox.prepare(None, None, None)
    assert change is not None
    if receipt is not None:
        if change.replies:  # apart, as a key that is claimed must not stop a new tell
            claims = Change(replies=change.replies)
            runtime.committer.submit(
                object(), claims, size_of(claims), CommitParticipant().after_commit
            )
        change.replies, change.once = [receipt], True
    await _commit(runtime, change, outbox, timeout)  # no second wait, which the claims could cause


async def commit_change(
    runtime: Runtime, change: Change, rider: CommitParticipant, timeout: float
) -> None:
    """A change that belongs to no grain's turn."""
    await _wait_for_room(runtime, timeout)
    await _commit(runtime, change, rider, timeout)


async def _commit(
    runtime: Runtime, change: Change, rider: CommitParticipant, timeout: float
) -> None:
    receipt = _Receipt(runtime, rider, timeout)
    runtime.committer.submit(receipt, change, size_of(change), receipt.settle)
    await receipt.wait()


async def _wait_for_room(runtime: Runtime, timeout: float) -> None:
    if runtime.committer.congested:
        with trio.move_on_after(timeout) as wait:
            await runtime.committer.wait_for_room()
        if wait.cancelled_caught:
            raise NotDelivered(f"nothing was sent: the store had no room within {timeout:g} s")
    runtime.check_readable()


class _Receipt:
    """Waits for one commit, with a deadline but with no cancel scope of its own."""

    def __init__(self, runtime: Runtime, rider: CommitParticipant, timeout: float) -> None:
        self._runtime, self._rider, self._timeout = runtime, rider, timeout
        self._over = trio.Event()
        self._error: EinkornError | None = None
        self._timer = runtime.clock.call_later(timeout, self._expire)

    def settle(self, failed: EinkornError | None) -> None:
        self._runtime.clock.cancel(self._timer)
        self._rider.after_commit(failed)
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
