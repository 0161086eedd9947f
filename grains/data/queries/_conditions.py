"""Reads a condition such as `total__gt=100`, and tests values against it.

Invariant: but for `contains`, a test goes by the values' sort keys, so an index's range and a scan
cannot disagree. A naive time passes a test of aware ones, and the reverse, and is refused only when
its row would be given. Refusing it as it is met was rejected: a scan meets more than an index does.
"""

import operator
from collections import abc
from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from numbers import Number
from pathlib import PurePath
from typing import Any, NamedTuple
from uuid import UUID

from einkorn._core.codec import Codec
from einkorn.supervision import Ref

from ...shapes._describe import key_of
from ...shapes._shape import ANY, Type
from .._paths import Fields, Path, alternatives, shown
from .._sorting import (
    AWARE,
    CLOCK,
    MEMBER,
    NAIVE,
    NAN,
    RECORD,
    UNLIKE,
    has_order,
    kind_of_time,
    sort_key,
)

Test = Callable[[Any], bool]

COMPARISONS = {"lt": operator.lt, "lte": operator.le, "gt": operator.gt, "gte": operator.ge}
_OPERATORS = ("ne", *COMPARISONS, "in", "startswith", "contains")
# The classes whose instances compare with each other, by the names that annotations give them.
_FAMILIES: list[tuple[set[str], type | tuple[type, ...]]] = [
    ({"Number", "bool"}, Number),
    ({"bytes", "bytearray"}, (bytes, bytearray)),
    ({"set", "frozenset"}, (set, frozenset)),
    ({"PurePath"}, PurePath),
]
_SCALARS = ("int", "float", "str", "bytes", "tuple", "Any")  # that a value class may extend
_COMPARED_AS_THEY_ARE = (int, str, bool)
_MOST_CHOICES_SHOWN = 12


class Condition(NamedTuple):
    path: Path
    operator: str  # "eq", or one that is written after the path
    values: tuple[Any, ...]  # one; or for "in" and "contains", any of which will do
    unlike: bytes = b""  # the kind of time that its values cannot be compared with

    def keys(self, codec: Codec) -> list[bytes]:
        return [sort_key(value, codec) for value in self.values]

    def refusal(self, subject: str) -> TypeError:
        """Make the error for a grain whose value is of the `unlike` kind."""
        has, given = ("no", "one") if self.unlike in (NAIVE, CLOCK) else ("a", "none")
        return TypeError(
            f"{subject}.{self.path.name} has {has} time zone, and the time that it is compared "
            f"with has {given}: a naive time and an aware one cannot be compared. Give both a "
            "time zone, as ek.now() has"
        )

    def test(self, codec: Codec) -> Test:
        holds = self._test(codec)
        if not self.unlike:
            return holds
        return lambda value: holds(value) or kind_of_time(value) == self.unlike

    def _test(self, codec: Codec) -> Test:
        if self.operator in COMPARISONS:
            return _compares(COMPARISONS[self.operator], self.values[0], codec)
        if self.operator == "startswith":
            kinds = str if isinstance(start := self.values[0], str) else (bytes, bytearray)
            return lambda value: isinstance(value, kinds) and value.startswith(start)
        if self.operator == "contains":
            return lambda value: any(_contains(value, item) for item in self.values)
        is_among = _is_among(self.values, codec)
        return (lambda value: not is_among(value)) if self.operator == "ne" else is_among


def _compares(compare: Callable[[Any, Any], bool], wanted: object, codec: Codec) -> Test:
    bound = sort_key(wanted, codec)
    if (kind := bound[:1]) == NAN:
        return lambda value: False
    plain = type(wanted) if type(wanted) in _COMPARED_AS_THEY_ARE else None

    def test(value: object) -> bool:
        if type(value) is plain:
            return compare(value, wanted)
        key = sort_key(value, codec)
        return key.startswith(kind) and compare(key, bound)

    return test


def _is_among(values: Iterable[object], codec: Codec) -> Test:
    def identity(value: object) -> object:
        key = sort_key(value, codec)  # those of two enums, or of two dataclasses, may be equal
        return (key, type(value).__name__) if key[:1] in (MEMBER, RECORD) else key

    wanted = set(map(identity, values))
    return lambda value: identity(value) in wanted


def _contains(container: Any, item: object) -> bool:
    try:
        return item in container
    except (TypeError, ValueError, ArithmeticError):  # it is of another kind, as None is
        return False


def read_condition(fields: Fields, name: str, given: object) -> Condition:
    """Check a condition against the class, and raise an error that says what would be right."""
    path, how = split_condition(fields, name)
    label, values = f"{fields.label}.{path.name}", [given]
    if how == "in":
        if isinstance(given, str | bytes | bytearray) or not isinstance(given, Iterable):
            raise TypeError(f"{name} takes a list of values, not {shown(given)}")
        values = list(given)
    if path.field is None:
        values = [str(value) if isinstance(value, UUID) else value for value in values]
    for value in values:
        if not _suits(fields, path, how, value):
            declared = " | ".join(dict.fromkeys(type.text() for type in path.types))
            action = {"contains": "contain", "startswith": "start with"}.get(how)
            problem = action or f"be compared {'in order ' * (how in COMPARISONS)}with"
            raise TypeError(f"{label} is {declared}, and cannot {problem} {shown(value)}")
    wanted_types = _held_by(path.types) if how == "contains" else path.declared
    if how in ("eq", "ne", "in", "contains"):
        _check_choices(label, fields.choices(wanted_types), values)
    kinds = {part.name for type in wanted_types for part in alternatives(type)}
    condition = _condition_on(fields, path, how, [_as_written(kinds, one) for one in values])
    # A naive default proves nothing, as `datetime.min` often stands in a field of aware times.
    if condition.unlike == kind_of_time(fields.default_at(path)) == AWARE:
        wanted = "a datetime with a time zone, as ek.now() has"
        raise TypeError(f"{label} can only be compared with {wanted}")
    return condition


def _condition_on(fields: Fields, path: Path, how: str, values: Sequence[object]) -> Condition:
    """Make a condition of values that suit it. Any grain can be asked if it has the default."""
    times = values if how in COMPARISONS else ()
    if how in ("eq", "in"):
        default = fields.default_at(path)
        times = [value for value in values if kind_of_time(value) and value != default]
    kinds = {kind_of_time(value) for value in times}
    unlike = UNLIKE.get(kinds.pop(), b"") if len(kinds) == 1 else b""
    if any(kind_of_time(value) == unlike for value in values):
        unlike = b""
    return Condition(path, how, tuple(values), unlike)


def _check_choices(label: str, choices: list[object] | None, values: list[Any]) -> None:
    """Refuse a misspelt member of a `StrEnum` or a `Literal`, which would only find nothing."""
    for value in values:
        if choices and type(value) in (str, bytes, int) and value not in choices:
            listed = ", ".join(map(shown, choices[:_MOST_CHOICES_SHOWN]))
            listed += ", ..." * (len(choices) > _MOST_CHOICES_SHOWN)
            raise TypeError(f"{label} has no value {shown(value)}: its values are {listed}")


def _as_written(kinds: set[str], value: object) -> object:
    """Read 19.99 as the field's kind of number, since that float equals no Decimal("19.99")."""
    kinds = kinds - {"None", "int"}
    if isinstance(value, float) and kinds == {"Decimal"}:
        return Decimal(float.__repr__(value))
    if isinstance(value, Decimal) and kinds == {"float"} and value.is_finite():
        return near if Decimal(repr(near := float(value))) == value else value
    return value


def split_condition(fields: Fields, name: str) -> tuple[Path, str]:
    """Take the name of a condition apart into its path and its operator."""
    start, _, last = name.rpartition("__")
    try:
        return fields.path(name), "eq"  # a value class may have a field called `lt`
    except ValueError as error:
        if not start:
            raise
        problem = str(error)
    if last in _OPERATORS:
        return fields.path(start), last
    endings = ", ".join(f"__{ending}" for ending in _OPERATORS)
    advice = ". To test for None, compare with it" * (last in ("isnull", "is_null", "exists"))
    advice += f". To test for equality, write {shown(start)} alone" * (last in ("eq", "exact"))
    raise ValueError(f"{problem}. A condition may end in {endings}{advice}")


def _suits(fields: Fields, path: Path, how: str, value: object) -> bool:
    if how == "contains":
        return any(_can_contain(fields, type, value) for type in path.types)
    if how == "startswith" and not isinstance(value, str | bytes):
        return False
    if how in COMPARISONS and (value is None or not has_order(type(value))):
        return False
    return value is None or any(_can_equal(fields, type, value) for type in path.types)


def _can_equal(fields: Fields, type: Type, value: object) -> bool:
    classes = value.__class__.__mro__
    if type.kind == "ref":
        return isinstance(value, Ref)
    if type.kind == "value":
        if any(cls.__name__ == type.name or key_of(cls) == type.key for cls in classes):
            return True
        scalars = [base for base in fields.lineages.get(type.key, ()) if base.name in _SCALARS]
        return any(_can_equal(fields, base, value) for base in scalars)
    if type.kind != "class":
        return True
    names = {type.name, *type.bases}
    if "date" in names:
        return isinstance(value, date) and isinstance(value, datetime) == ("datetime" in names)
    for family, members in _FAMILIES:
        if family & names:
            return isinstance(value, members) or getattr(value, "shape", None) == ()
    is_instance = isinstance(value, getattr(abc, type.name, ()))
    return is_instance or classes[0].__name__ in names or type.name in _names(classes)


def _names(classes: Iterable[type]) -> list[str]:
    return ["None" if cls is type(None) else cls.__name__ for cls in classes]


def _held_by(types: Iterable[Type]) -> tuple[Type, ...]:
    """Give the types of what `in` looks at: a container's items, or a mapping's keys."""
    held: list[Type] = []
    for type in (type for type in types if type.name != "None"):
        items = type.args[:1] if "Mapping" in (type.name, *type.bases) else type.args
        held += [one for one in items if one.name != "..." and type.kind == "class"] or [ANY]
    return tuple(held)


def _can_contain(fields: Fields, type: Type, item: object) -> bool:
    if type.kind == "value":
        bases = fields.lineages.get(type.key, ())
        return any("Container" in (base.name, *base.bases) for base in bases)
    if type.kind != "class":
        return type.kind != "ref"
    names = {type.name, *type.bases}
    if names & {"str", "bytes", "bytearray"}:
        return _can_equal(fields, type, item)
    choices = [part for one in _held_by([type]) for part in alternatives(one)]
    fits = any(_can_equal(fields, part, item) for part in choices)
    return "Container" in names and fits
