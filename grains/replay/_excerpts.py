"""Takes the part of a table that a crashed turn read, and makes a table of it for a replay."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from einkorn._core.codec import Codec

from ..state._state import Slots, State
from ..state._stored_table import Row, StoredTable, Trace

# A small table goes whole, so that mended code can read other entries than the old code did.
_WHOLE_ROWS = 64
_WHOLE_BYTES = 16_384

# [rows left out, how far it was walked from the front and the back, keys that were not there]
Excerpt = list[Any]


def take_excerpt(
    codec: Codec, table: StoredTable[Any, Any], trace: Trace | None
) -> tuple[Slots, Excerpt | None]:
    rows, trace = table._rows, trace or Trace({})
    if len(rows) <= _WHOLE_ROWS and sum(len(row.data) for row in rows.values()) <= _WHOLE_BYTES:
        return table._slots(), None
    read, absent = [], []
    for key in trace.seen:
        with suppress(Exception):  # one that was not there is the handler's, and may have changed
            if key in rows:
                read.append(rows[key])
            else:
                absent.append(codec.encode(key))
    left_out = len(rows) - len(read)
    return table._slots(read), [left_out, trace.walked, absent] if left_out else None


class PartialTable(StoredTable[Any, Any]):
    """Gives up, rather than guess, when asked for more than was recorded."""

    def __init__(
        self,
        state: State,
        name: str,
        slots: Iterable[tuple[int, bytes]],
        excerpt: Excerpt,
        give_up: Callable[[str], None],
    ) -> None:
        super().__init__(state, name, slots)
        self._left_out, self._walked, absent = excerpt
        self._known = {*self._rows, *map(state.layout.codec.decode, absent)}
        self._give_up = partial(give_up, f"the turn reads entries of {name} that were not recorded")

    def _row(self, key: Any, trace: Trace) -> Row | None:
        if key not in self._known:
            self._give_up()
        return super()._row(key, trace)

    def __len__(self) -> int:
        return super().__len__() + int(self._left_out)

    def _walk(self, trace: Trace, *, backwards: bool) -> Iterator[Any]:
        walk = super()._walk(trace, backwards=backwards)
        yield from (key for _, key in zip(range(self._walked[backwards]), walk, strict=False))
        self._give_up()
