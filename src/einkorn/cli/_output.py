"""Prints text for people and JSON for scripts.

Invariant: whatever came from a store or a user passes through `printable`, and reaches rich only
as `Text`. Escaping markup at each call was rejected, since one forgotten call would act on it.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from datetime import datetime
from functools import cache
from typing import Any

from rich.console import Console
from rich.pretty import pretty_repr
from rich.text import Text

from einkorn._core.codec.text._times import SECONDS_IN
from einkorn._core.text import printable

from ._command import wants_json


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with 1, which means that the command failed


@cache
def console(*, stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str = "", style: str = "") -> None:
    """Print a line at once, even into a pipe: rich flushes what it writes."""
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


def present(result: Any, for_people: Callable[[Any], object]) -> None:
    """Print a command's result as JSON if that was asked for, or else in the given way."""
    if wants_json():
        print_json(result)
    else:
        for_people(result)


def report(result: Mapping[str, object], sentence: str) -> None:
    """Print what a command that changes something has done."""
    present(result, lambda _: say(sentence))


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


@contextmanager
def progress_count(title: str, *, hidden: bool = False) -> Iterator[Callable[..., None]]:
    """Show on a terminal that work of unknown length goes on, and the grains that it counts."""
    if hidden or not console(stderr=True).is_terminal:
        yield lambda more=1: None
        return
    from rich.live import Live  # slow to import

    count, began = 0, time.monotonic()

    def advance(more: int = 1) -> None:
        nonlocal count
        count += more

    def line() -> Text:
        so_far = f"{counted(count, 'grain')}, " if count else ""
        return Text(f"{printable(title)}: {so_far}{time.monotonic() - began:.0f} s")

    terminal = console(stderr=True)
    with Live(console=terminal, get_renderable=line, transient=True, redirect_stdout=False):
        yield advance


def _with_records(value: Any) -> Any:
    """Turn each dict that describes an instance into an object that rich shows as one."""
    if isinstance(value, list):
        return [_with_records(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: _with_records(item) for key, item in value.items()}
    name = fields.get("$class")
    if not isinstance(name, str) or not all(k.isidentifier() for k in fields if k != "$class"):
        return fields
    del fields["$class"]
    return type(printable(name), (), {"__rich_repr__": lambda _: fields.items()})()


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
