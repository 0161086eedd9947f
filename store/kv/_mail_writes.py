"""What the mail and the stored replies of a commit's changes do to a map."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

from .._backend import Backlog
from .._change import (
    AT_ONCE,
    MAIL_PER_SWEEP,
    CancelMail,
    Change,
    GrainAddress,
    NewMail,
    Parked,
    StoredMail,
)
from .._names import U64_END, id_for_name
from . import _mail_layout as layout
from ._classes import Classes
from ._grains import GrainWrites
from ._mail_layout import PARKED, PARKED_AT, RECEIVER_END, ROW, STREAM_END, MailCounters
from ._map import Damage, OrderedMap
from ._remains import dead_below, mark, sweep_slots
from ._replies import Replies
from ._streams import Streams


class MailWrites:
    """Writes the mail of one commit: `check` and then `apply` each change, and `finish`."""

    def __init__(
        self, map: OrderedMap, classes: Classes, grains: GrainWrites, host_epoch: int | None
    ) -> None:
        self._map = map
        self._classes = classes
        self._grains = grains
        self._counters = MailCounters.read(map)
        self._old_counters = self._counters.body()
        self._epoch = host_epoch or self._counters.epoch
        self._streams = Streams(map, self._counters)
        self._replies = Replies(map)
        self._named: dict[GrainAddress, bytes] = {}

    def is_repeat(self, change: Change) -> bool:
        """Say whether one of the change's replies is stored already."""
        for reply in change.replies:
            type, key = reply.of
            if (at := self._find(reply.of)) is None and isinstance(key, str):
                at = self._find(GrainAddress(type, id_for_name(key)))
            if at and self._replies.is_stored(at, reply):
                return True
        return False

    def check(self, change: Change) -> None:
        """Raise the `Damage` that `apply` would meet, and write nothing."""
        for item in change.sends:
            self._check_address(item.to)
        for reply in change.replies:
            self._check_address(reply.of)
        for sequence in change.retry:
            self._map.get(_parked_key(sequence))

    def apply(self, change: Change) -> None:
        if change.erase and (receiver := self._find(GrainAddress(change.type, change.id))):
            gets_state = change.version is not None or bool(change.slots)
            self._remove(receiver, self._counters.next_sequence.to_bytes(8), wholly=gets_state)
            if change.unbind is not None:
                self._named.clear()
                for key in list(self._map.keys(ROW + receiver)):
                    self._streams.remove(key)
        if change.sweep and (receiver := self._find(GrainAddress(*change.sweep))):
            self.sweep(receiver, wholly=False)
        for mail in change.consume:
            if (number := self._classes.number(mail.type)) is not None:
                self._streams.remove(layout.row_key(number, mail))
        for parked in change.park:
            self._park(parked)
        for mail in change.rewrite:
            if found := self._renewed(mail):
                self._streams.replace(*found)
        for item in change.sends:
            if isinstance(item, NewMail):
                self._send(item, change)
            else:
                self._cancel(item)
        for sequence in change.retry:
            self._retry(_parked_key(sequence))
        for sequence in change.drop:
            self._drop(_parked_key(sequence))
        for reply in change.replies:
            self._replies.put(self._find(reply.of) or self._add(reply.of), reply)

    def finish(self) -> Backlog:
        self._streams.settle()
        self._replies.finish()
        if (counters := self._counters.body()) != self._old_counters:
            self._map.put(layout.COUNTERS_KEY, counters)
        return self._counters.backlog()

    def _find(self, address: GrainAddress) -> bytes | None:
        """Look up the receiver at an address, if its class and its name are stored."""
        type, key = address
        if (number := self._classes.number(type)) is None:
            return None
        if isinstance(key, int):
            return number + key.to_bytes(8)
        if address not in self._named and (id := self._grains.resolve(type, key)) is not None:
            self._named[address] = number + id.to_bytes(8)
        return self._named.get(address)

    def _add(self, address: GrainAddress) -> bytes:
        """Store the class and the name of a receiver that was not found, and return it."""
        type, key = address
        if isinstance(key, str):
            name, key = key, self._grains.free_id(type, key)
            self._grains.bind(type, name, key)
        return self._classes.add(type) + key.to_bytes(8)

    def _check_address(self, address: GrainAddress) -> None:
        type, key = address
        if isinstance(key, int):
            self._classes.number(type)
        elif self._find(address) is None:
            self._grains.free_id(type, key)

    def _row(self, mail: NewMail | StoredMail, failures: int = 0, deaths: int = 0) -> bytes:
        self._counters.epoch = self._epoch
        return layout.row_body(mail, self._epoch, failures, deaths)

    def _send(self, mail: NewMail, change: Change) -> None:
        row, receiver = self._row(mail), self._find(mail.to) or self._add(mail.to)
        is_at_risk = change.erase and mail.unless_erased
        if not (is_at_risk and receiver == self._find(GrainAddress(change.type, change.id))):
            self._streams.append(ROW + receiver + mail.stream, mail.kind, row)

    def _cancel(self, cancel: CancelMail) -> None:
        if (receiver := self._find(cancel.to)) is None:
            return
        stream, after = ROW + receiver + cancel.stream, b""
        while (key := next(self._map.keys(stream, after), None)) is not None:
            if cancel.uid is None or ((mail := self._stored(key)) and mail.uid == cancel.uid):
                self._streams.remove(key)
            after = key[STREAM_END:] + b"\0"

    def _stored(self, key: bytes) -> StoredMail | None:
        """Read a row, unless it is gone or damaged."""
        with suppress(Damage):
            if (row := self._map.get(key)) is not None:
                return layout.parse_row("", key, row, 0)
        return None

    def _renewed(self, mail: StoredMail) -> tuple[bytes, bytes] | None:
        """Make the key and the new body of a row, unless it is gone."""
        number = self._classes.number(mail.type)
        if number is None or self._map.first(key := layout.row_key(number, mail)) is None:
            return None
        kept = self._stored(key) or mail
        kept.due, kept.body = mail.due, mail.body
        return key, self._row(kept, mail.failures, mail.deaths)

    def _park(self, parked: Parked) -> None:
        # Among remains, a live row would pass for dead once it is parked, and a dead one for live.
        if receiver := self._find(GrainAddress(parked.mail.type, parked.mail.id)):
            self.sweep(receiver, wholly=True)
        if found := self._renewed(parked.mail):
            self._streams.remove(found[0])
            put_parked(self._map, *found, parked.reason)
            self._counters.parked += 1

    def _retry(self, key: bytes) -> None:
        if (body := self._map.get(key)) is not None:
            old_key = layout.parked_row_key(key, body)
            if key[1:] < dead_below(self._map, old_key[1:RECEIVER_END]):
                return
            mail = replace(layout.parse_parked("", key, body, 0).mail, due=AT_ONCE)
            self._unpark(layout.parked_at_key(old_key))
            stream = layout.retry_stream(mail.sequence) if mail.kind == "reminder" else mail.stream
            self._streams.append(old_key[:RECEIVER_END] + stream, mail.kind, self._row(mail))

    def _drop(self, key: bytes) -> None:
        try:
            body = self._map.get(key)
            entry = body and layout.parked_at_key(layout.parked_row_key(key, body))
        except Damage:  # the record no longer tells its receiver, so search for it
            entry = next((at for at in self._map.keys(PARKED_AT) if at.endswith(key[1:])), None)
        if entry:
            self._unpark(entry)

    def _unpark(self, entry: bytes) -> None:
        self._map.pop(entry)
        if self._map.pop(PARKED + entry[-8:]) is not None:
            self._counters.parked -= 1

    def sweep(self, receiver: bytes, *, wholly: bool) -> None:
        """Remove a batch of a grain's remains, or all, if it has any."""
        if below := dead_below(self._map, receiver):
            self._remove(receiver, below, wholly=wholly)

    def _remove(self, receiver: bytes, below: bytes, *, wholly: bool) -> None:
        """Remove a grain's slots, and its own mail below that sequence. Mark what is left."""
        indexes = layout.REMINDERS, layout.TASKS, PARKED_AT
        listed = (entry for index in indexes for entry in self._map.keys(index + receiver))
        dead = (entry for entry in listed if entry[-8:] < below)
        batch = list(islice(dead, None if wholly else MAIL_PER_SWEEP))
        for entry in batch:
            if entry.startswith(PARKED_AT):
                self._unpark(entry)
            else:
                self._streams.remove(ROW + entry[len(layout.REMINDERS) :])
                self._map.pop(entry)  # damage may have hidden its row
        has_more_mail = len(batch) == MAIL_PER_SWEEP and not wholly
        if sweep_slots(self._map, receiver, wholly=wholly) or has_more_mail:
            mark(self._map, receiver, below)


def put_parked(map: OrderedMap, row_key: bytes, row: bytes, reason: bytes) -> None:
    """Put parked mail and its entry, and leave the counters to the caller."""
    map.put(PARKED + row_key[STREAM_END:], layout.parked_body(row_key, row, reason))
    map.put(layout.parked_at_key(row_key), b"")


def _parked_key(sequence: int) -> bytes:
    """Make the key of parked mail. A number that cannot be a sequence becomes 0, which none has."""
    return PARKED + (sequence if 0 < sequence < U64_END else 0).to_bytes(8)
