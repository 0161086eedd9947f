"""Says which grains a query wants and in what order, and writes a place in that order as text."""

import base64
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import NamedTuple, Self

import msgpack

from einkorn._core.codec import Codec

from .._paths import KEY, Fields, Path, shown
from ._conditions import Condition, read_condition

_CHECK_BYTES = 8


class Ordering(NamedTuple):
    path: Path
    descends: bool


class Place(NamedTuple):
    """Names the row at which a page has ended."""

    parts: list[bytes]  # its sort keys, one for each of `Criteria.order`
    given: int  # the number of rows up to it, for the limit


@dataclass(frozen=True)
class Criteria:
    fields: Fields
    conditions: tuple[Condition, ...] = ()
    orderings: tuple[Ordering, ...] = ()
    limit: int | None = None

    def where(self, conditions: dict[str, object]) -> Self:
        added = (read_condition(self.fields, *condition) for condition in conditions.items())
        return replace(self, conditions=(*self.conditions, *added))

    def order_by(self, names: tuple[str, ...]) -> Self:
        orderings = []
        for name in names:
            descends = isinstance(name, str) and name.startswith("-")
            path = self.fields.path(name[1:] if descends else name)
            if not self.fields.has_order(path):
                declared = " | ".join(type.text() for type in path.types)
                problem = f"{self.fields.label}.{path.name} is {declared}, which has no order"
                if inner := next(iter(self.fields.inside(path.types)), None):
                    problem += f": order by a field of it, as in '{path.name}__{inner}'"
                raise TypeError(problem)
            orderings.append(Ordering(path, descends))
        return replace(self, orderings=tuple(orderings))

    def at_most(self, limit: int) -> Self:
        if type(limit) is not int or limit < 0:
            kind = ValueError if type(limit) is int else TypeError
            raise kind(f"a limit is a whole number from 0, not {shown(limit)}")
        return replace(self, limit=limit)

    @property
    def order(self) -> list[Ordering]:
        """Give the whole order: it ends with the key, and leaves out what can decide nothing."""
        settled = [one.path for one in self.conditions if one.operator == "eq"]
        order: list[Ordering] = []
        for ordering in self.orderings:
            if ordering.path == KEY:
                return [*order, ordering]
            if ordering.path not in settled:
                settled.append(ordering.path)
                order.append(ordering)
        return [*order, Ordering(KEY, False)]

    @property
    def outline(self) -> str:
        """Describe it without its values."""
        conditions = sorted(f"{one.path.name}__{one.operator}" for one in self.conditions)
        order = ["-" * one.descends + one.path.name for one in self.orderings]
        return ascii((conditions, order, self.limit))


class Cursors:
    """Writes the places of one query, each with a check that no other query's passes."""

    def __init__(self, type: str, criteria: Criteria, codec: Codec) -> None:
        wanted = [(c.path.name, c.operator, sorted({*c.keys(codec)})) for c in criteria.conditions]
        self._query = msgpack.packb([type, criteria.outline, sorted(wanted)])
        self._label, self._length = criteria.fields.label, len(criteria.order)

    def _check(self, body: bytes) -> bytes:
        return blake2b(self._query + body, digest_size=_CHECK_BYTES).digest()

    def write(self, place: Place) -> str:
        body = msgpack.packb(place)
        return base64.urlsafe_b64encode(self._check(body) + body).decode().rstrip("=")

    def read(self, text: object) -> Place:
        if not isinstance(text, str):
            raise TypeError(f"after takes a page's `next`, which is text, not {shown(text)}")
        try:
            data = base64.b64decode(text + "=" * (-len(text) % 4), "-_", validate=True)
            check, body = data[:_CHECK_BYTES], data[_CHECK_BYTES:]
            match check == self._check(body) and msgpack.unpackb(body):
                case [[*parts], int(count)] if count >= 0 and len(parts) == self._length:
                    if all(type(part) is bytes for part in parts):
                        return Place(parts, count)
        except ValueError:
            pass
        raise ValueError(
            f"{shown(text)} is no cursor of this query of {self._label}: pass the `next` of one of "
            "its own pages, with the same conditions, order and limit, or None to begin"
        )
