"""Sends durable mail. It is the one way to, from a turn, from outside or from the wire.

Every send makes a row, and puts it in an outbox: that of the sender's transaction if there is one,
and otherwise one that commits by itself. A send from the wire comes with a *receipt*, which commits
with it and makes a resend do nothing.

A `tell_every` that repeats a pending series keeps that series. A named series has its name's
stream, and one that a grain sets for itself has a stream made from its method, arguments and
period, so either is found with one read however many reminders there are.
"""

import sys
from collections.abc import Iterable
from contextlib import suppress

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError, NotSendable
from einkorn._core.time import current_calendar
from einkorn.store import CancelMail, GrainAddress, MailKind, NewMail, StoredMail, StoredReply
from einkorn.supervision import Handle, Message, Ref, Schedule, Turn, fingerprint_arguments

from .._keys import Key, digest_of
from ..activation._activation import Activation
from ..activation._idempotency import IdempotencyCheck, claim_key, claim_run, run_in_claim
from ..activation._lifecycle import Phase
from ..activation._table import ActivationTable
from ..activation._transaction import Transaction, transaction_of
from ._body import MailBody
from ._outbox import Outbox
from ._scheduler import MailScheduler
from ._signals import CANCEL, is_run, run_id, signal_to
from ._streams import Sender, handle_stream, sender_of

_SEARCHED_ROWS = 256
_SEARCHED_BYTES = 2**20


class MailSender:
    """Sends mail to the grains of one class. `sender` is the sending turn, if there is one."""

    def __init__(self, grain_class: ActivationTable, scheduler: MailScheduler) -> None:
        self._class = grain_class
        self._scheduler = scheduler
        self._runtime = grain_class.runtime
        self._backend = scheduler.backend
        self._series_being_set: dict[tuple[Key, str], trio.Event] = {}

    async def tell(
        self,
        key: Key,
        message: Message,
        sender: Turn | None,
        stream: bytes | None = None,
        receipt: StoredReply | None = None,
    ) -> None:
        """Send a tell behind its sender's earlier ones. Another process names its own stream."""
        if self._class.unadopted:
            await self._class.adopt()
        teller = None
        if stream is None:
            stream = (teller := sender_of(self._runtime, sender)).stream
        mail = self._row(message, "tell", stream, self._body(key, message, sender))
        await self._add_to_outbox(mail, message, sender, teller=teller, receipt=receipt)

    async def start_task(self, key: Key, message: Message, sender: Turn) -> None:
        await self._class.adopt()
        once = None
        if message.handler.name in self._class.spec.workflows:
            message.id, once, message.once = run_id(message.message_id()), message.once, None
        stream = handle_stream(message.message_id(), None)
        mail = self._row(message, "task", stream, self._body(key, message, sender))
        if once is None:
            await self._add_to_outbox(mail, message, sender)
        else:
            message.id = await self._start_run_once(mail, message, sender, once)

    async def _start_run_once(
        self, mail: NewMail, message: Message, sender: Turn, once: IdempotencyCheck
    ) -> str:
        """Start a workflow with an idempotency key, and return the id of the first with that."""
        grain = sender.cell
        assert isinstance(grain, Activation)
        await grain.committed()
        if isinstance(claim := await claim_run(grain, once, mail.uid), str):
            return claim
        if (transaction := transaction_of(sender)) is None:
            await self._add_to_outbox(mail, message, sender, receipt=claim)
            return first if isinstance(first := await claim_run(grain, once, ""), str) else mail.uid
        for part in transaction.parts():
            if part.outbox is not None and (earlier := part.outbox.claim_like(claim)):
                return run_in_claim(once, earlier.body)
        await self._add_to_outbox(mail, message, sender)
        transaction.outbox.add_claim(claim)
        return mail.uid

    async def remind(
        self,
        key: Key,
        message: Message,
        sender: Turn | None,
        schedule: Schedule,
        receipt: StoredReply | None = None,
    ) -> str:
        """Set a reminder, and return its uid or that of the pending series that it repeats."""
        await self._class.adopt()
        body, name = self._body(key, message, sender), _ref_of(message)._options.reminder
        body.name, (body.first, body.period) = name, schedule
        mail = self._row(message, "reminder", handle_stream(message.message_id(), name), body)
        mail.due = schedule.first
        if schedule.period is None:
            replaces = None if name is None else await self._address_to_cancel(key)
            await self._add_to_outbox(mail, message, sender, replaces=replaces, receipt=receipt)
            return mail.uid
        if name is None or transaction_of(sender) is not None:
            return await self._set_series(mail, body, message, sender, receipt)
        while (key, name) in self._series_being_set:  # they take turns, so all get one handle
            await self._series_being_set[key, name].wait()
        self._series_being_set[key, name] = trio.Event()
        try:
            return await self._set_series(mail, body, message, sender, receipt)
        finally:
            self._series_being_set.pop((key, name)).set()

    async def cancel(self, ref: Ref, key: Key, handle: Handle, sender: Turn | None) -> None:
        """Cancel a reminder or a task."""
        await self._class.adopt()
        to, transaction = await self._address_to_cancel(key), transaction_of(sender)
        stream, outbox = handle_stream(handle._uid, handle._name), self._outbox_of(transaction, ref)
        if is_run(handle._uid):  # its row stays, as it has to clean up
            outbox.add(self._class, [signal_to(*to, handle._uid, CANCEL)])
        else:
            outbox.add(self._class, [CancelMail(to, stream, handle._uid)])
        if transaction is None:
            await outbox.commit_alone(self._runtime, ref._options.timeout, None)

    def _body(self, key: Key, message: Message, sender: Turn | None) -> MailBody:
        arguments = self._runtime.codec.encode(message.arguments(), "the message")
        method = message.handler.name
        body = MailBody(method, arguments, key, message.sender_name(), current_calendar())
        body.trace, body.propagated = message.trace, message.packed_variables()
        body.from_grain = sender is not None and sender.cell.transactional
        if message.once is not None:
            body.idempotency_key = message.once.key
        return body

    def _row(self, message: Message, kind: MailKind, stream: bytes, body: MailBody) -> NewMail:
        if kind != "task" and (name := message.handler.name) in self._class.spec.workflows:
            raise TypeError(
                f"{self._class.name}.{name} is a workflow, so it cannot be a {kind}: send that to "
                f"a method that does `await ek.start_task(self.{name}, ...)`"
            )
        to = GrainAddress(self._class.name, body.key)
        return NewMail(to, stream, message.message_id(), kind, body.pack())

    async def _add_to_outbox(
        self,
        mail: NewMail,
        message: Message,
        sender: Turn | None,
        *,
        teller: Sender | None = None,
        replaces: GrainAddress | None = None,
        receipt: StoredReply | None = None,
        is_series: bool = False,
    ) -> None:
        """Put a row in its outbox. `replaces` is a receiver whose rows in that stream must go."""
        ref, once, claim = _ref_of(message), message.once, None
        if once is not None:
            claim = await claim_key(self._class, mail.to.key, once)
            if claim is None and not is_series and await self._has_run(mail.to.key, once):
                return  # stored, it might outwait the reply by which it is known as a repeat
        if receipt is not None:
            await trio.lowlevel.checkpoint_if_cancelled()  # or a withdrawn one follows a later one
        transaction = transaction_of(sender)
        outbox = self._outbox_of(transaction, ref)
        if claim is not None and outbox.claims_otherwise(claim):
            raise once.reused()
        cancels = [] if replaces is None else [CancelMail(replaces, mail.stream, None)]
        outbox.add(self._class, [*cancels, mail], teller)
        if claim is not None:
            outbox.add_claim(claim)
        if transaction is None:
            if sender is not None and isinstance(sender.cell, Activation) and sender.cell.logs:
                sender.cell.logs.flush()  # so that the receiver finds a task's entries
            await outbox.commit_alone(self._runtime, ref._options.timeout, receipt)

    def _outbox_of(self, transaction: Transaction | None, to: Ref) -> Outbox:
        if transaction is None:
            return Outbox(self._scheduler, None)
        if transaction.grain.runtime is not self._runtime:
            raise NotSendable(
                f"{to!r} belongs to another system, so this turn cannot commit to its store, and "
                "nothing was sent: do it in a task, or use ek.lookup for a grain of this system"
            )
        if transaction.outbox is None:
            transaction.add_outbox(Outbox(self._scheduler, transaction.grain))
        outbox: Outbox = transaction.outbox
        return outbox

    async def _has_run(self, key: Key, once: IdempotencyCheck) -> bool:
        id = key if isinstance(key, int) else (await self._class.find_id(key))[0]
        name, now = self._class.name, current_calendar()
        return await self._backend.stored_reply(name, id, once.digest, now) is not None

    async def _address_to_cancel(self, key: Key) -> GrainAddress:
        """Give the id if it is known, as a grain that mail woke may not know this name."""
        name, grain = self._class.name, self._class.find(key)
        if isinstance(key, str) and (grain is None or grain.phase is Phase.NEW):
            id = await self._backend.resolve(name, key)
            return GrainAddress(name, key if id is None else id)
        return GrainAddress(name, grain.id if grain is not None and grain.name_stored else key)

    # Series.

    async def _set_series(
        self,
        mail: NewMail,
        body: MailBody,
        message: Message,
        sender: Turn | None,
        receipt: StoredReply | None,
    ) -> str:
        ref, codec, key = _ref_of(message), self._runtime.codec, mail.to.key
        replaces = None if body.name is None else await self._address_to_cancel(key)
        own = await _own_grain(ref, sender)
        if own is not None and replaces is None:
            mail.uid += f"~{_describe_series(codec, body).hex()}"
            mail.stream, replaces = handle_stream(mail.uid, None), mail.to
        rows = [] if replaces is None else await self._pending(replaces, mail, body, sender, own)
        if (kept := _first_match(codec, body, rows)) is None:
            await self._add_to_outbox(
                mail, message, sender, replaces=replaces, receipt=receipt, is_series=True
            )
            return mail.uid
        if message.once is not None:
            await claim_key(self._class, key, message.once)  # raises if the key is misused
        if receipt is not None:  # or a late copy of the call could undo a later cancel
            outbox = Outbox(self._scheduler, None)
            await outbox.commit_alone(self._runtime, ref._options.timeout, receipt)
        return kept

    async def _pending(
        self,
        to: GrainAddress,
        mail: NewMail,
        body: MailBody,
        sender: Turn | None,
        own: Activation | None,
    ) -> Iterable[StoredMail | NewMail]:
        """Return the rows that may be the same series, once the sender has committed."""
        if (transaction := transaction_of(sender)) is not None:
            await transaction.grain.committed()  # an earlier turn may have set or cancelled it
        id = to.key if own is None else own.id
        rows: list[StoredMail] = []
        parts = () if transaction is None else transaction.parts()
        receiver = own or self._class.find(to.key)
        erasures = [n for n, one in enumerate(parts) if one.grain is receiver and one.replacement]
        if erasures:
            parts = parts[erasures[-1] :]
        elif isinstance(id, int):
            if ends := await self._backend.stream_ends(to.type, id, mail.stream):
                rows = [ends[0]]
            elif own is not None and body.name is None:
                rows = await self._own_series(own)
        pending: Iterable[StoredMail | NewMail] = rows
        for outbox in (one.outbox for one in parts if one.outbox is not None):
            pending = outbox.pending_after(to, pending)
        return pending

    async def _own_series(self, grain: Activation) -> list[StoredMail]:
        """Return the grain's next reminders that it set for itself.

        Among them is any series that its stream does not find: one that store format 1 holds, or
        one with an argument whose class has gained a field since.
        """
        rows = await self._backend.due_mail(
            self._class.name, grain.id, sys.float_info.max, _SEARCHED_ROWS, _SEARCHED_BYTES
        )
        names = grain.spec.name, *grain.spec.former_names
        own = {grain.subject, *(f"{name}/{grain.identity[1]}" for name in names)}
        return [row for row in rows if row.kind == "reminder" and _sender_of(row) in own]


def _ref_of(message: Message) -> Ref:
    assert message.ref is not None
    return message.ref


async def _own_grain(ref: Ref, sender: Turn | None) -> Activation | None:
    """Return the sender's grain, if the ref leads to it."""
    grain = None if sender is None else sender.cell
    if not isinstance(grain, Activation) or grain.runtime is not ref._runtime:
        return None
    return grain if (ref._existing_cell() or await ref._find_cell()) is grain else None


def _describe_series(codec: Codec, body: MailBody) -> bytes:
    """Return a digest that is the same for two series just if the second repeats the first."""
    arguments = fingerprint_arguments(codec, codec.decode(body.arguments))
    parts = body.method, arguments.hex(), repr(body.period), body.name or ""
    return digest_of(*parts, body.idempotency_key or "")


def _first_match(
    codec: Codec, wanted: MailBody, rows: Iterable[StoredMail | NewMail]
) -> str | None:
    """Return the uid of the first row that is the wanted series."""
    for row in rows:
        with suppress(EinkornError):  # one that cannot be read is not the same
            body = MailBody.unpack(row.body)
            alike = body.period == wanted.period and body.method == wanted.method
            if alike and _describe_series(codec, body) == _describe_series(codec, wanted):
                return row.uid
    return None


def _sender_of(row: StoredMail) -> str | None:
    with suppress(EinkornError):
        return MailBody.unpack(row.body).sender
    return None
