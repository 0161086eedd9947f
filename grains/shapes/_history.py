"""Holds what a store remembers of one grain class, and its stored form.

Data outlives many releases, so the last shape is not enough: a field may come back, years after it
went, to values of another type. So each class has a `Schema`, with every name that it has stored
under. A migration rewrites the state, and so begins a `VersionRange` with schemas of its own.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import astuple
from typing import Any, NamedTuple, Self

from einkorn._core.errors import StoreError

from ._shape import GRAIN, ClassKey, Type

_LAYOUT = 1


class Slot(NamedTuple):
    """Holds all that is known of one stored name."""

    names: tuple[str, ...]  # of the field that it has held, the latest last
    types: tuple[Type, ...]  # that its values may have


class Placed(NamedTuple):
    """Records a field as one release had it."""

    stored: str
    marks: tuple[str, ...] = ()
    retyped: int = 0  # how often `retyped` named it


Fields = dict[str, Placed]


class Schema(NamedTuple):
    """Lists every name that one class has stored under."""

    kind: str
    slots: Mapping[str, Slot] = {}
    # The last new release, and those gone back to since: the next may descend from any of them.
    recent: tuple[Fields, ...] = ()

    def is_log(self, stored: str) -> bool:
        return stored in self.slots and any(t.kind == "log" for t in self.slots[stored].types)

    @property
    def logs(self) -> list[str]:
        return list(filter(self.is_log, self.slots))

    def only(self, written: Collection[str]) -> Self:
        if self.kind not in ("grain", "record") or not written:
            return self  # only mail may hold such a class
        written = {*written, *self.logs}  # which have no slots
        slots = {stored: slot for stored, slot in self.slots.items() if stored in written}
        recent = [{n: p for n, p in one.items() if p.stored in written} for one in self.recent]
        return self._replace(slots=slots, recent=tuple(recent))


class Accepted(NamedTuple):
    """Records one accepted shape of one class."""

    releases: tuple[int, ...]  # that had it
    stored: dict[str, str]  # the stored names that are not the fields' own


class VersionRange(NamedTuple):
    """Covers the versions from one migration up to the next."""

    since: int
    schemas: Mapping[ClassKey, Schema] = {}
    accepted: Mapping[ClassKey, dict[str, Accepted]] = {}  # by digest
    releases: int = 0
    # The stored names of the grain's fields that went, and that came, with its migration.
    went: tuple[str, ...] = ()
    came: tuple[str, ...] = ()


class Given(NamedTuple):
    """Has the defaults of a class's fields, or the values of an enum's members."""

    key: ClassKey
    base: str  # the scalar that an enum extends, if any
    values: dict[str, str]  # encoded, and then in base 64


class History(NamedTuple):
    module: str = ""
    version: int = 0  # the highest so far
    ranges: tuple[VersionRange, ...] = ()  # oldest first
    origins: tuple[tuple[ClassKey, ...], ...] = ()  # the value classes that each release added
    inherited: bool = False  # it began after the class had stored something
    nodes: tuple[str, ...] = ()  # that took up the class while it had stored nothing
    given: tuple[Given, ...] = ()  # by the code of the highest version that opened it last

    def range_of(self, version: int) -> VersionRange | None:
        return next((one for one in reversed(self.ranges) if one.since <= version), None)

    def latest_fields(self) -> Fields:
        return self.ranges[-1].schemas[GRAIN].recent[-1]

    @property
    def is_a_guess(self) -> bool:
        """Say whether it knows only the first code that opened a store of format 1."""
        return self.inherited and [one.releases for one in self.ranges] == [1]

    def is_ahead_of(self, earlier: "History") -> bool:
        """Say whether it has a release or a value class that the other lacks."""
        now, before = ([one.releases for one in history.ranges] for history in (self, earlier))
        return now != before or self.origins != earlier.origins

    def only(self, written: Mapping[str, Collection[str]]) -> Self:
        """Give a history with no migration, less the fields that no stored instance has.

        `written` has the stored names that were found, by the names of their classes.
        """
        [versions] = self.ranges
        schemas = {key: one.only(written.get(key[0], ())) for key, one in versions.schemas.items()}
        return self._replace(ranges=(versions._replace(schemas=schemas, accepted={}),))

    def pack(self) -> bytes:
        own = [self.module, self.version, self.origins, self.inherited, self.nodes, self.given]
        tree = [_LAYOUT, *own, [*map(_pack_range, self.ranges)]]
        return json.dumps(tree, separators=(",", ":"), default=astuple).encode()  # for each `Type`

    @classmethod
    def unpack(cls, name: str, data: bytes) -> Self:
        try:
            layout, module, version, origins, inherited, nodes, *more, ranges = json.loads(data)
            [given] = more or [()]  # which the first stores of format 2 lack
            if layout != _LAYOUT:
                raise ValueError(f"its layout is {layout!r}, which a later einkorn wrote")
            added = tuple(tuple((name, origin) for name, origin in keys) for keys in origins)
            ranges = tuple(map(_unpack_range, ranges))
            given = tuple(Given((n, o), base, dict(values)) for (n, o), base, values in given)
            history = cls(module, version, ranges, added, inherited, tuple(nodes), given)
            history.latest_fields()
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise StoreError(f"the stored shape of {name} cannot be read: {error}") from error
        return history


def _pack_range(versions: VersionRange) -> list[Any]:
    since, schemas, accepted, *rest = versions
    return [since, [[key, *one] for key, one in schemas.items()], list(accepted.items()), *rest]


def _unpack_range(tree: Any) -> VersionRange:
    since, schemas, accepted, releases, went, came = tree
    return VersionRange(
        int(since),
        {(name, origin): _unpack_schema(*rest) for (name, origin), *rest in schemas},
        {(name, origin): _unpack_accepted(shapes) for (name, origin), shapes in accepted},
        int(releases),
        tuple(went),
        tuple(came),
    )


def _unpack_schema(kind: str, slots: Any, recent: Any) -> Schema:
    known = {s: Slot(tuple(names), _unpack_types(types)) for s, (names, types) in slots.items()}
    fields = ({name: _unpack_placed(*placed) for name, placed in one.items()} for one in recent)
    return Schema(kind, known, tuple(fields))


def _unpack_placed(stored: str, marks: list[str], retyped: int) -> Placed:
    return Placed(stored, tuple(marks), int(retyped))


def _unpack_accepted(shapes: Any) -> dict[str, Accepted]:
    return {d: Accepted(tuple(releases), dict(names)) for d, (releases, names) in shapes.items()}


def _unpack_types(trees: Any) -> tuple[Type, ...]:
    return tuple(
        Type(kind, name, _unpack_types(args), origin, tuple(bases))
        for kind, name, args, origin, bases in trees
    )
