"""The layout of the records in LMDB; docs/storage.md has it as a table.

Every record lives in the one unnamed database, under a first byte that gives its kind, and ends
with a CRC-32 of its key and body. A named database for each kind was rejected: each one that a
commit touches costs a root page of its own, and the page that points to it.

Numbers are big-endian, so that keys sort as their numbers do.
"""

import hashlib
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING
from zlib import crc32

import lmdb

from .._backend import SlotValue, StoredGrain
from . import _mail_layout as mail
from ._map import Damage
from ._tombstones import owner_of

if TYPE_CHECKING:
    Txn = lmdb.Transaction[bytes]
else:
    Txn = lmdb.Transaction  # generic only in its stubs

FORMAT_VERSION = 2

# Every format keeps this key as its first, and starts the body with MAGIC and its version.
FORMAT_KEY = b"\0format"
MAGIC = b"einkorn"
FORMAT = struct.Struct(">7sI")  # followed by the secret

COUNTERS_KEY = b"#"
ALIAS = b"A"  # + an earlier name of a class: its current one
CAPSULE_OF = b"B"  # + owner + sequence: this grain has that capsule
CAPSULE = b"C"  # + sequence
SHAPE = b"F"  # + the class's current name
GRAIN = b"G"  # + class + id: the head; and after that SLOT + the slot's name
LISTED_ID = b"I"  # + class + id: this grain is listed by its id
MARKED = b"M"  # + class + id: this grain has marks
NAME = b"N"  # + class + name
TOMBSTONE = b"R"  # + sequence
SKIPPED = b"S"  # + sequence: no tombstone had it in the store that this one was copied from
TYPE = b"T"  # + the class's name: its number
SLOT = b"s"
# The kinds in lower case are those of _mail_layout.

CLASS_BYTES = 4
CHECKSUM_BYTES = 4
GRAIN_KEY_BYTES = 1 + CLASS_BYTES + 8
NAME_CUT = 448  # LMDB's keys end at 511 bytes, so the rest of a longer name becomes a digest

_HEAD = struct.Struct(">?qH")  # has state, version, length of the name; then name and marks
_COUNTERS = struct.Struct(">IIQQQ")  # then the count of shapes, which format 1 lacks
_U64, _ENCODED = b"u", b"e"


class BadRecord(Damage):
    def __init__(self, key: bytes) -> None:
        super().__init__(f"{describe(key, {})} fails its checksum")
        self.key = key


def named(damage: Damage, numbers: Mapping[str, bytes]) -> Damage:
    """The same damage, with the name of a class in place of its number."""
    if isinstance(damage, BadRecord):
        return Damage(f"{describe(damage.key, numbers)} fails its checksum")
    return damage


def seal(key: bytes, body: bytes) -> bytes:
    return body + crc32(body, crc32(key)).to_bytes(CHECKSUM_BYTES)


def is_sealed(key: bytes, value: bytes) -> bool:
    body = memoryview(value)[:-CHECKSUM_BYTES]
    return crc32(body, crc32(key)).to_bytes(CHECKSUM_BYTES) == value[-CHECKSUM_BYTES:]


def unseal(key: bytes, value: bytes) -> bytes:
    body = value[:-CHECKSUM_BYTES]
    if crc32(body, crc32(key)).to_bytes(CHECKSUM_BYTES) != value[-CHECKSUM_BYTES:]:
        raise BadRecord(key)
    return body


def format_body(secret: bytes) -> bytes:
    return FORMAT.pack(MAGIC, FORMAT_VERSION) + secret


@dataclass(slots=True)
class Counters:
    """Tombstones leave oldest first, so those kept are `first_sequence..next_sequence-1`."""

    classes: int = 0
    aliases: int = 0
    first_sequence: int = 1
    next_sequence: int = 1
    capsule_bytes: int = 0
    shapes: int = 0

    @classmethod
    def parse(cls, body: bytes | None) -> "Counters":
        if body is None:
            raise Damage("the record of counters is missing")
        counters = cls(*_COUNTERS.unpack_from(body))
        counters.shapes = int.from_bytes(body[_COUNTERS.size :][:4])
        return counters

    def body(self) -> bytes:
        tombstones = self.first_sequence, self.next_sequence, self.capsule_bytes
        return _COUNTERS.pack(self.classes, self.aliases, *tombstones) + self.shapes.to_bytes(4)


def capsule_entry(key: bytes, recording: bytes) -> bytes | None:
    """Make the key that lists a capsule under its grain, if it names one."""
    owner = owner_of(recording)
    return owner and CAPSULE_OF + owner + key[1:]


def head_body(grain: StoredGrain) -> bytes | None:
    """All of a grain but its slots; None if there is nothing to keep."""
    name = (grain.name or "").encode()
    if not name and grain.version is None and not grain.marks:
        return None
    return _HEAD.pack(grain.version is not None, grain.version or 0, len(name)) + name + grain.marks


def parse_head(body: bytes | None) -> StoredGrain:
    if body is None:
        return StoredGrain()
    has_state, version, name_length = _HEAD.unpack_from(body)
    name_end = _HEAD.size + name_length
    name = body[_HEAD.size : name_end].decode()
    return StoredGrain(name or None, version if has_state else None, {}, body[name_end:])


def slot_body(value: SlotValue) -> bytes:
    return _U64 + value.to_bytes(8) if isinstance(value, int) else _ENCODED + value


def parse_slot(body: bytes) -> SlotValue:
    return int.from_bytes(body[1:]) if body[:1] == _U64 else body[1:]


def name_key(number: bytes, name: bytes) -> bytes:
    if len(name) > NAME_CUT:
        name = name[:NAME_CUT] + hashlib.sha256(name).digest()
    return NAME + number + name


def name_body(id: int, name: bytes) -> bytes:
    return id.to_bytes(8) + name[NAME_CUT:]


def parse_name(key: bytes, body: bytes) -> tuple[bytes, int]:
    return key[1 + CLASS_BYTES :][:NAME_CUT] + body[8:], int.from_bytes(body[:8])


def describe(key: bytes, numbers: Mapping[str, bytes]) -> str:
    """Name a record for a person. The key may itself be damaged."""
    kind, number, rest = key[:1], key[1 : 1 + CLASS_BYTES], key[1 + CLASS_BYTES :]
    names = (name for name, known in numbers.items() if known == number)
    type = next(names, f"(class {int.from_bytes(number)})")
    grain = f"{type}/{int.from_bytes(rest[:8])}"
    sequence = int.from_bytes(key[1:9])
    return {
        FORMAT_KEY[:1]: "the format record",
        COUNTERS_KEY: "the record of counters",
        CAPSULE: f"the capsule of tombstone {sequence}",
        CAPSULE_OF: f"the listing of the capsule of tombstone {int.from_bytes(key[-8:])}",
        SHAPE: f"the shape of class {_quote(key[1:])}",
        GRAIN: f"slot {_quote(rest[9:])} of {grain}" if rest[8:] else f"the head of {grain}",
        LISTED_ID: f"the listing of {grain}",
        MARKED: f"the listing of the marks of {grain}",
        NAME: f"the name {_quote(rest[:NAME_CUT])} of {type}",
        TOMBSTONE: f"tombstone {sequence}",
        SKIPPED: f"the gap at tombstone {sequence}",
        ALIAS: f"the class alias {_quote(key[1:])}",
        mail.COUNTERS_KEY: "the record of the mail's counters",
        mail.EXPIRY: "the expiry of an outcome",
        mail.HEAD: f"the head of a stream to {grain}",
        mail.OWNED: f"the listing of reminder or task {int.from_bytes(key[-8:])}",
        mail.PARKED_AT: f"the listing of parked message {int.from_bytes(key[-8:])}",
        mail.OUTCOME: f"an outcome of {grain}",
        mail.PARKED: f"parked message {sequence}",
        mail.ROW: f"message {int.from_bytes(key[-8:])} to {grain}",
        mail.WAKE: f"the wake entry of {type}/{int.from_bytes(key[-8:])}",
        TYPE: f"the number of class {_quote(key[1:])}",
    }.get(kind, f"the record {key[:32].hex()}")


def _quote(text: bytes) -> str:
    return repr(text.decode(errors="replace"))
