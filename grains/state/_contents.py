"""What a grain has stored, sorted into its fields' own slots and the entries of its Tables.

A table's own slot holds `MARKER`, and an entry's slot is "<field>/<number>", numbered in the order
of insertion. A slot "<field>/-<low>-<high>" is a *gap*: the entries with those numbers count as
absent, and are removed at leisure, before the gap itself is. So one small commit can clear a table
of any size, or swap in entries that many commits have written behind a gap.
"""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

from einkorn._core.codec import Codec, Limits, UnknownFields
from einkorn._core.errors import NotSendable, SchemaError
from einkorn.store import U64_END, SlotValue

from ._fields import Durable
from ._rows import Entries
from ._steps import Steps, at_once, in_steps

Slots = dict[str, SlotValue]
Changed = dict[str, SlotValue | None]  # None for a slot that is removed

MARKER = b""  # no encoded value is empty
GAP = b"\xc0"  # what a gap's slot holds: an encoded None
SLOT_SUFFIX_BYTES = 17
PAGE = 512  # slots, in one read of the store

_GAP_NAME = re.compile(r"([^/]+)/-([0-9a-f]{16})-([0-9a-f]{16})")
_MOST_SHOWN_BYTES = 16_384  # of a table that is described


def slot_of(name: str, number: int) -> str:
    return f"{name}/{number:016x}"


def slots_of(name: str, entries: Entries) -> Iterator[tuple[str, bytes]]:
    return ((slot_of(name, number), data) for number, data in entries.items())


class Gap(NamedTuple):
    """Names the numbers of a table whose entries count as absent."""

    table: str
    low: int
    high: int  # the first that is beyond it

    @property
    def slot(self) -> str:
        return f"{self.table}/-{self.low:016x}-{self.high:016x}"

    def hides(self, slot: str) -> bool:
        return slot_of(self.table, self.low) <= slot < slot_of(self.table, self.high)


def gaps_in(slots: Iterable[str]) -> list[Gap]:
    found = filter(None, map(_GAP_NAME.fullmatch, slots))
    return [Gap(name[1], int(name[2], 16), int(name[3], 16)) for name in found]


class Contents:
    """Holds a grain's slots, still encoded."""

    __slots__ = ("own", "tables", "logs")

    def __init__(self, slots: Mapping[str, SlotValue] | None = None) -> None:
        self.own: Slots = {}  # with the markers and the gaps
        self.tables: dict[str, Entries] = {}  # one for each marker
        self.logs: dict[str, list[bytes]] = {}  # the entries that a migration adds to Logs
        if slots:
            self.add(slots)

    def add(self, page: Mapping[str, SlotValue]) -> None:
        """Take in slots whose names come after those that it has."""
        if "/" not in "".join(page) and MARKER not in page.values():
            self.own.update(page)
            return
        gaps = gaps_in(self.own)
        for name, slot in sorted(page.items()):
            table, _, digits = name.partition("/")
            if gaps and any(gap.hides(name) for gap in gaps):
                continue
            if slot == GAP and (gap := gaps_in([name])):
                gaps += gap
            elif digits and table in self.tables and isinstance(slot, bytes):
                self.tables[table].swap(_entry_number(name, digits), slot)
                continue
            elif slot == MARKER:
                self.tables[name] = Entries()
            self.own[name] = slot

    def read_on_after(self, last: str, *, in_outline: bool) -> str:
        """Return where the page after that slot should begin, so as to pass over what is unwanted.

        An outline has just enough of each table to tell that it is too large to be shown.
        """
        table = last.partition("/")[0]
        if in_outline and table in self.tables and is_too_large_to_show(self.tables[table]):
            return slot_of(table, U64_END - 1)
        ends = [slot_of(table, gap.high - 1) for gap in gaps_in(self.own) if gap.hides(last)]
        return max([last, *ends])

    @property
    def is_large(self) -> bool:
        return any(entries.is_large for entries in self.tables.values())

    def free_number(self, table: str) -> int:
        """Return the number of that table's next entry."""
        ends = [gap.high for gap in gaps_in(self.own) if gap.table == table]
        return max([self.tables[table].end if table in self.tables else 0, *ends])

    def renamed(self, translate: Callable[[dict[str, Any]], dict[str, Any]]) -> Self:
        self.own, self.tables = translate(self.own), translate(self.tables)
        return self

    def fields(self) -> list[str]:
        return [name for name in self.own if not _GAP_NAME.fullmatch(name)]

    def slots(self) -> Slots:
        slots = dict(self.own)
        for name, entries in self.tables.items():
            slots.update(slots_of(name, entries))
        return slots

    def free(self) -> Steps[None]:
        for entries in self.tables.values():
            yield from entries.free()


def _entry_number(slot: str, digits: str) -> int:
    try:
        return int(digits, 16)
    except ValueError:
        raise SchemaError(f"the slot {slot!r} is damaged: it is no entry of its Table") from None


# Encoding.


def encode_field(
    codec: Codec, field: Durable, value: Any, into: Contents, first: int = 0
) -> Steps[None]:
    """Add a field with this value. A table's entries are numbered from `first`."""
    if field.native:
        into.own[field.name] = check_u64(field, value)
    elif not field.table:
        into.own[field.name] = codec.encode(value, field.path, None, field.place)
    elif not isinstance(value, Mapping):
        raise NotSendable(f"self.{field.name} is a Table, and cannot hold a {type(value).__name__}")
    else:
        entries = into.tables[field.name] = Entries()
        into.own[field.name] = MARKER

        def add(number: int, pair: tuple[Any, Any]) -> int:
            entries.swap(number, data := encode_entry(codec, field, *pair))
            return len(data)

        yield from in_steps(add(*item) for item in enumerate(value.items(), first))


def check_u64(field: Durable, value: object) -> int:
    if type(value) is int and 0 <= value < U64_END:
        return value
    shown = f"this {type(value).__name__}"  # never the value: the text goes to logs and sinks
    if type(value) is int:
        shown = "a negative number" if value < 0 else "a larger number"
    raise NotSendable(f"self.{field.name} is an ek.u64, from 0 to 2**64-1, and cannot hold {shown}")


def encode_entry(
    codec: Codec,
    field: Durable,
    key: object,
    value: object,
    unknown_fields: UnknownFields | None = None,
) -> bytes:
    try:
        return codec.encode([key, value], "value", unknown_fields, field.place)
    except Exception:
        codec.encode(value, f"{field.path}[{repr(key)[:80]}]")  # again, for the path in the error
        raise


# Decoding.


def check_stored_key(key: Any, earlier: Container[Any]) -> None:
    """Refuse a stored key that is no key any more, as its class has changed."""
    try:
        if key in earlier:
            raise SchemaError(f"two of its keys have become equal: {repr(key)[:80]}")
    except TypeError as error:
        raise SchemaError(f"one of its keys can no longer be hashed: {error}") from error


def decode_field(
    contents: Contents, name: str, decode: Callable[..., Any], fields: Mapping[str, Durable]
) -> Steps[Any]:
    """Return a field's value, which for a table is a dict."""
    read = partial(decode, place=fields[name].place) if name in fields else decode
    if name not in contents.tables:
        slot = contents.own[name]
        return slot if isinstance(slot, int) else read(slot)
    table: dict[Any, Any] = {}

    def add(data: bytes) -> int:
        key, value = read(data)
        check_stored_key(key, table)
        table[key] = value
        return len(data)

    yield from in_steps(add(data) for _, data in contents.tables[name].items())
    return table


def decode_fields(
    contents: Contents, codec: Codec, fields: Mapping[str, Durable], *, in_outline: bool = False
) -> dict[str, Any]:
    """Return the values of those of the fields that are stored. An outline has no large table."""

    def value(name: str) -> Any:
        if in_outline and name in contents.tables and is_too_large_to_show(contents.tables[name]):
            return {"$left out": f"over {_MOST_SHOWN_BYTES:,} bytes of entries"}
        return at_once(decode_field(contents, name, codec.decode, fields))

    return {name: value(name) for name in fields if name in contents.own}


def is_too_large_to_show(entries: Entries) -> bool:
    return entries.weight > _MOST_SHOWN_BYTES


def describe_slots(slots: Mapping[str, SlotValue]) -> dict[str, Any]:
    """Return the fields as plain data, without the user's classes. A table is a list of pairs."""
    contents, describe = Contents(slots), Codec(Limits.widest()).describe

    def value(name: str) -> Any:
        if name in contents.tables:
            return [describe(data) for _, data in contents.tables[name].items()]
        return at_once(decode_field(contents, name, describe, {}))

    return {name: value(name) for name in contents.fields()}
