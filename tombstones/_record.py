"""The tombstone, and its bytes."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from operator import attrgetter
from typing import Any

import msgpack

from einkorn._core.errors import StoreError
from einkorn._core.exits import StopReason
from einkorn._core.rows import Number, is_moment, pack_row, unpack_row

Pattern = tuple[str, str, str, str, str]  # what two crashes share if they are the same crash
Summary = tuple[int, float, str | None, Pattern]  # sequence, timestamp, error type, pattern

_LAYOUT = 1


@dataclass(frozen=True, slots=True)
class Tombstone:
    """Records one crash. It holds no arguments and no state."""

    sequence: int
    timestamp: datetime
    reason: StopReason
    node: str
    subject: str
    spec: str
    method: str | None
    error_type: str | None
    error_message: str
    traceback: str
    code_version: str
    input_digest: str
    attempts: int
    message_id: str | None
    sender: str | None
    trace_id: str | None
    replayable: bool


# The order of the fields above is the stored order.
_plain_fields = attrgetter(*(field.name for field in fields(Tombstone)[3:]))
_TYPES = (dict, Number, str, *(field.type for field in fields(Tombstone)[3:]))
_REASONS = {reason.value: reason for reason in StopReason}


def pack(tombstone: Tombstone, observed: dict[str, Any]) -> bytes:
    """Encode a tombstone, with what `@ek.observe` lets listings show of message and state."""
    head = [observed, tombstone.timestamp.timestamp(), tombstone.reason.value]
    return pack_row(_LAYOUT, [*head, *_plain_fields(tombstone)])


def unpack(sequence: int, record: bytes) -> tuple[Tombstone, dict[str, Any]]:
    try:
        observed, when, reason, *rest = unpack_row(_LAYOUT, record, _TYPES)
        timestamp = datetime.fromtimestamp(when, UTC)
        return Tombstone(sequence, timestamp, _REASONS[reason], *rest), observed
    except (ValueError, TypeError, KeyError, OverflowError, OSError) as error:
        raise StoreError(f"tombstone {sequence} cannot be read: {error}") from error


def as_listed(tombstone: Tombstone, observed: dict[str, Any]) -> Tombstone:
    """Hide the method, and the traceback that names it, if the class hides its messages."""
    hidden = tombstone.method is not None and observed.get("message") is None
    return replace(tombstone, method=None, traceback="") if hidden else tombstone


def summarize(page: Iterable[tuple[int, bytes]]) -> list[Summary]:
    """Read just enough to filter and group by, without the cost of making each `Tombstone`."""
    found: list[Summary] = []
    unpackb = msgpack.unpackb
    for sequence, record in page:
        try:
            row = unpackb(record, use_list=False, unicode_errors="surrogatepass")
            if row[0] != _LAYOUT:
                raise ValueError(f"its layout is {row[0]!r:.40}, not {_LAYOUT}")
            _, _, when, reason, _, subject, spec, _, error_type, _, _, version, digest = row[:13]
            pattern = subject, spec, reason, version, digest
            if not (is_moment(when) and "".join(pattern)):  # or a `TypeError`
                raise ValueError("it has the wrong fields")
        except (ValueError, TypeError, LookupError) as error:
            raise StoreError(f"tombstone {sequence} cannot be read: {error}") from error
        found.append((sequence, when, error_type, pattern))
    return found
