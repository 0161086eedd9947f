"""The keys and bodies of classes, grains, names and tombstones.

Every record lives in the one map, under a first byte that gives its kind. A new kind takes a free
byte, and a line in `describe`. A named LMDB database for each kind was rejected: each one that a
commit touches costs a root page of its own, and the page that points to it.

On disk the map is one unnamed LMDB 0.9 database, and each value is a body followed by the CRC-32 of
key and body. Numbers are big-endian, so that keys sort as their numbers do: a class is 4 bytes, and
an id or a sequence 8. These are the keys and bodies of format 2; `_mail_layout.py` has those in
lower case.

    "\\0format"                 `einkorn`, the version (4 bytes), the store's secret (32)
    "#"                         The counts of classes and of their aliases (4 each); first kept and
                                next tombstone sequence, bytes of recordings (8 each); the count of
                                shapes (4)
    "A" earlier name of a class
                                Its current name
    "B" name of a class, id, sequence
                                Empty: this grain has that recording. The name and the id are in
                                msgpack, as the recording has them
    "C" sequence                A tombstone's recording, which a replay needs
    "E" class id sequence       Empty: the grain has remains, among them its reminders, tasks and
                                parked mail below that sequence
    "F" name of a class         Its shape
    "G" class id                The head: has state (1), version (8), length of the first name (2),
                                that name, marks
    "G" class id "s" slot       `u` and a u64, or `e` and encoded bytes
    "I" class id                Empty: the grain has state and is listed by its id
    "M" class id                Empty: the grain has quarantine marks
    "N" class name              The id. Past 448 bytes the key ends in the name's SHA-256, and the
                                rest follows the id
    "O" class id name           Empty: that name, as in `N`, leads to this grain and is not its
                                first
    "R" sequence                A tombstone
    "S" sequence                Empty: that tombstone was erased, or the store that this one was
                                copied from skipped it
    "T" name of a class         Its number, which is permanent
    "X" class key               A *record* of an index, history, a Log or a workflow. Its key has up
                                to 480 bytes, and PostgreSQL keeps the same in its table `records`

Format 1 has no "B", "F", "O" or "X" records, no count of shapes, and no receipts.
"""

import hashlib
import struct
from collections.abc import Mapping

import msgpack

from .._backend import StoredGrain
from .._change import SlotValue
from . import _mail_layout as mail
from ._map import Damage, OrderedMap

FORMAT_VERSION = 2

# Every format keeps this key as its first, and starts the body with MAGIC and its version.
FORMAT_KEY = b"\0format"
MAGIC = b"einkorn"
FORMAT = struct.Struct(">7sI")  # followed by the secret

COUNTERS_KEY = b"#"
ALIAS = b"A"  # + an earlier name of a class: its current one
RECORDING_OF = b"B"  # + owner + sequence: this grain has that recording
RECORDING = b"C"  # + sequence
UNSWEPT = b"E"  # + class + id + sequence: an erase has left remains of this grain
SHAPE = b"F"  # + the class's current name
GRAIN = b"G"  # + class + id: the head; and after that SLOT + the slot's name
LISTED_ID = b"I"  # + class + id: this grain is listed by its id
MARKED = b"M"  # + class + id: this grain has marks
NAME = b"N"  # + class + name
OTHER_NAME = b"O"  # + class + id + name: it leads to this grain, and is not its first
TOMBSTONE = b"R"  # + sequence
SKIPPED = b"S"  # + sequence: its tombstone was erased, or this is the copy of a store with a gap
TYPE = b"T"  # + the class's name: its number
RECORD = b"X"  # + class + the key of one of the records of store/_records/
SLOT = b"s"
# The kinds in lower case are those of _mail_layout.

CLASS_BYTES = 4
GRAIN_KEY_BYTES = 1 + CLASS_BYTES + 8
NAME_CUT = 448  # LMDB's keys end at 511 bytes, so the rest of a longer name becomes a digest

_HEAD = struct.Struct(">?qH")  # has state, version, length of the name; then name and marks
_COUNTERS = struct.Struct(">IIQQQ")  # then the count of shapes, which format 1 lacks
_OWNER_BYTES = 3 + 1 + 257 + 9  # at most: an array's header, the layout, the name and the id
U64, ENCODED = b"u", b"e"  # how the body of a slot begins


class BadRecord(Damage):
    """The record with this key, or one next to it, is damaged."""

    def __init__(self, key: bytes, text: str = "{} fails its checksum") -> None:
        super().__init__(text.format(describe(key, {})))
        self.key, self.text = key, text


def named(damage: Damage, numbers: Mapping[str, bytes]) -> Damage:
    """Describe the same damage with the name of a class in place of its number."""
    if isinstance(damage, BadRecord):
        return Damage(damage.text.format(describe(damage.key, numbers)))
    return damage


def format_body(secret: bytes) -> bytes:
    return FORMAT.pack(MAGIC, FORMAT_VERSION) + secret


def first_records(secret: bytes) -> list[tuple[bytes, bytes]]:
    """List the records of an empty store."""
    counters = (COUNTERS_KEY, Counters().body()), (mail.COUNTERS_KEY, mail.MailCounters().body())
    return [(FORMAT_KEY, format_body(secret)), *counters]


class Counters:
    """Counts the records. Tombstones leave oldest first, so those kept are one range."""

    def __init__(self, body: bytes = _COUNTERS.pack(0, 0, 1, 1, 0)) -> None:
        self.classes, self.aliases, *tombstones = _COUNTERS.unpack_from(body)
        self.first_sequence, self.next_sequence, self.recording_bytes = tombstones
        self.shapes = int.from_bytes(body[_COUNTERS.size :][:4])

    @classmethod
    def read(cls, map: OrderedMap) -> "Counters":
        if (body := map.get(COUNTERS_KEY)) is None:
            raise Damage("the record of counters is missing")
        return cls(body)

    def body(self) -> bytes:
        tombstones = self.first_sequence, self.next_sequence, self.recording_bytes
        return _COUNTERS.pack(self.classes, self.aliases, *tombstones) + self.shapes.to_bytes(4)


def owner(type: str, id: int) -> bytes:
    """Name a grain as its recordings do. No result is the beginning of another."""
    return bytes(msgpack.packb(type) + msgpack.packb(id))


def owner_of(recording: bytes) -> bytes | None:
    """Read the grain that a recording names, as postgres/sql/capsules.sql does.

    A recording is a msgpack array that begins with a layout number, the class's name and the id.
    Storing the owner beside it was rejected, as format 1 did not: this way the index is a function
    of the recordings alone, and an upgrade, a copy and `verify` each work it out.
    """
    head = msgpack.Unpacker(read_size=_OWNER_BYTES, max_buffer_size=_OWNER_BYTES)
    head.feed(recording[:_OWNER_BYTES])
    try:
        length = head.read_array_header()
        _, type, id = head.unpack(), head.unpack(), head.unpack()
    except (ValueError, msgpack.UnpackException):
        return None
    names_one = length >= 3 and isinstance(type, str) and isinstance(id, int)
    return owner(type, id) if names_one else None


def recording_entry(key: bytes, recording: bytes) -> bytes | None:
    """Make the key that lists a recording under its grain, if it names one."""
    grain = owner_of(recording)
    return grain and RECORDING_OF + grain + key[1:]


def head_body(grain: StoredGrain) -> bytes | None:
    """Pack all of a grain but its slots, or return None if there is nothing to keep."""
    name = (grain.name or "").encode()
    if not name and grain.version is None and not grain.marks:
        return None
    return _HEAD.pack(grain.version is not None, grain.version or 0, len(name)) + name + grain.marks


def parse_head(body: bytes | None) -> StoredGrain:
    if body is None:
        return StoredGrain(None, None, {})
    has_state, version, name_length = _HEAD.unpack_from(body)
    name_end = _HEAD.size + name_length
    name = body[_HEAD.size : name_end].decode()
    return StoredGrain(name or None, version if has_state else None, {}, body[name_end:])


def name_and_version(head: bytes) -> tuple[str | None, int] | None:
    """Unpack only these from the body of a head, or return None if the grain has no state."""
    has_state, version, name_length = _HEAD.unpack_from(head)
    name = head[_HEAD.size : _HEAD.size + name_length].decode() if name_length else None
    return (name, version) if has_state else None


def slot_body(value: SlotValue) -> bytes:
    return U64 + value.to_bytes(8) if isinstance(value, int) else ENCODED + value


def parse_slot(body: bytes) -> SlotValue:
    return int.from_bytes(body[1:]) if body[:1] == U64 else body[1:]


def name_key(number: bytes, name: bytes) -> bytes:
    if len(name) > NAME_CUT:
        name = name[:NAME_CUT] + hashlib.sha256(name).digest()
    return NAME + number + name


def other_name_key(name_key: bytes, id: int) -> bytes:
    """Make the key that lists a name under its grain, from that of the name's own record."""
    return OTHER_NAME + name_key[1 : 1 + CLASS_BYTES] + id.to_bytes(8) + name_key[1 + CLASS_BYTES :]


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
        RECORDING: f"the recording of tombstone {sequence}",
        RECORDING_OF: f"the listing of the recording of tombstone {int.from_bytes(key[-8:])}",
        SHAPE: f"the shape of class {_quote(key[1:])}",
        GRAIN: f"slot {_quote(rest[9:])} of {grain}" if rest[8:] else f"the head of {grain}",
        UNSWEPT: f"the listing of the remains of {grain}",
        LISTED_ID: f"the listing of {grain}",
        MARKED: f"the listing of the marks of {grain}",
        NAME: f"the name {_quote(rest[:NAME_CUT])} of {type}",
        OTHER_NAME: f"the listing of a name of {grain}",
        RECORD: f"the record {rest[:32].hex()} of {type}",
        TOMBSTONE: f"tombstone {sequence}",
        SKIPPED: f"the gap at tombstone {sequence}",
        ALIAS: f"the class alias {_quote(key[1:])}",
        mail.COUNTERS_KEY: "the record of the mail's counters",
        mail.EXPIRY: "the expiry of a stored reply",
        mail.HEAD: f"the head of a stream to {grain}",
        mail.OWNED: f"the listing of reminder or task {int.from_bytes(key[-8:])}",
        mail.PARKED_AT: f"the listing of parked message {int.from_bytes(key[-8:])}",
        mail.REPLY: f"a stored reply of {grain}",
        mail.PARKED: f"parked message {sequence}",
        mail.ROW: f"message {int.from_bytes(key[-8:])} to {grain}",
        mail.WAKE: f"the wake entry of {type}/{int.from_bytes(key[-8:])}",
        TYPE: f"the number of class {_quote(key[1:])}",
    }.get(kind, f"the record {key[:32].hex()}")


def _quote(text: bytes) -> str:
    return repr(text.decode(errors="replace"))
