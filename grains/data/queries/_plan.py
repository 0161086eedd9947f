"""Chooses an index for a query, and the ranges of it to read. It is pure.

An index fits by equalities on its first fields, and then one range or the order. Its ranges may
hold too much, as entries are cut short, but never too little: each row is tested again.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from einkorn._core.codec import Codec
from einkorn.store import prefix_end

from .._paths import KEY, Path
from .._sorting import text_prefix
from ._conditions import COMPARISONS, Condition
from ._criteria import Criteria, Ordering


class Index(NamedTuple):
    """Describes a ready index. An entry has its prefix, its paths' keys, the grain's, and an id."""

    paths: tuple[Path, ...]
    prefix: bytes
    is_unique: bool
    longest: int  # of an entry without its id


class Range(NamedTuple):
    low: bytes
    high: bytes  # the first key beyond it


@dataclass(frozen=True)
class Plan:
    index: Index
    start: bytes  # of every entry that it reads: the prefix, and the equalities
    ranges: list[Range]  # rising, and apart
    descends: bool
    depth: int  # how many of the order's first parts the entries follow, in that direction
    reach: int  # the same, with the rising parts that they follow among ties of those
    equalities: int
    is_bounded: bool  # by a range

    def lead(self, parts: Sequence[bytes], count: int) -> bytes:
        """Give how the entries begin whose rows have the first `count` of these sort keys."""
        return (self.start + b"".join(parts[:count]))[: self.index.longest]

    @property
    def narrows(self) -> bool:
        return self.equalities > 0 or self.is_bounded

    @property
    def merit(self) -> tuple[int, ...]:
        finds_one = self.index.is_unique and self.equalities == len(self.index.paths)
        return finds_one, self.equalities, self.is_bounded, self.reach, -len(self.index.paths)


def choose_plan(criteria: Criteria, indexes: Iterable[Index], codec: Codec) -> Plan | None:
    """Return the best plan, or None if no index fits."""
    plans = (_plan_for(index, criteria, codec) for index in indexes)
    fitting = (plan for plan in plans if plan.narrows or plan.depth)
    return max(fitting, key=lambda plan: plan.merit, default=None)


def _plan_for(index: Index, criteria: Criteria, codec: Codec) -> Plan:
    equal = {one.path: one for one in criteria.conditions if one.operator == "eq"}
    start, rest = index.prefix, [*index.paths, KEY]
    while len(rest) > 1 and rest[0] in equal:
        start += equal[rest.pop(0)].keys(codec)[0]
    equalities = len(index.paths) + 1 - len(rest)
    ranges, is_bounded = [_starting(start, index.longest)], False
    for condition in criteria.conditions:
        if (
            condition.path == rest[0]
            and (own := _ranges(start, condition, codec, index)) is not None
        ):
            ranges, is_bounded = _overlaps(ranges, own), True
    order = criteria.order
    depth = _followed(order, rest, descends := order[0].descends)
    reach = depth and depth + _followed(order[depth:], rest[depth:], False)
    return Plan(index, start, ranges, descends, depth, reach, equalities, is_bounded)


def _followed(order: Sequence[Ordering], paths: Sequence[Path], descends: bool) -> int:
    agrees = [one == (path, descends) for one, path in zip(order, paths, strict=False)]
    return [*agrees, False].index(False)


def _ranges(start: bytes, condition: Condition, codec: Codec, index: Index) -> list[Range] | None:
    how, longest = condition.operator, index.longest
    if how in ("eq", "in"):
        return sorted({_starting(start + key, longest) for key in condition.keys(codec)})
    if how == "startswith":
        return [_starting(start + text_prefix(condition.keys(codec)[0]), longest)]
    if how not in COMPARISONS:
        return None
    [key] = condition.keys(codec)
    kind, equal = _starting(start + key[:1], longest), _starting(start + key, longest)
    is_strict = how in ("lt", "gt") and len(start + key) <= longest
    if how in ("lt", "lte"):
        return [Range(kind.low, equal.low if is_strict else equal.high)]
    return [Range(equal.high if is_strict else equal.low, kind.high)]


def _starting(start: bytes, longest: int) -> Range:
    return Range(start[:longest], prefix_end(start[:longest]))


def _overlaps(some: list[Range], others: list[Range]) -> list[Range]:
    found, one, other = [], 0, 0
    while one < len(some) and other < len(others):
        (low, high), (other_low, other_high) = some[one], others[other]
        if max(low, other_low) < min(high, other_high):
            found.append(Range(max(low, other_low), min(high, other_high)))
        one, other = (one + 1, other) if high < other_high else (one, other + 1)
    return found
