"""Defines the bytes, and how large a value may be.

A value is one msgpack object, in which extension types mark what msgpack lacks.
A leaf is an extension that holds a whole scalar. A head is an extension that stands first in an
array and says what the rest of the array is. Containers are never packed inside an extension: so
one level of a value is one level of msgpack, and items can be counted without building them.

None, bools, 64-bit ints, floats, text, bytes, lists and dicts keyed by text are plain msgpack. In a
payload, numbers are big-endian and text is UTF-8. A zone is empty if naive, U for UTC, or Z and a
`ZoneInfo` key. Or it is a letter and an offset in microseconds as i64: F for a `timezone`, N for
one whose name follows, and P for pydantic's. `names/_labels.py` defines a class's label, and
`classes/_records.py` and `classes/_changes.py` the names in a record.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import msgpack

from einkorn._core.errors import TooLarge

# Each level costs up to three Python frames, and the interpreter allows a thousand.
_DEEPEST = 250
# msgpack's lengths have 32 bits.
_LONGEST = 2**31 - 1

_UNITS = {
    "max_bytes": "bytes",
    "max_depth": "levels of nesting",
    "max_items": "items",
    "max_collisions": "keys of one hash in a dict or set",
}

# Leaves, and their payloads
BIG_INT = 1  # two's complement
SURROGATE_STR = 2  # UTF-8, surrogates included
DECIMAL = 3  # its text
UUID = 4  # 16 bytes
DATETIME = 5  # the payload of a date, and then that of a time
DATE = 6  # year u16, month u8, day u8
TIME = 7  # hour, minute and second u8, microsecond u32, fold u8, zone
TIMEDELTA = 8  # days i32, seconds u32, microseconds u32
MEMBER = 9  # of an enum: the class's label, NUL, the member's name

# Heads: the payload, if there is one, and then the rest of the array
TUPLE = 32  # elements
SET = 33  # members, sorted
FROZENSET = 34  # the same
DEQUE = 35  # `maxlen` as u64, if it has one; elements
DICT = 36  # with keys that are not all text: key, value, key, value...
RECORD = 37  # the class's label; name, value, name, value...
ENUM_VALUE = 38  # a Flag, or a member with no name: the class's label; its value
CUSTOM = 39  # the class's label; what its `encode=` returned
HANDLE = 40  # its kind, u8; its stored form
# The type's name, as `fractions.Fraction`; the parts that its adapter in `libraries` makes.
LIBRARY = 41  # with no name, it marks what a hook made of a secret
# Its factory, if any: B, L or C, and a built-in's name, a library type's name or a label; a dict.
DEFAULTDICT = 42  # the last

HANDLE_CODES = range(16)
SMALL_INTS = range(-(2**63), 2**64)

# First bytes of msgpack objects. For an extension, how far on its code is.
ARRAYS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
EXTENSIONS = {0xC7: 2, 0xC8: 3, 0xC9: 5} | dict.fromkeys(range(0xD4, 0xD9), 1)
SCALARS = frozenset(range(256)) - ARRAYS - MAPS - EXTENSIONS.keys()

# msgpack allocates an array on the word of its header. Up to this length, lies are cheap.
HARMLESS_BYTES = 1024
_KEPT_BUFFER_BYTES = 1024 * 1024

# A packer is dear to make, and cannot be shared while it works.
_idle_packers: list[Any] = []


@dataclass(frozen=True)
class Limits:
    """Holds the ceilings on one message or slot."""

    max_bytes: int = 16 * 1024 * 1024
    max_depth: int = 100
    max_items: int = 1_000_000
    max_collisions: int = 64

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            highest = _DEEPEST if field.name == "max_depth" else _LONGEST
            if type(value) is not int:
                raise TypeError(f"{field.name} must be an int, not {value!r}")
            if not 1 <= value <= highest:
                raise ValueError(f"{field.name} must be from 1 to {highest:,}, not {value:,}")

    @classmethod
    def widest(cls) -> Self:
        """Return the highest limits, for showing what a node has already accepted."""
        return cls(_LONGEST, _DEEPEST, _LONGEST, _LONGEST)

    def for_comparing(self) -> Self:
        """Return limits with room for the form in which values are compared, which is longer."""
        most_bytes, most_items = 8 * self.max_bytes, 2 * self.max_items
        return replace(
            self, max_bytes=min(most_bytes, _LONGEST), max_items=min(most_items, _LONGEST)
        )


def too_large(limits: Limits, limit: str, where: str = "the encoded value") -> TooLarge:
    ceiling = getattr(limits, limit)
    return TooLarge(f"{where} has more than {ceiling:,} {_UNITS[limit]} (the limit {limit})")


def out_of_stack(where: str = "the encoded value") -> TooLarge:
    return TooLarge(f"{where} is nested too deeply for what is left of the stack; lower max_depth")


def extension(code: int, payload: bytes = b"") -> Any:
    # ExtType's own constructor spends longer on checks than packing takes.
    return tuple.__new__(msgpack.ExtType, (code, payload))


def pack(tree: object) -> bytes:
    try:
        packer = _idle_packers.pop()
    except IndexError:
        packer = msgpack.Packer(strict_types=True)
    data: bytes = packer.pack(tree)
    if len(data) <= _KEPT_BUFFER_BYTES:
        _idle_packers.append(packer)
    return data


def unpack(data: bytes) -> Any:
    """Return the tree in screened bytes, with a tuple (code, payload) for each extension."""
    return msgpack.unpackb(data, ext_hook=lambda code, payload: (code, payload))


def screen(data: bytes, limits: Limits) -> None:
    """Refuse bytes that would unpack to too much, without building any of it."""
    if len(data) > limits.max_bytes:
        raise too_large(limits, "max_bytes")
    if len(data) > limits.max_items:  # an item takes at least a byte
        _count_items(data, limits)
    elif len(data) > HARMLESS_BYTES:
        _reader(data).skip()


def _reader(data: bytes) -> Any:
    reader = msgpack.Unpacker(max_buffer_size=len(data))
    reader.feed(data)
    return reader


def _count_items(data: bytes, limits: Limits) -> None:
    reader = _reader(data)
    tell, skip = reader.tell, reader.skip
    pending, room = 1, limits.max_items
    while pending:
        pending -= 1
        first = data[tell()]
        if first in ARRAYS:
            length = reader.read_array_header()
            pending += length
            room -= length and _items_in_array(length, data, tell())
        elif first in MAPS:
            length = reader.read_map_header()
            pending += 2 * length
            room -= length
        else:
            skip()
        if room < 0:
            raise too_large(limits, "max_items")


def _items_in_array(length: int, data: bytes, start: int) -> int:
    offset = EXTENSIONS.get(data[start])
    code = data[start + offset] if offset else 0
    if code in (DICT, RECORD):
        return length // 2
    return length - 1 if code >= TUPLE else length
