"""Prints text for people and JSON for scripts.

Invariant: whatever came from a store or a user passes through `printable`, and reaches rich only
as `Text`. Escaping markup at each call was rejected, since one forgotten call would act on it.
"""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass
from datetime import datetime
from functools import cache
from typing import Any

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.pretty import pretty_repr
from rich.text import Text

from einkorn._core.codec.text._times import SECONDS_IN
from einkorn._core.text import printable

Row = Mapping[str, Any]

_MEASURED_ROWS = 1000
_GAP = "  "
_NARROWEST = 8


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with 1, which means that the command failed


@cache
def console(*, stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str = "", style: str = "") -> None:
    console().print(Text(printable(text), style))


def remark(text: str) -> None:
    """Print a line that is for the person, and not part of the result."""
    sys.stdout.flush()
    console(stderr=True).print(Text(printable(text), "dim"))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def as_dict(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def to_json(value: object, indent: int | None = None) -> str:
    """Return JSON that is all ASCII, so that no control character gets through."""
    return json.dumps(value, indent=indent, default=_jsonable)


def _jsonable(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    return as_dict(value) if is_dataclass(value) else repr(value)


def print_json(value: object) -> None:
    print(to_json(value, indent=2))


def report(as_json: bool, result: Mapping[str, object], sentence: str) -> None:
    """Print what a command that changes something has done."""
    if as_json:
        print_json(result)
    else:
        say(sentence)


def print_facts(facts: Mapping[str, object]) -> None:
    """Print one fact to a line, leaving out those that are None."""
    known = {label: fact for label, fact in facts.items() if fact is not None}
    width = max(map(len, known)) + 2
    for label, fact in known.items():
        shown = show_time(fact) if isinstance(fact, datetime) else printable(str(fact))
        console().print(Text.assemble((label.ljust(width), "dim"), shown))


def print_heading(title: str) -> None:
    say()
    say(title, "bold")


def print_values(title: str, values: Mapping[str, object] | None) -> None:
    if not values:
        return
    print_heading(title)
    for name, value in values.items():
        label = f"  {printable(name)} = "
        shown = show_value(value, console().width - len(label)).replace("\n", "\n  ")
        console().print(Text.assemble((label, "cyan"), shown))


def print_traceback(traceback: str) -> None:
    safe = printable(traceback.rstrip(), keep="\n")
    if not console().is_terminal:
        print(safe)
        return
    from rich.syntax import Syntax  # slow to import

    highlighted = Syntax("", "pytb", theme="ansi_dark").highlight(safe)
    highlighted.rstrip()
    console().print(highlighted)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar while the block lasts, on a terminal only."""
    if not console(stderr=True).is_terminal:
        yield lambda done, total: None
        return
    from rich.progress import Progress  # slow to import

    with Progress(console=console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _Record:
    """Stands in for an instance of a class that this process does not have."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    def __rich_repr__(self) -> Iterator[tuple[str, Any]]:
        yield from self._fields.items()


def _with_records(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_records(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: _with_records(item) for key, item in value.items()}
    name = fields.get("$class")
    if not isinstance(name, str) or not all(k.isidentifier() for k in fields if k != "$class"):
        return fields
    del fields["$class"]
    return type(printable(name), (_Record,), {})(fields)


def show_value(value: object, width: int = 2**31, most: int | None = None) -> str:
    """Write a value as Python would, within `width`, and with `most` items to a container."""
    longest = None if most is None else 10 * most
    shown = pretty_repr(_with_records(value), max_width=width, max_length=most, max_string=longest)
    return printable(shown, keep="\n")


def show_call(method: str | None, arguments: dict[str, Any]) -> str:
    listed = ", ".join(f"{name}={show_value(value)}" for name, value in arguments.items())
    return f"{method}({listed})"


def show_time(moment: datetime, *, brief: bool = False) -> str:
    with suppress(OverflowError, ValueError):  # the ends of the calendar have no local time
        moment = moment.astimezone()
    if not brief:
        return moment.isoformat(" ", "seconds")
    this_year = moment.year == datetime.now().year
    return moment.strftime("%b %d %H:%M:%S" if this_year else "%Y-%m-%d %H:%M")


def show_span(seconds: float) -> str:
    """Write a duration in the largest unit that fits it exactly."""
    unit = next((unit for unit, size in SECONDS_IN.items() if seconds % size == 0), "s")
    return f"{seconds / SECONDS_IN[unit]:.12g}{unit}"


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


def error_of(row: Row) -> str:
    return ": ".join(filter(None, (row["error_type"], row["error_message"])))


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

    def __init__(self, columns: Sequence[Column], as_json: bool, if_empty: str) -> None:
        self.count = 0
        self._columns = columns
        self._as_json = as_json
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

    def close(self) -> None:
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
        if console().is_terminal:
            self._fit(console().width - len(_GAP) * (len(widths) - 1))

    def _fit(self, room: int) -> None:
        gives = [column.give for column in self._columns]
        widths = self._widths = [min(width, room) for width in self._widths]
        while sum(widths) > room:
            able = [i for i, give in enumerate(gives) if give and widths[i] > _NARROWEST]
            if not able:
                return
            widths[max(able, key=lambda i: widths[i] * gives[i])] -= 1

    def _print(self, cells: list[str], style: str = "") -> None:
        padded = list(map(_pad, cells, self._widths, self._columns))
        if not console().is_terminal:
            print(_GAP.join(padded).rstrip())
            return
        styles = (style or column.style for column in self._columns)
        line = Text(_GAP).join(map(Text, padded, styles))
        line.rstrip()
        console().print(line)


def _pad(cell: str, width: int, column: Column) -> str:
    spare = width - cell_len(cell)
    if spare < 0:
        return set_cell_size(cell, width - 1) + "…"
    return " " * spare + cell if column.right else cell + " " * spare
