"""Follows a Log through a ref, by asking for one page after another.

Invariant: all that a follower is lies in its own object, and changes only as a page is taken in
whole. So any request may be cancelled, lost or repeated, and no host has anything to clean up.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from threading import get_ident
from typing import Generic, Self, TypeVar

import trio

from einkorn._core.drivers import checkpoint_if_cancelled
from einkorn._core.errors import (
    EinkornError,
    NotDelivered,
    OutcomeUnknown,
    StoreError,
    SystemClosed,
)
from einkorn._core.time import Duration, seconds
from einkorn.supervision import CURRENT, Ref

from ._layout import Page
from ._polls import share
from ._serving import LONGEST_WAIT, PageRequest, is_news

T = TypeVar("T")

ReadPage = Callable[[PageRequest], Awaitable[Page]]

_SHORTEST_WAIT = 0.05
_PAUSE_AFTER_TROUBLE = 0.25


class Follower(Generic[T]):
    """Yields a Log's entries with their offsets: for `async for`, and on a thread for `for`."""

    def __init__(
        self, ref: Ref, label: str, first: PageRequest, read: ReadPage, decode: Callable[[bytes], T]
    ) -> None:
        self._ref, self._runtime = ref, ref._runtime
        self._label = label
        self._read, self._decode = read, decode
        # The first request does not wait, so that a mistake is raised and not tried for ever.
        self._request = first
        self._wait = max(_SHORTEST_WAIT, min(LONGEST_WAIT, ref._options.timeout / 2))
        self._ready: deque[tuple[int, T] | EinkornError] = deque()
        self._is_over = False
        self._check_place()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[int, T]:
        runtime = self._runtime
        if self._ready and runtime.loop.is_here():
            await checkpoint_if_cancelled()
        while not self._ready:
            if self._is_over:
                raise StopAsyncIteration
            if runtime.loop.is_here():
                await self._fill()
            else:
                await runtime.loop.run(runtime.codec, self._fill, (), {})
        return self._take()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[int, T]:
        try:
            return self.receive()
        except trio.EndOfChannel:
            raise StopIteration from None

    def receive(self, timeout: Duration | None = None) -> tuple[int, T]:
        """Block this thread for the next entry. Raises `TimeoutError`, or `trio.EndOfChannel`."""
        limit = float("inf") if timeout is None else seconds(timeout, "timeout", zero=True)
        if self._runtime.loop.thread == get_ident():
            raise RuntimeError(f"{self._label} would block its own loop: use `async for`")
        if not self._ready:
            self._runtime.loop.portal.block_on(self._fill_within, limit)
        if self._ready:
            return self._take()
        if self._is_over:
            raise trio.EndOfChannel
        raise TimeoutError(f"{self._label} had no new entry within {limit:g} s")

    def _take(self) -> tuple[int, T]:
        if isinstance(entry := self._ready.popleft(), EinkornError):
            raise entry
        return entry

    def _check_place(self) -> None:
        if (turn := CURRENT.get()) is not None and turn.cell.turn is turn:
            problem = f"{turn.label} cannot follow {self._label}, as no other turn could run"
            raise RuntimeError(f"{problem}: use read or last, or follow it in ek.start_task")
        if turn is not None and turn.workflow:
            problem = f"{turn.label} cannot follow {self._label}, as a resumed run would differ"
            raise RuntimeError(f"{problem}: use read or last, or follow it inside ek.step")

    async def _fill_within(self, limit: float) -> None:
        with trio.move_on_after(limit):
            await self._fill()

    async def _fill(self) -> None:
        self._check_place()
        while not (self._ready or self._is_over):
            request = self._request
            fetch, has_news = partial(self._fetch, request), partial(self._has_news, request)
            if request.wait:
                page = await share(self._runtime, (self._ref, request), fetch, has_news)
            else:  # one that began earlier may count from an earlier end
                page = await share(self._runtime, object(), fetch, has_news)
            if request is self._request:  # or another task has taken that page in
                self._take_in(page)

    async def _fetch(self, request: PageRequest) -> Page:
        while True:
            try:
                return await self._read(request)
            except (NotDelivered, OutcomeUnknown, StoreError) as error:
                if self._runtime.closing:
                    raise SystemClosed(f"{self._label} cannot be followed any more") from error
                if not request.wait:
                    raise
            await self._runtime.driver.sleep(_PAUSE_AFTER_TROUBLE)

    async def _has_news(self, request: PageRequest) -> bool:
        return not request.wait or is_news(await self._read(request._replace(wait=0.0)))

    def _take_in(self, page: Page) -> None:
        self._is_over = page.is_erased
        if page.first < page.start and not page.is_erased:
            self._ready.append(page.lagged(self._label))
        for offset, data in enumerate(page.entries, page.first):
            try:
                self._ready.append((offset, self._decode(data)))
            except EinkornError as error:
                error.add_note(f"it is the entry {offset} of {self._label}")
                self._ready.append(error)
        following = max(page.start, page.first + len(page.entries))
        self._request = PageRequest(self._request.log, following, None, page.generation, self._wait)
