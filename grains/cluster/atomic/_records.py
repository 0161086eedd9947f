"""What the branches of a transaction say to each other, and its bytes. No I/O."""

from dataclasses import fields, is_dataclass
from typing import Any, Literal, NamedTuple, Self

import msgpack

from einkorn._core.codec import Encoded
from einkorn._core.rows import unpack_shaped
from einkorn.store import (
    CancelMail,
    Change,
    DropRecord,
    DropRecords,
    Expect,
    GrainAddress,
    Grant,
    NewMail,
    PutRecord,
    StoredMail,
    StoredReply,
)

from ...atomic import Age

Outcome = Literal["committed", "aborted", "gave way", "unknown"]

_AGE = tuple[int, int, str]
TALLIES = dict[str, tuple[str, int, float, int, bytes]]
_ENDING = tuple[bytes, bool, bool, bool, _AGE | None]
_RECORDS: tuple[Any, ...] = (
    *(Change, Grant, GrainAddress, NewMail, CancelMail, StoredReply),
    *(PutRecord, DropRecord, DropRecords, Expect, StoredMail),
)
_CODES = {record: code for code, record in enumerate(_RECORDS)}


class Tally(NamedTuple):
    """Sums up one node's branch."""

    token: str  # a branch that is made after the node's first has ended has another
    joined: int  # grains
    waited: float  # seconds, for other transactions
    claim_changes: int = 0
    claims: bytes = b""  # the unique values of those of its grains whose values have changed


class Identity(NamedTuple):
    """Names one attempt of a transaction, and its root's turn."""

    id: str
    node: str
    message_id: str
    label: str
    message_attempt: int  # which a rerun does not raise, and a retry does


class Header(NamedTuple):
    """Goes with each joined call."""

    identity: Identity
    age: Age
    timeout: float
    clock: int
    tallies: dict[str, Tally]  # by node
    is_suspect: bool = False  # an earlier attempt has lost the answer to this call

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        shape = tuple[tuple[str, str, str, str, int], _AGE, float, int, TALLIES, bool]
        identity, age, timeout, clock, tallies, is_suspect = unpack_shaped(data, shape)
        return cls(
            Identity(*identity), tuple(age), timeout, clock, read_tallies(tallies), is_suspect
        )


class Ending(NamedTuple):
    """Says why a branch has stopped. With no error, the transaction is to run again."""

    error: bytes = b""
    crashed: bool = False
    cut: bool = False
    gives_way: bool = False  # to an ordinary turn, so its places are kept
    behind: Age | None = None  # of the transaction that it has given way to


class Report(NamedTuple):
    """Is the answer to a joined call, or else only the news of a branch."""

    clock: int
    tallies: dict[str, Tally]
    spoiled: bytes  # an error that keeps the transaction from committing
    ending: Ending | None
    has_changed: bool = False  # the call has, or one beneath it
    raised: bool = False
    value: bytes = b""

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        shape = tuple[int, TALLIES, bytes, _ENDING | None, bool, bool, bytes]
        clock, tallies, spoiled, ending, *answer = unpack_shaped(data, shape)
        if ending is not None:
            ending = Ending(*ending)._replace(behind=ending[-1] and tuple(ending[-1]))
        return cls(clock, read_tallies(tallies), spoiled, ending, *answer)


def read_tallies(plain: dict[str, Any]) -> dict[str, Tally]:
    return {node: Tally(*tally) for node, tally in plain.items()}


def pack(value: object) -> Encoded:
    return Encoded(msgpack.packb(value, unicode_errors="surrogatepass"))


def pack_changes(changes: list[tuple[int, Change]]) -> bytes:
    """Pack changes, each with its time on the transaction's clock."""
    return pack(_flatten(changes))


def unpack_changes(data: bytes) -> list[tuple[int, Change]]:
    return [(int(time), change) for time, change in _unpack(data)]


def _flatten(value: Any) -> Any:
    if (code := _CODES.get(type(value))) is not None:
        parts = [getattr(value, f.name) for f in fields(value)] if is_dataclass(value) else [*value]
        return msgpack.ExtType(code, pack(_flatten(parts)))
    return [_flatten(item) for item in value] if isinstance(value, list | tuple) else value


def _unpack(data: bytes) -> Any:
    def record(code: int, parts: bytes) -> object:
        return _RECORDS[code](*_unpack(parts))

    return msgpack.unpackb(data, ext_hook=record, unicode_errors="surrogatepass")
