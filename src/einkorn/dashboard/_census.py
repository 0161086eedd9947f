"""Counts the store's workflows by class and state.

Invariant: a scrape reads a bounded number of runs. If there are more, the count goes on in the
background, in a small share of the loop's time, and scrapes get the last one that was complete.
Counters in the store were rejected: every run on every node would have to write the same record.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from time import perf_counter

import trio

from einkorn._core.errors import EinkornError, SchemaError
from einkorn._system._node import Node
from einkorn.grains.workflows import HEADS, Head, records_under

STATES = ("running", "waiting", "parked")

_READ_AT_ONCE = 1024
_WAIT_FOR_STORE = 1.0
_SHARE_OF_TIME = 0.02
_LONGEST_PAUSE = 0.5  # or a busy loop, on which a page takes long, would never finish

Counts = dict[str, Counter[str]]


class Census:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._counts: Counts = {}
        self._is_counting = False

    async def counts(self) -> Counts:
        """Begin a count unless one is under way, and return the latest, by class."""
        if not self._is_counting:
            self._is_counting, may_go_on = True, trio.Event()
            self._node.runtime.start_task(lambda: self._count(may_go_on))
            with trio.move_on_after(_WAIT_FOR_STORE):
                await may_go_on.wait()
        return self._counts

    async def _count(self, scrape_may_go_on: trio.Event) -> None:
        backend, classes = self._node.backend, self._node.registry.classes.values()
        known = [*self._counts, *(one.name for one in classes if one.spec.workflows)]
        counts: Counts = defaultdict(Counter, {type: Counter() for type in known})
        read, began = 0, perf_counter()
        with suppress(EinkornError):  # the other metrics matter most when the store is away
            for type in await backend.types():
                async for _, head in records_under(backend, type, HEADS):
                    with suppress(SchemaError):
                        counts[type][Head.unpack(head).state] += 1
                    if not (read := read + 1) % _READ_AT_ONCE:
                        scrape_may_go_on.set()
                        took = perf_counter() - began
                        await trio.sleep(min(took / _SHARE_OF_TIME, _LONGEST_PAUSE))
                        self._node.runtime.check_readable()
                        began = perf_counter()
            self._counts = counts
        self._is_counting = False
        scrape_may_go_on.set()
