"""The `Backend` of any store that is an ordered map."""

from abc import abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Protocol, TypeVar

from einkorn._core.errors import EinkornError
from einkorn._core.time import current_calendar

from .._backend import PAGE_BYTES, Backend, GrainRow, Reads, Snapshot, StoredGrain
from .._change import Change, Group, Parked, StoredMail, StoredReply, StoredTombstone
from .._names import adoption
from .._records import DropRecords, Record
from ._classes import Classes, Numbers
from ._commit import Commit
from ._grains import GrainReads
from ._mail_reads import MailReads
from ._map import OrderedMap
from ._records import RecordReads
from ._remains import first_address
from ._replies import read_replies
from ._tombstones import Tombstones

T = TypeVar("T")

_NAMES_AT_A_TIME = 1000


class Read(Protocol):
    def __call__(self, action: Callable[[OrderedMap], T], /) -> Awaitable[T]: ...


class _KvReads(Reads):
    _numbers: Numbers

    @abstractmethod
    async def _read(self, action: Callable[[OrderedMap], T]) -> T:
        """Run an action on the latest commit, or on that of a snapshot."""

    def _grains(self, map: OrderedMap) -> GrainReads:
        return GrainReads(map, Classes(map, self._numbers))

    def _records(self, map: OrderedMap) -> RecordReads:
        return RecordReads(map, Classes(map, self._numbers))

    async def load(
        self, type: str, id: int, after: str = "", limit: int | None = None
    ) -> StoredGrain:
        return await self._read(lambda map: self._grains(map).load(type, id, after, limit))

    async def resolve(self, type: str, name: str) -> int | None:
        return await self._read(lambda map: self._grains(map).resolve(type, name))

    async def record(self, type: str, key: bytes) -> bytes | None:
        return await self._read(lambda map: self._records(map).get(type, key))

    async def records(
        self,
        type: str,
        low: bytes,
        high: bytes,
        limit: int,
        *,
        reverse: bool = False,
        max_bytes: int = PAGE_BYTES,
    ) -> list[Record]:
        asked = type, low, high, limit, reverse, max_bytes
        return await self._read(lambda map: self._records(map).page(*asked))


class _KvSnapshot(_KvReads, Snapshot):
    def __init__(self, read: Read, numbers: Numbers) -> None:
        self._read_held = read
        self._numbers = numbers

    async def _read(self, action: Callable[[OrderedMap], T]) -> T:
        return await self._read_held(action)

    async def records_at(self, type: str, keys: Sequence[bytes]) -> list[bytes | None]:
        return await self._read(lambda map: [self._records(map).get(type, key) for key in keys])

    async def grains(self, type: str, ids: Sequence[int]) -> list[GrainRow | None]:
        return await self._read(lambda map: self._grains(map).rows(type, ids))

    async def scan(
        self, type: str, after: int | None, limit: int, max_bytes: int = PAGE_BYTES
    ) -> list[GrainRow]:
        return await self._read(lambda map: self._grains(map).scan(type, after, limit, max_bytes))


class KvBackend(_KvReads, Backend):
    """Answers every call with one action on a map. A subclass says where the map is."""

    def __init__(self) -> None:
        self._numbers = {}
        self._host_epoch: int | None = None  # once it has taken the store over

    @abstractmethod
    def _hold(self) -> AbstractAsyncContextManager[Read]:
        """Give a function that runs actions on what is now the latest commit."""

    @abstractmethod
    async def _write(self, action: Callable[[OrderedMap], T]) -> T:
        """Commit all that an action puts, or nothing if it raises. It may be run again."""

    async def _pause(self) -> None:
        """Let other tasks run between the steps of a long read, if this store ever waits."""

    async def commit(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError]:
        return (await self._write(partial(self._apply, changes, current_calendar()))).publish()

    def _apply(self, changes: Sequence[Change | Group], now: float, map: OrderedMap) -> Commit:
        return Commit(map, self._numbers, self._host_epoch, self, now).apply(changes)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Snapshot]:
        async with self._hold() as read:
            yield _KvSnapshot(read, self._numbers)

    async def find_drop(self) -> tuple[str, DropRecords] | None:
        return await self._read(lambda map: self._records(map).find_drop())

    # Grains.

    async def find_remains(self) -> tuple[str, int] | None:
        def find(map: OrderedMap) -> tuple[str, int] | None:
            if (address := first_address(map)) is None:
                return None
            type = Classes(map, self._numbers).by_number().get(address[:-8])
            return None if type is None else (type, int.from_bytes(address[-8:]))

        return await self._read(find)

    async def find_names(self, type: str, id: int, after: bytes) -> tuple[list[str], bytes]:
        return await self._read(lambda map: self._grains(map).find_names(type, id, after))

    async def id_with_state(self, type: str, key: int | str) -> int | None:
        return await self._read(lambda map: self._grains(map).id_with_state(type, key))

    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        page: list[int | str] = []
        if not isinstance(after, int):
            page += await self._listed_names(type, prefix, after or "", limit)
        if not prefix:
            last, room = after if isinstance(after, int) else -1, limit - len(page)
            page += await self._read(lambda map: self._grains(map).ids(type, last, room))
        return page

    async def _listed_names(self, type: str, prefix: str, after: str, limit: int) -> list[str]:
        """Read in steps, so that a long run of aliases or deleted grains does not hold the loop."""
        listed: list[str] = []
        step = min(limit, _NAMES_AT_A_TIME)

        def read_step(map: OrderedMap) -> list[tuple[str, bool]]:
            return self._grains(map).names(type, prefix, after, step)

        while True:
            names = await self._read(read_step)
            listed += (name for name, is_listed in names if is_listed)
            if len(listed) >= limit or len(names) < step:
                return listed[:limit]
            after, step = names[-1][0], min(2 * step, _NAMES_AT_A_TIME)
            await self._pause()

    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        return await self._read(lambda map: self._grains(map).marked(after, limit))

    # Classes.

    async def types(self) -> list[str]:
        return list((await self._read_classes())[0])

    async def aliases(self) -> dict[str, str]:
        return (await self._read_classes())[1]

    async def _read_classes(self) -> tuple[Numbers, dict[str, str]]:
        return await self._read(lambda map: Classes(map, self._numbers).read_all())

    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        numbers, known = await self._read_classes()
        if adoption(known, numbers, type, aliases)[0] != known:
            await self._write(lambda map: Classes(map, {}).adopt(type, aliases))

    async def shapes(self) -> dict[str, bytes]:
        return await self._read(lambda map: Classes(map, self._numbers).shapes())

    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        return await self._write(lambda map: Classes(map, {}).put_shape(type, data, expected))

    # Tombstones.

    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        return await self._read(lambda map: Tombstones(map).page(before, limit))

    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        return await self._read(lambda map: Tombstones(map).get(sequence))

    async def search_tombstones(
        self, wanted: Sequence[bytes], after: int
    ) -> tuple[list[StoredTombstone], int]:
        return await self._read(lambda map: Tombstones(map).search(wanted, after))

    async def prune_tombstones(self, before: int) -> int:
        return await self._write(lambda map: Tombstones(map).prune(before))

    # Mail.

    def _mail(self, map: OrderedMap) -> MailReads:
        return MailReads(map, Classes(map, self._numbers), self._host_epoch)

    async def mail_types(self) -> list[str]:
        return await self._read(lambda map: self._mail(map).types())

    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        return await self._read(lambda map: self._mail(map).due_receivers(type, now, skip, limit))

    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        asked = type, id, now, limit, max_bytes
        return await self._read(lambda map: self._mail(map).due_mail(*asked))

    async def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        return await self._read(lambda map: self._mail(map).stream_ends(type, id, stream))

    async def pending_mail(self, type: str, limit: int) -> int:
        return await self._read(lambda map: self._mail(map).pending_mail(type, limit))

    async def reminders(self, after: StoredMail | None, limit: int) -> list[StoredMail]:
        return await self._read(lambda map: self._mail(map).reminders(after, limit))

    async def parked(self, after: int, limit: int) -> list[Parked]:
        return await self._read(lambda map: self._mail(map).parked(after, limit))

    async def replies(self, type: str, id: int, after: bytes) -> list[StoredReply]:
        def read(map: OrderedMap) -> list[StoredReply]:
            number = Classes(map, self._numbers).number(type)
            return [] if number is None else read_replies(map, number, type, id, after)

        return await self._read(read)

    async def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        return await self._read(lambda map: self._mail(map).stored_reply(type, id, digest, now))
