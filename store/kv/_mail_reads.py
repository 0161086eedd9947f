"""The reads of mail and outcomes, for any back end that keeps them on a shelf."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import Protocol, TypeVar

from .._backend import U64_END, Backend
from .._change import Parked, StoredMail
from . import _mail_layout as layout
from ._mail_layout import HEAD, ROW, STREAM_BYTES, TIMED_LANE, WAKE, MailCounters
from ._map import Damage, Shelf

T = TypeVar("T")


class Classes(Protocol):
    def number(self, type: str) -> bytes | None: ...

    def current_name(self, type: str) -> str: ...

    def by_number(self) -> dict[bytes, str]: ...


class ShelfBackend(Backend):
    @abstractmethod
    def _read_mail(self, action: Callable[["MailReads"], T]) -> T:
        """Run the action on the latest commit."""

    async def mail_types(self) -> list[str]:
        return self._read_mail(MailReads.types)

    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        return self._read_mail(lambda reads: reads.due_receivers(type, now, skip, limit))

    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        return self._read_mail(lambda reads: reads.due_mail(type, id, now, limit, max_bytes))

    async def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        return self._read_mail(lambda reads: reads.stream_ends(type, id, stream))

    async def pending_mail(self, type: str, limit: int) -> int:
        return self._read_mail(lambda reads: reads.pending_mail(type, limit))

    async def reminders(self, after: StoredMail | None, limit: int) -> list[StoredMail]:
        return self._read_mail(lambda reads: reads.reminders(after, limit))

    async def parked(self, after: int, limit: int) -> list[Parked]:
        return self._read_mail(lambda reads: reads.parked(after, limit))

    async def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        return self._read_mail(lambda reads: reads.stored_reply(type, id, digest, now))


class MailReads:
    __slots__ = ("_shelf", "_classes", "_opening")

    def __init__(self, shelf: Shelf, classes: Classes, opening: int | None) -> None:
        self._shelf = shelf
        self._classes = classes
        # One who is not the host sees the mail as the last host did.
        self._opening = opening or MailCounters.read(shelf).opening

    def types(self) -> list[str]:
        classes = self._classes.by_number().items()
        return sorted(type for number, type in classes if self._shelf.first(ROW + number))

    def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        if (number := self._classes.number(type)) is None:
            return [], None
        ids: dict[int, None] = {}
        for entry in self._due(WAKE + number, now):
            if len(ids) >= limit:
                break
            if (id := int.from_bytes(entry[-8:])) not in skip and self._is_sound(entry):
                ids[id] = None
        if len(ids) >= limit:
            return list(ids), None
        lane = WAKE + number + TIMED_LANE
        for entry in self._shelf.keys(lane, layout.instant(now)):
            id = int.from_bytes(entry[-8:])
            if id not in skip and id not in ids and self._is_sound(entry):
                return list(ids), layout.parse_instant(entry[len(lane) :][:8])
        return list(ids), None

    def _is_sound(self, entry: bytes) -> bool:
        """An error for a damaged wake entry would stop the mail of its whole class."""
        try:
            return self._shelf.get(entry) is not None
        except Damage:
            return False

    def _due(self, index: bytes, now: float) -> Iterator[bytes]:
        """The head entries of a receiver, or the wake entries of a class, that are due."""
        last_opening = (self._opening - 1).to_bytes(8) if self._opening else b""
        for lane, last in (TIMED_LANE, layout.instant(now)), (layout.RUNNING_LANE, last_opening):
            order = slice(len(index) + 1, len(index) + 9)
            for entry in self._shelf.keys(index + lane):
                if entry[order] > last:
                    break
                yield entry
        yield from self._shelf.keys(index + layout.AT_ONCE_LANE)

    def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        if (number := self._classes.number(type)) is None:
            return []
        page: list[StoredMail] = []
        for mail in self._due_rows(self._classes.current_name(type), number + id.to_bytes(8), now):
            page.append(mail)
            max_bytes -= len(mail.body)
            if len(page) >= limit or max_bytes < 0:
                break
        return page

    def _due_rows(self, type: str, receiver: bytes, now: float) -> Iterator[StoredMail]:
        """Damage ends its own stream. It is raised once there is nothing else to deliver."""
        damage, found = None, False
        for head in self._due(HEAD + receiver, now):
            try:
                for mail in self._stream(type, receiver, head):
                    found = True
                    yield mail
            except Damage as error:
                damage = damage or error
        if damage is not None and not found:
            raise damage

    def _stream(self, type: str, receiver: bytes, head: bytes) -> Iterator[StoredMail]:
        self._shelf.get(head)
        stream = ROW + receiver + head[-STREAM_BYTES:]
        first = head[-STREAM_BYTES - 8 : -STREAM_BYTES]
        yield self._mail(type, stream + first)
        for key in self._shelf.keys(stream, first + b"\0"):
            yield self._mail(type, key)

    def _mail(self, type: str, key: bytes) -> StoredMail:
        return layout.parse_row(type, key, self._need(key), self._opening)

    def _need(self, key: bytes) -> bytes:
        if (body := self._shelf.get(key)) is None:
            raise Damage(f"message {int.from_bytes(key[-8:])} is missing")
        return body

    def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        if (number := self._classes.number(type)) is None:
            return None
        rows = ROW + number + id.to_bytes(8) + stream
        if (first := self._shelf.first(rows)) is None:
            return None
        last = self._shelf.before(rows + b"\xff" * 8) or first
        return self._mail(self._classes.current_name(type), first), int.from_bytes(last[-8:])

    def pending_mail(self, type: str, limit: int) -> int:
        if (number := self._classes.number(type)) is None:
            return 0
        return sum(1 for _ in zip(range(limit), self._shelf.keys(ROW + number), strict=False))

    def reminders(self, after: StoredMail | None, limit: int) -> list[StoredMail]:
        start = b""
        if after is not None and (number := self._classes.number(after.type)) is not None:
            start = layout.row_key(number, after)[1:] + b"\0"
        types = self._classes.by_number()
        entries = islice(self._shelf.keys(layout.REMINDERS, start), limit)
        keys = [ROW + entry[len(layout.REMINDERS) :] for entry in entries]
        return [self._mail(types.get(key[1:5], ""), key) for key in keys]

    def parked(self, after: int, limit: int) -> list[Parked]:
        start = min(max(after, 0), U64_END - 1).to_bytes(8) + b"\0"
        types = self._classes.by_number()
        keys = islice(self._shelf.keys(layout.PARKED, start), limit)
        found = ((key, self._need(key)) for key in keys)
        return [
            layout.parse_parked(types[body[:4]], key, body, self._opening) for key, body in found
        ]

    def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        if (number := self._classes.number(type)) is None:
            return None
        key = layout.OUTCOME + number + id.to_bytes(8) + digest
        return layout.unexpired(self._shelf.get(key), now)
