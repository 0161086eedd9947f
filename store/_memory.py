"""The store behind ":memory:". It never waits, so it runs under a virtual clock."""

import os
from bisect import bisect_left
from collections import ChainMap
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, MutableMapping
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

from einkorn._core.errors import EinkornError, StoreError

from ._backend import Backlog
from .kv._backend import KvBackend, Read
from .kv._layout import first_records
from .kv._mail_layout import MailCounters
from .kv._map import OrderedMap

T = TypeVar("T")

_RUN = 512  # keys; a run twice as long is split


class MemoryBackend(KvBackend):
    """Keeps a store in memory. Its data survives `aclose`, so that a test can open it again."""

    scopes = ("wing", "cluster")  # it is for tests, which must run any class

    def __init__(self) -> None:
        super().__init__()
        self.secret = os.urandom(32)
        self.map = MemoryMap(first_records(self.secret))

    async def _read(self, action: Callable[[OrderedMap], T]) -> T:
        return action(self.map)

    @asynccontextmanager
    async def _hold(self) -> AsyncIterator[Read]:
        async def read(action: Callable[[OrderedMap], T]) -> T:
            return action(earlier)

        with self.map.frozen() as earlier:
            yield read

    async def _write(self, action: Callable[[OrderedMap], T]) -> T:
        return self.map.write(action)

    async def take_over(self) -> None:
        self._host_epoch = MailCounters.read(self.map).epoch + 1

    def backlog(self) -> Backlog:
        return MailCounters.read(self.map).backlog()

    async def aclose(self) -> None:
        pass


class _EarlierBodies(ChainMap[bytes, bytes]):
    """Shows the bodies of a map as they were, if it is told of each key before that changes."""

    def __init__(self, present: MutableMapping[bytes, bytes]) -> None:
        super().__init__({}, present)
        self._added: set[bytes] = set()

    def __contains__(self, key: object) -> bool:
        return key not in self._added and super().__contains__(key)

    def keep(self, key: bytes) -> None:
        if key in self:
            self[key] = self[key]
        else:
            self._added.add(key)


class MemoryMap(OrderedMap):
    """Keeps its keys in short sorted runs, since one long list would be moved by every insert."""

    __slots__ = ("_bodies", "_runs", "_bounds", "_undo", "_frozen", "_shared")

    def __init__(self, records: Iterable[tuple[bytes, bytes]]) -> None:
        self._bodies: MutableMapping[bytes, bytes] = {}
        self._runs: list[list[bytes]] = [[]]  # only the last can be empty
        self._bounds: list[bytes] = []  # no key of run n is above bound n; the last run has none
        self._undo: dict[bytes, bytes | None] = {}  # the bodies before the present `write`
        self._frozen: dict[int, _EarlierBodies] = {}  # of each map that `frozen` has given, by id
        self._shared: set[int] = set()  # the ids of the runs that those maps have too
        self.put_many(records)

    @contextmanager
    def frozen(self) -> Iterator[OrderedMap]:
        """Give a map that stays as this one is now. Runs and bodies are copied as they change."""
        earlier, bodies = MemoryMap(()), _EarlierBodies(self._bodies)
        earlier._bodies, earlier._runs, earlier._bounds = bodies, [*self._runs], [*self._bounds]
        self._frozen[id(earlier)], self._shared = bodies, set(map(id, self._runs))
        try:
            yield earlier
        finally:
            del self._frozen[id(earlier)]

    def _preserve(self, key: bytes) -> None:
        for bodies in self._frozen.values():
            bodies.keep(key)
        n = bisect_left(self._bounds, key)
        if id(self._runs[n]) in self._shared:
            self._runs[n] = [*self._runs[n]]

    def write(self, action: Callable[[OrderedMap], T]) -> T:
        """Keep all that an action puts, or nothing if it raises."""
        self._undo.clear()
        try:
            return action(self)
        except Exception as error:
            for key, body in self._undo.copy().items():
                self.set(key, body)
            if isinstance(error, EinkornError):
                raise
            raise StoreError(f"the store in memory cannot be written: {error}") from error
        finally:
            self._undo.clear()

    def get(self, key: bytes) -> bytes | None:
        return self._bodies.get(key)

    find = get

    def first(self, prefix: bytes) -> bytes | None:
        n = bisect_left(self._bounds, prefix)
        run = self._runs[n]
        if (at := bisect_left(run, prefix)) == len(run):
            return next(self.keys(prefix), None)
        return run[at] if run[at].startswith(prefix) else None

    def before(self, key: bytes) -> bytes | None:
        n = bisect_left(self._bounds, key)
        if at := bisect_left(self._runs[n], key):
            return self._runs[n][at - 1]
        return self._runs[n - 1][-1] if n else None

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        start = prefix + start
        for n in range(bisect_left(self._bounds, start), len(self._runs)):
            run = self._runs[n]
            for at in range(bisect_left(run, start), len(run)):
                if not run[at].startswith(prefix):
                    return
                yield run[at]

    def items(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key in self.keys(prefix, start):
            yield key, self._bodies[key]

    def put(self, key: bytes, body: bytes) -> None:
        if self._frozen:
            self._preserve(key)
        old = self._bodies.get(key)
        self._undo.setdefault(key, old)
        self._bodies[key] = body
        if old is None:
            n = bisect_left(self._bounds, key)
            run = self._runs[n]
            run.insert(bisect_left(run, key), key)
            if len(run) == 2 * _RUN:
                self._runs[n : n + 1] = run[:_RUN], run[_RUN:]
                self._bounds.insert(n, run[_RUN - 1])

    def pop(self, key: bytes) -> bytes | None:
        if self._frozen:
            self._preserve(key)
        if (body := self._bodies.pop(key, None)) is not None:
            self._undo.setdefault(key, body)
            n = bisect_left(self._bounds, key)
            run = self._runs[n]
            del run[bisect_left(run, key)]
            if not run and n < len(self._bounds):
                del self._runs[n], self._bounds[n]
        return body
