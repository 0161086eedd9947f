"""Stored values, as the codec describes them, written the way Python would."""

from collections.abc import Iterator
from typing import Any

from rich.pretty import pretty_repr

from einkorn._core.text import printable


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
    """On several lines if it is wider than `width`; with at most `most` items in a container."""
    longest = None if most is None else 10 * most
    shown = pretty_repr(_with_records(value), max_width=width, max_length=most, max_string=longest)
    return printable(shown, keep="\n")


def show_call(method: str | None, arguments: dict[str, Any]) -> str:
    listed = ", ".join(f"{name}={show_value(value)}" for name, value in arguments.items())
    return f"{method}({listed})"
