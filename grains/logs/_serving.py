"""Serves the reads of one class's Logs from the store, and wakes those that wait for more.

Invariant: a reader is listed before it reads, so no commit can pass unnoticed between its read and
its wait. No grain is activated for it, and nothing is kept for one that is not waiting.
"""

import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

import trio

from einkorn._core.errors import SchemaError, SystemClosed
from einkorn._core.rows import has_shape
from einkorn.store import PAGE_BYTES

from .._keys import Key
from ..activation._table import ActivationTable
from ..state._fields import PAGE_OVERHEAD
from ._layout import PAGE_ENTRIES, Page, read_page
from ._polls import share

LONGEST_WAIT = 10.0  # of one request, after which a lost wake-up or a silent host is made up for

_WAIT_WITHOUT_SHARD = 0.25  # when this node would not hear of a commit


class PageRequest(NamedTuple):
    log: str  # the first name that the field had
    start: int
    stop: int | None = None
    generation: bytes = b""  # that the reader has seen, if any
    wait: float = 0.0  # for an entry, if there is none yet


_REQUEST = tuple[str, int, int | None, bytes, float]


def is_news(page: Page) -> bool:
    return bool(page.entries) or page.is_erased or page.first < page.start


class _Watch:
    def __init__(self) -> None:
        self.readers = 0
        self.changed = trio.Event()
        self.is_erased = False


class LogServer:
    """Reads pages for refs, on the node that has the grain's shard."""

    def __init__(
        self, grain_class: ActivationTable, migrate: Callable[[Key, int], Awaitable[bool]]
    ) -> None:
        self._class = grain_class
        self._migrate = migrate
        self._watches: dict[int, _Watch] = {}

    def wake(self, id: int, *, erased: bool = False) -> None:
        """Have the followers of a grain look again."""
        if (watch := self._watches.pop(id, None)) is not None:
            watch.is_erased = erased
            watch.changed.set()

    def wake_all(self) -> None:
        for id in list(self._watches):
            self.wake(id)

    async def serve(self, key: Key, request: PageRequest) -> Page:
        """Read a page for another process. Those that wait for the same one share the reading."""
        if not has_shape([*request], _REQUEST) or not 0 <= request.wait <= LONGEST_WAIT:
            raise ValueError("the request for a page of a Log is malformed")
        if self._field(request.log).startswith("_"):
            raise SchemaError(f"the Log {self._class.name}.{request.log} is private")
        read = partial(self.page, key, request)
        return await (share(self, (key, request), read) if request.wait else read())

    async def page(self, key: Key, request: PageRequest) -> Page:
        """Read a page. It may have no news before the wait is over, if the grain may have moved."""
        grain_class, placement = self._class, self._class.placement
        self._check_open()
        await grain_class.adopt()
        name = grain_class.slot_names(grain_class.spec).stored(self._field(request.log))
        id = key if isinstance(key, int) else (await grain_class.find_id(key))[0]
        watch = self._watches.setdefault(id, _Watch())
        watch.readers += 1
        try:
            page = await self._read(key, id, name, request)
            if is_news(page) or not request.wait:
                return page
            self._check_open()
            longest = math.inf if placement.is_here(id) else _WAIT_WITHOUT_SHARD
            with trio.move_on_after(min(request.wait, longest)):
                await watch.changed.wait()
        finally:
            watch.readers -= 1
            if not watch.readers and self._watches.get(id) is watch:
                del self._watches[id]
        if watch.is_erased or not watch.changed.is_set():
            return page._replace(is_erased=watch.is_erased)
        self._check_open()
        return await self._read(key, id, name, request._replace(start=page.first))

    def _field(self, asked: str) -> str:
        """Find a Log by its first name or, for code that no longer tells of a rename, its own."""
        first_names = self._class.spec.first_log_names
        name = next((name for name, first in first_names.items() if first == asked), asked)
        if name not in first_names:
            raise SchemaError(f"the host's {self._class.name} has no Log {asked!r}")
        return name

    def _check_open(self) -> None:
        if self._class.runtime.closed:
            raise SystemClosed("the system has shut down, so its Logs cannot be read")

    async def _read(self, key: Key, id: int, name: str, request: PageRequest) -> Page:
        grain_class = self._class
        page = await read_stored(grain_class, id, name, request)
        if not page.end and await self._migrate(key, id):  # which may fill the Log
            page = await read_stored(grain_class, id, name, request)
        return page


async def read_stored(
    grain_class: ActivationTable, id: int, name: str, request: PageRequest
) -> Page:
    """Read a page that is small enough to be sent."""
    limits = grain_class.runtime.codec.limits
    page = await read_page(
        *(grain_class.backend, grain_class.name, id, name, request.start, request.stop),
        max_items=max(1, min(PAGE_ENTRIES, limits.max_items - 2 * len(Page._fields))),
        max_bytes=min(PAGE_BYTES, limits.max_bytes - PAGE_OVERHEAD),
    )
    is_erased = request.generation not in (b"", page.generation)
    return page._replace(entries=[], is_erased=True) if is_erased else page
