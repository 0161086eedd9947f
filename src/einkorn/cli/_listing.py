"""Prints rows as a table or as a JSON array, under the invariant of `_output.py`."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from einkorn._core.text import printable
from einkorn.grains import show_key

from ._command import wants_json
from ._output import console, remark, show_call, show_time, to_json

Row = Mapping[str, Any]

_MEASURED_ROWS = 1000
_GAP = "  "
_NARROWEST = 8


@dataclass(frozen=True)
class Column:
    title: str
    cell: str | Callable[[Row], object]  # a row's key, or what makes the cell from the row
    style: str = ""
    give: float = 0  # how readily it narrows, when the terminal is too narrow
    right: bool = False

    def text(self, row: Row) -> str:
        value = row[self.cell] if isinstance(self.cell, str) else self.cell(row)
        if isinstance(value, datetime):
            return show_time(value, brief=console().is_terminal)
        return "-" if value is None else printable(str(value))

    def pad(self, cell: str, width: int) -> str:
        spare = width - cell_len(cell)
        if spare < 0:
            return set_cell_size(cell, width - 1) + "…"
        return " " * spare + cell if self.right else cell + " " * spare


def error_of(row: Row) -> str:
    return ": ".join(filter(None, (row["error_type"], row["error_message"])))


def _key_as_typed(row: Row) -> str:
    """Write a key as it is typed for KEY, where bare digits are a name."""
    return f"id:{row['key']}" if isinstance(row["key"], int) else show_key(row["key"])


KEY = Column("KEY", _key_as_typed, "cyan", give=1)
SEQ = Column("SEQ", "sequence", right=True)
TIME = Column("TIME", "timestamp", "dim")
SUBJECT = Column("SUBJECT", "subject", "cyan", give=1.1)
METHOD = Column("METHOD", "method", give=1.5)
ERROR = Column("ERROR", error_of, "red", give=1)


class Listing:
    """Prints rows as they come, as a table or a JSON array. A row's "arguments" get their own line.

    The first rows settle the widths, so a million of them take no more memory than a thousand. That
    is why rich's own table, which holds and measures them all, is not used.
    """

    def __init__(self, columns: Sequence[Column], if_empty: str) -> None:
        self.count = 0
        self._columns = columns
        self._as_json = wants_json()
        self._if_empty = if_empty
        self._waiting: list[tuple[list[str], Row]] = []
        self._widths: list[int] = []

    def add(self, row: Row) -> None:
        self.count += 1
        if self._as_json:
            sys.stdout.write(("[\n" if self.count == 1 else ",\n") + to_json(row))
            return
        self._waiting.append(([column.text(row) for column in self._columns], row))
        if len(self._waiting) == _MEASURED_ROWS:
            self.flush()

    def close(self, last_rows: Iterable[Row] = ()) -> None:
        for row in last_rows:
            self.add(row)
        if self._as_json:
            print("\n]" if self.count else "[]")
        elif self.count:
            self.flush()
        else:
            remark(self._if_empty)

    def flush(self) -> None:
        if not self._waiting:
            return
        titles = [column.title for column in self._columns]
        is_first = not self._widths
        self._measure([titles, *(cells for cells, _ in self._waiting)])
        if is_first:
            self._print(titles, "bold")
        for cells, row in self._waiting:
            self._print(cells)
            if "arguments" in row:
                print("    " + printable(show_call(row["method"], row["arguments"])))
        self._waiting.clear()
        sys.stdout.flush()

    def _measure(self, lines: list[list[str]]) -> None:
        """Widen the columns as later rows need it, and narrow them only to fit a terminal."""
        widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
        self._widths = list(map(max, widths, self._widths or widths))
        if not console().is_terminal:
            return
        room = console().width - len(_GAP) * (len(widths) - 1)
        gives = [column.give for column in self._columns]
        widths = self._widths = [min(width, room) for width in self._widths]
        while sum(widths) > room:
            able = [i for i, give in enumerate(gives) if give and widths[i] > _NARROWEST]
            if not able:
                return
            widths[max(able, key=lambda i: widths[i] * gives[i])] -= 1

    def _print(self, cells: list[str], style: str = "") -> None:
        padded = list(map(Column.pad, self._columns, cells, self._widths))
        if not console().is_terminal:
            print(_GAP.join(padded).rstrip())
            return
        styles = (style or column.style for column in self._columns)
        line = Text(_GAP).join(map(Text, padded, styles))
        line.rstrip()
        console().print(line)
