"""What the branches of a transaction say to each other, and its bytes. No I/O.

All of it is plain MessagePack. A joined call is never resent or withdrawn, and has no deadline of
its own. Neither it nor a request below counts towards the limits on calls under way, as those calls
may be waiting for its transaction. Each record is a list of:

    identity    The attempt's id, the root's node, the id of its message, its label, and the
                message's `attempt`
    header      identity, age, timeout, clock, tallies; whether an earlier attempt has lost this
                call
    tallies     (A map by node) the branch's token, its grains, the seconds for which it has waited,
                how often its grains' unique values have changed, and those that have
    report, a joined call's result
                clock, tallies, an error that forbids the commit or nothing, ending; whether the
                call changed anything, whether it raised, and its value
    ending      Nil; or an error, which is empty for a rerun, whether that is a crash, whether it
                was cut short, whether it gives way to an ordinary turn, and the age to go behind or
                nil

These requests have the attempt's id as their text. The result is nil if the node has no such
branch.

    enlist      To the root. Value: the branch's node and token. Result: at the end: `committed`,
                `aborted`, `gave way` (aborted, with its places kept) or `unknown`. The root commits
                only once it has this call
    end         To the root; or each branch, if the root is slow to unwind. Value: a report with an
                ending
    give up     To a call's node. Value: its id. Result: the call's own report follows
    hold        To each branch, if there are several. Value: its token. Result: whether it is whole.
                No conflict can now roll it back
    prepare     To each branch. Value: its token, and an offset. Result: the size of its changes,
                and a page of them
    confirm     To each branch, if the root raised. Value: its token. Result: whether all that it
                read was held, and is on disk
    standing    To a branch, at the timeout. Result: whether it waits for others, the nodes that
                have its calls, and tallies
    places      To the root, by a node that keeps places for the rerun. Result: no, as soon as they
                are not needed; or yes after 0.2 s, and the node asks again
    waits       To any node. Value: 0, or the number of a call of the node named in the text; then
                the seeker's identity. Result: what that waits for on other nodes, and whether
                another transaction is in its way
    siblings    To a branch. Value: the id of a joined call, and the grain from which the search
                began. Result: the joined calls that it waits for on other nodes
    gives way   To the root, by the node of an actor that it waits for. Result: at the end: whether
                its places are kept
"""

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
