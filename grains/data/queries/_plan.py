"""Chooses an index for a query, and the ranges of it to read. It is pure.

An index fits by equalities on its first fields, and then one range or the order. A short `in`
counts as an equality, with a walk for each of its values. The ranges may hold too much, as entries
are cut short, but never too little: each row is tested again.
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

_BOUNDS = ("eq", "in", "startswith", *COMPARISONS)
_MOST_WALKS = 32  # as each may read a whole page


class Index(NamedTuple):
    """Describes a ready index. An entry has its prefix, its paths' keys, the grain's, and an id."""

    paths: tuple[Path, ...]
    prefix: bytes
    is_unique: bool
    longest: int  # of an entry without its id


class Range(NamedTuple):
    low: bytes
    high: bytes  # the first key beyond it


class Walk(NamedTuple):
    """Describes one pass over entries, which no other walk of its plan reads."""

    start: bytes  # of every entry that it reads: the prefix, and the equalities
    longest: int
    ranges: list[Range]  # rising, and apart
    descends: bool = False
    depth: int = 0  # how many of the order's first parts the entries follow, in that direction
    reach: int = 0  # the same, with the rising parts that they follow among ties of those

    def lead(self, parts: Sequence[bytes], count: int) -> bytes:
        """Give how the entries begin whose rows have the first `count` of these sort keys."""
        return (self.start + b"".join(parts[:count]))[: self.longest]


@dataclass(frozen=True)
class Plan:
    index: Index
    walks: list[Walk]
    reach: int  # of its walks; 0 if they are not in the order
    equalities: int
    is_bounded: bool  # by a range

    @property
    def narrows(self) -> bool:
        return self.equalities > 0 or self.is_bounded

    @property
    def merit(self) -> tuple[int, ...]:
        finds_few = self.index.is_unique and self.equalities == len(self.index.paths)
        return finds_few, self.equalities, self.is_bounded, self.reach, -len(self.index.paths)


def choose_plan(criteria: Criteria, indexes: Iterable[Index], codec: Codec) -> Plan | None:
    """Return the best plan, or None if no index fits."""
    plans = (_best_for(index, criteria, codec) for index in indexes)
    fitting = (plan for plan in plans if plan.narrows or plan.reach)
    return max(fitting, key=lambda plan: plan.merit, default=None)


def _best_for(index: Index, criteria: Criteria, codec: Codec) -> Plan:
    """Take an `in` apart only if that lets the plan use what comes after it in the index."""
    equal = {one.path: one for one in criteria.conditions if one.operator == "eq"}
    whole = _plan_for(index, criteria, equal, codec)
    among = {one.path: one for one in criteria.conditions if one.operator == "in"}
    among.pop(criteria.order[0].path, None)  # its ranges are in the order as they are
    if not among:
        return whole
    split = _plan_for(index, criteria, among | equal, codec)
    gains = split.is_bounded or split.reach or split.equalities > whole.equalities + 1
    return split if gains else whole


def _plan_for(index: Index, criteria: Criteria, equal: dict[Path, Condition], codec: Codec) -> Plan:
    starts, rest, longest = [index.prefix], [*index.paths, KEY], index.longest
    unlike: list[bytes] = []  # the beginnings of entries that the query must refuse
    while len(rest) > 1 and (condition := equal.get(rest[0])) is not None:
        if len(starts) * len(condition.values) > _MOST_WALKS:
            break
        if condition.unlike:
            unlike += [start + condition.unlike for start in starts if len(start) < longest]
        keys = condition.keys(codec)
        starts = sorted({(start + key)[:longest] for start in starts for key in keys})
        del rest[0]
    order = criteria.order
    depth = _followed(order, rest, descends := order[0].descends)
    reach = depth and depth + _followed(order[depth:], rest[depth:], False)
    bounds = [one for one in criteria.conditions if one.path == rest[0] and one.operator in _BOUNDS]
    walks = [Walk(start, longest, [_starting(start, longest)]) for start in unlike]
    for start in starts:
        ranges = [_starting(start, longest)]
        for condition in bounds:
            ranges = _overlaps(ranges, _ranges(start, condition, codec, longest))
        walks.append(Walk(start, longest, ranges, descends, depth, reach))
    return Plan(index, walks, reach, len(index.paths) + 1 - len(rest), bool(bounds))


def _followed(order: Sequence[Ordering], paths: Sequence[Path], descends: bool) -> int:
    agrees = [one == (path, descends) for one, path in zip(order, paths, strict=False)]
    return [*agrees, False].index(False)


def _ranges(start: bytes, condition: Condition, codec: Codec, longest: int) -> list[Range]:
    ranges = _matching(start, condition, codec, longest)
    if condition.unlike:
        ranges.append(_starting(start + condition.unlike, longest))
    return sorted({*ranges})


def _matching(start: bytes, condition: Condition, codec: Codec, longest: int) -> list[Range]:
    if (how := condition.operator) in ("eq", "in"):
        return [_starting(start + key, longest) for key in condition.keys(codec)]
    if how == "startswith":
        return [_starting(start + text_prefix(condition.keys(codec)[0]), longest)]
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
