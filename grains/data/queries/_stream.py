"""Gives all of a query's rows in order, a batch at a time, in bounded memory.

While an index has the order, each batch is a page of its own. Otherwise one pass sorts all that is
left: a pass for each batch would take quadratic time.
"""

from collections.abc import Awaitable, Callable
from typing import Any

from ._collecting import Found, Sorter
from ._search import Search

BATCH = 256
MAX_PAGE = 10_000
_MOST_TIES = 4 * BATCH  # that a page may meet, before it is cheaper to sort

WithSearch = Callable[[Callable[[Search], Awaitable[Any]]], Awaitable[Any]]


class Stream:
    def __init__(self, limit: int | None) -> None:
        self._left = 2**64 if limit is None else limit
        self._after: list[bytes] | None = None
        self._batch: list[Found] = []
        self._sorter: Sorter | None = None
        self._has_many_ties = False

    @property
    def is_sorted(self) -> bool:
        """Tell whether all its rows have been read from the store."""
        return self._sorter is not None

    async def read(self, with_search: WithSearch) -> list[Found]:
        """Return the next batch, which is the same until `move_to`, and empty at the end."""
        if self._left and not self._batch and self._sorter is None:
            await with_search(self._search)
        if self._left and not self._batch and self._sorter is not None:
            self._batch = self._sorter.take(min(BATCH, self._left))
        return self._batch

    def move_to(self, parts: list[bytes] | None, count: int) -> None:
        """Go on after a batch of that many rows, the last of which has these sort keys."""
        self._after, self._left, self._batch = parts, self._left - count, []

    async def _search(self, search: Search) -> None:
        is_in_order = search.plan is not None and search.plan.reach and not self._has_many_ties
        if not is_in_order and self._left > MAX_PAGE:
            self._sorter = await search.sort(self._after)
            return
        size = min(BATCH, self._left) if is_in_order else self._left
        best = await search.first(size, self._after)
        self._batch, self._has_many_ties = best.rows, best.met > _MOST_TIES
        if len(best.rows) < size:
            self._sorter = Sorter()  # nothing is left
