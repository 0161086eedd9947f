"""Gives a durable message its stored form: a method's name, and its arguments by name."""

import math
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Self, get_args

from einkorn._core.errors import SchemaError
from einkorn._core.rows import Number, is_moment, pack_row, unpack_row
from einkorn.supervision import Schedule

_LAYOUT = 2
_BEGINS_LAYOUT_1 = b"\x9c\x01"  # an array of 12, as store format 1 wrote it
_LOOK_AHEAD = 2e9  # seconds, within which a cron series finds its next tick


@dataclass(slots=True)
class MailBody:
    method: str
    arguments: bytes  # one dict, encoded
    key: int | str  # of the receiver, as its sender wrote it
    sender: str | None
    sent: Number
    idempotency_key: str | None = None
    name: str | None = None  # of a reminder
    first: Number | None = None
    period: Number | str | None = None
    tick: int = 0
    trace: str | None = None  # the W3C trace context of what sent it
    propagated: bytes = b""
    from_grain: bool = False

    @property
    def schedule(self) -> Schedule | None:
        return None if self.first is None else Schedule(self.first, self.period)

    def of_this_tick(self, name: str) -> str:
        """Extend an id with the tick, as each tick of a series is a message of its own."""
        return f"{name}#{self.tick}" if self.tick else name

    def pack(self) -> bytes:
        return pack_row(_LAYOUT, _values(self))

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            if data.startswith(_BEGINS_LAYOUT_1):
                body = cls(*unpack_row(1, data, _TYPES[:-2]))
                body.from_grain = body.sender is not None  # or an actor, which it did not record
            else:
                body = cls(*unpack_row(_LAYOUT, data, _TYPES))
            if body.period is not None:
                Schedule(0, body.period).check_period()
        except (ValueError, TypeError) as error:
            raise SchemaError(f"the stored message cannot be read: {error}") from error
        if (body.first is not None or body.period is not None) and not body._has_a_schedule():
            raise SchemaError("the stored message cannot be read: its times are impossible")
        return body

    def _has_a_schedule(self) -> bool:
        if self.first is None or not (is_moment(min(self.first, 0)) and self.first < math.inf):
            return False
        if isinstance(self.period, str) and not is_moment(self.first + self.tick + _LOOK_AHEAD):
            return False
        return 0 <= self.tick < 2**63


_TYPES = tuple(get_args(f.type) or f.type for f in fields(MailBody))  # quicker than unions
_values = attrgetter(*(field.name for field in fields(MailBody)))
