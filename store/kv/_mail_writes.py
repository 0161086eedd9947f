"""What the mail fields of a commit's changes do to a shelf."""

from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from .._backend import U64_END, Change
from .._change import (
    AT_ONCE,
    Backlog,
    CancelMail,
    GrainAddress,
    NewMail,
    Parked,
    StoredMail,
    retry_stream,
)
from .._names import id_for_name, next_id_in_shard
from . import _mail_layout as layout
from ._mail_layout import PARKED, PARKED_AT, RECEIVER_END, ROW, STREAM_END, MailCounters
from ._map import Damage, Shelf
from ._replies import Outcomes
from ._streams import Streams


class Directory(Protocol):
    """The classes and names of the store, as the commit has left them so far."""

    def number(self, type: str) -> bytes | None: ...

    def add_class(self, type: str) -> bytes:
        """Its number, which is given now if it has none."""

    def id_of(self, type: str, name: str) -> int | None: ...

    def name_of(self, type: str, id: int) -> str | None: ...

    def add_name(self, type: str, name: str, id: int) -> None: ...


def touches_mail(change: Change) -> bool:
    return bool(
        change.sends
        or change.consume
        or change.replies
        or change.erase
        or change.rewrite
        or change.park
        or change.retry
        or change.drop
    )


class MailWrites:
    """For each change `admits`, then `apply`; and `finish` at the end of the commit."""

    def __init__(self, shelf: Shelf, directory: Directory, opening: int | None) -> None:
        self._shelf = shelf
        self._directory = directory
        self._counters = MailCounters.read(shelf)
        self._old_counters = replace(self._counters)
        self._opening = opening or self._counters.opening
        self._streams = Streams(shelf, self._counters)
        self._outcomes = Outcomes(shelf)
        self._receivers: dict[GrainAddress, bytes] = {}

    def admits(self, change: Change) -> bool:
        """False for a repeat. Writes nothing, and raises the `Damage` that `apply` would meet."""
        for outcome in change.replies:
            receiver = self._look_up(outcome.of)
            if change.once and receiver and self._outcomes.is_stored(receiver, outcome):
                return False
        for item in change.sends:
            self._look_up(item.to)
        for sequence in change.retry:
            self._shelf.get(_parked_key(sequence))
        return True

    def apply(self, change: Change) -> None:
        if change.erase:
            self._erase(GrainAddress(change.type, change.id))
        for mail in change.consume:
            if key := self._key(mail):
                self._streams.remove(key)
        for parked in change.park:
            self._park(parked)
        for mail in change.rewrite:
            self._rewrite(mail)
        for item in change.sends:
            if isinstance(item, NewMail):
                self._post(item, change)
            else:
                self._recall(item)
        for sequence in change.retry:
            self._retry(_parked_key(sequence))
        for sequence in change.drop:
            self._drop(_parked_key(sequence))
        for outcome in change.replies:
            self._outcomes.put(self._settle_on(outcome.of), outcome)

    def finish(self) -> Backlog:
        self._streams.settle()
        self._outcomes.drop_expired()
        if self._counters != self._old_counters:
            self._shelf.put(layout.COUNTERS_KEY, self._counters.body())
        return Backlog(self._counters.tells, self._counters.parked)

    def _find(self, address: GrainAddress) -> bytes | None:
        if (receiver := self._receivers.get(address)) is not None:
            return receiver
        type, key = address
        number = self._directory.number(type)
        id = self._directory.id_of(type, key) if isinstance(key, str) else key
        if number is None or id is None:
            return None
        receiver = self._receivers[address] = number + id.to_bytes(8)
        return receiver

    def _look_up(self, address: GrainAddress) -> bytes | None:
        """Like `_find`, but also reads all that binding the name would."""
        receiver = self._find(address)
        if receiver is None and isinstance(address.key, str):
            self._free_id(address.type, address.key)
        return receiver

    def _settle_on(self, address: GrainAddress) -> bytes:
        """The receiver, whose class and name are stored now if they are new."""
        if (receiver := self._find(address)) is not None:
            return receiver
        type, key = address
        if isinstance(key, str):
            name, key = key, self._free_id(type, key)
            self._directory.add_name(type, name, key)
        return self._directory.add_class(type) + key.to_bytes(8)

    def _free_id(self, type: str, name: str) -> int:
        id = id_for_name(name)
        while self._directory.name_of(type, id) is not None:
            id = next_id_in_shard(id)
        return id

    def _key(self, mail: StoredMail) -> bytes | None:
        number = self._directory.number(mail.type)
        return number and layout.row_key(number, mail)

    def _row(self, mail: NewMail | StoredMail, failures: int = 0, deaths: int = 0) -> bytes:
        self._counters.opening = self._opening
        return layout.row_body(mail, self._opening, failures, deaths)

    def _post(self, letter: NewMail, change: Change) -> None:
        row, receiver = self._row(letter), self._settle_on(letter.to)
        is_at_risk = change.erase and letter.unless_erased
        if not (is_at_risk and receiver == self._find(GrainAddress(change.type, change.id))):
            self._streams.append(ROW + receiver + letter.stream, letter.kind, row)

    def _recall(self, recall: CancelMail) -> None:
        if (receiver := self._find(recall.to)) is None:
            return
        stream, after = ROW + receiver + recall.stream, b""
        while (key := next(self._shelf.keys(stream, after), None)) is not None:
            if recall.uid is None or ((mail := self._stored(key)) and mail.uid == recall.uid):
                self._streams.remove(key)
            after = key[STREAM_END:] + b"\0"

    def _stored(self, key: bytes) -> StoredMail | None:
        """None if it is gone or damaged."""
        with suppress(Damage):
            if (row := self._shelf.get(key)) is not None:
                return layout.parse_row("", key, row, 0)
        return None

    def _renewed(self, mail: StoredMail) -> tuple[bytes, bytes] | None:
        """The key and the new body of a row, unless it is gone."""
        if (key := self._key(mail)) is None or self._shelf.first(key) is None:
            return None
        kept = self._stored(key) or mail
        kept.due, kept.body = mail.due, mail.body
        return key, self._row(kept, mail.failures, mail.deaths)

    def _rewrite(self, mail: StoredMail) -> None:
        if found := self._renewed(mail):
            self._streams.replace(*found)

    def _park(self, parked: Parked) -> None:
        if found := self._renewed(parked.mail):
            key, row = found
            self._streams.remove(key)
            self._shelf.put(PARKED + key[STREAM_END:], layout.parked_body(key, row, parked.reason))
            self._shelf.put(layout.parked_at_key(key), b"")
            self._counters.parked += 1

    def _retry(self, key: bytes) -> None:
        if (body := self._shelf.get(key)) is not None:
            old_key = layout.parked_row_key(key, body)
            mail = replace(layout.parse_parked("", key, body, 0).mail, due=AT_ONCE)
            self._unpark(layout.parked_at_key(old_key))
            stream = retry_stream(mail.sequence) if mail.kind == "reminder" else mail.stream
            self._streams.append(old_key[:RECEIVER_END] + stream, mail.kind, self._row(mail))

    def _drop(self, key: bytes) -> None:
        try:
            body = self._shelf.get(key)
            entry = body and layout.parked_at_key(layout.parked_row_key(key, body))
        except Damage:  # the record no longer tells its receiver, so search for it
            entry = next((at for at in self._shelf.keys(PARKED_AT) if at.endswith(key[1:])), None)
        if entry:
            self._unpark(entry)

    def _unpark(self, entry: bytes) -> None:
        self._shelf.delete(entry)
        if self._shelf.delete(PARKED + entry[-8:]):
            self._counters.parked -= 1

    def _erase(self, grain: GrainAddress) -> None:
        if (receiver := self._find(grain)) is None:
            return
        shelf = self._shelf
        for index in layout.REMINDERS, layout.TASKS:
            while (entry := shelf.first(index + receiver)) is not None:
                self._streams.remove(ROW + entry[len(index) :])
                if shelf.first(entry) is not None and not shelf.delete(entry):
                    break  # a damaged key, out of order, which would be found for ever
        while (entry := shelf.first(PARKED_AT + receiver)) is not None and shelf.delete(entry):
            self._unpark(entry)


def _parked_key(sequence: int) -> bytes:
    """No mail has the sequence 0, which stands for any number that cannot be one."""
    return PARKED + (sequence if 0 < sequence < U64_END else 0).to_bytes(8)
