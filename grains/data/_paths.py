"""Names the values that queries and indexes look at: a field, or a path into its value classes.

Paths are checked against shapes, not against classes, so the stored shape alone will do.
"""

from ast import literal_eval
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from enum import Enum
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from ..declare._spec import GrainSpec
from ..shapes._code import Code
from ..shapes._shape import ANY, GRAIN, ClassKey, Type
from ._sorting import has_order

_UNORDERED = frozenset(["Mapping", "Set", "complex", "Secret", "SecretStr", "SecretBytes"])
_LONGEST_SHOWN = 80


class Path(NamedTuple):
    name: str  # as it is written, such as "address__city"
    field: str | None  # the grain's own, or None for its key
    inner: tuple[str, ...]
    types: tuple[Type, ...]  # one of which its value should have
    declared: tuple[Type, ...] = ()  # the same as they are written, so with their literals

    def follow(self, value: Any) -> Any:
        """Go from the field's value to the path's, which is None if the way ends early."""
        for name in self.inner:
            value = getattr(value, name, None)
        return value


KEY = Path("key", None, (), (Type("class", "int", bases=("Number",)), Type("class", "str")))


class Fields:
    """Knows the types of one class's fields, and of those of its value classes."""

    def __init__(
        self,
        label: str,
        types: Mapping[ClassKey, Mapping[str, Type]],
        lineages: Mapping[ClassKey, tuple[Type, ...]],
        unordered: Collection[ClassKey] = (),
        defaults: Mapping[str, object] | None = None,
        classes: Mapping[ClassKey, type] | None = None,
    ) -> None:
        self.label = label
        self.own = types[GRAIN]
        self.lineages = lineages  # of each value class: itself, and its bases
        self.types = types
        self._unordered = unordered
        self._defaults = defaults or {}
        self._classes = classes or {}

    @staticmethod
    def of(spec: GrainSpec) -> "Fields":
        """Read a class's annotations, once. Its forward references must exist by now."""
        if spec not in _known:
            classes = (code := Code.of(spec)).shape.classes
            types = {
                key: {name: field.type for name, field in shape.fields.items()}
                for key, shape in classes.items()
                if not shape.is_enum
            }
            lineages = {key: shape.lineage for key, shape in classes.items()}
            unordered = {key for key, cls in code.values.items() if not has_order(cls)}
            defaults = {name: field.default for name, field in spec.fields.items()}
            label = spec.cls.__name__
            _known[spec] = Fields(label, types, lineages, unordered, defaults, code.values)
        return _known[spec]

    def path(self, name: object) -> Path:
        """Return the path of that name, or raise a `ValueError` that says what would be right."""
        if not isinstance(name, str):
            raise TypeError(f"a field of {self.label} is named by text, not by {shown(name)}")
        if name == "key" and name not in self.own:
            return KEY
        steps: list[str] = []
        rest, choices = name, {field: [type] for field, type in self.own.items()}
        while True:
            # The longest, as a name may have two underscores of its own.
            found = [one for one in choices if rest == one or rest.startswith(one + "__")]
            if not found:
                raise self._unknown(steps, rest, list(choices))
            steps.append(step := max(found, key=len))
            types = tuple(part for type in choices[step] for part in alternatives(type))
            for large in (type.name for type in types if type.kind in ("table", "log")):
                problem = f"{self.label}.{step} is a {large}, which queries and indexes do not read"
                raise ValueError(f"{problem}: keep what they need in a field of its own")
            if rest == step:
                return Path(name, steps[0], tuple(steps[1:]), types or (ANY,), (*choices[step],))
            rest, choices = rest[len(step) + 2 :], self.inside(types)

    def has_order(self, path: Path) -> bool:
        """Tell whether Python could sort that path's values, as far as annotations say."""

        def sorts(type: Type) -> bool:
            names = {type.name, *type.bases} if type.kind == "class" else set()
            return not (type.kind == "ref" or type.key in self._unordered or names & _UNORDERED)

        return any(sorts(type) for type in path.types if type.name != "None")

    def default_at(self, path: Path) -> object:
        return path.follow(self._defaults.get(path.field or ""))

    def choices(self, types: Iterable[Type]) -> list[object] | None:
        """List the values that literals and enums allow, or return None if others would do too."""
        found: list[object] = []
        for type in (left := list(types)):  # which grows
            cls = self._classes.get(type.key)
            if type.kind == "union" or (type.kind == "literal" and type.args[0].kind == "value"):
                left += type.args
            elif type.kind == "literal" and type.args[0].name in ("str", "bytes", "int", "bool"):
                found.append(literal_eval(type.name))
            elif cls is not None and issubclass(cls, Enum) and not _makes_members(cls):
                found += (member.value for member in cls)
            elif type.name != "None":
                return None
        return found or None

    def heirs(self, type: Type) -> Iterator[ClassKey]:
        """Find the value classes whose instances an annotation allows."""
        for key, lineage in self.lineages.items():
            if type.kind in ("value", "base") and any(base.key == type.key for base in lineage):
                yield key

    def inside(self, types: tuple[Type, ...]) -> dict[str, list[Type]]:
        """Give the fields of the value classes that these types allow."""
        fields: dict[str, list[Type]] = {}
        for key in (key for type in types for key in self.heirs(type)):
            for name, type in self.types.get(key, {}).items():
                fields.setdefault(name, []).append(type)
        return fields

    def _unknown(self, steps: list[str], rest: str, choices: list[str]) -> ValueError:
        owner, wanted = ".".join([self.label, *steps]), rest.partition("__")[0] or rest
        choices += ["key"] if not steps and "key" not in choices else []
        hint = f"its fields are {', '.join(choices)}" if choices else "it is no value class"
        for close in get_close_matches(wanted[:_LONGEST_SHOWN], choices, 1):
            hint = f"{close!r} is the nearest, and {hint}"
        if "." in wanted and wanted.partition(".")[0] in choices:
            hint = f"write {shown(rest.replace('.', '__'))}"
        return ValueError(f"{owner} has no field {shown(wanted)}: {hint}")


_known: WeakKeyDictionary[GrainSpec, Fields] = WeakKeyDictionary()


def _makes_members(cls: type[Enum]) -> bool:
    """Tell whether an enum may have values that it does not list, as a Flag does."""
    return any("_missing_" in vars(base) for base in cls.__mro__ if base is not Enum)


def alternatives(type: Type) -> Iterator[Type]:
    """Take apart a union, and give a literal as its value's type."""
    if type.kind in ("union", "literal"):
        for part in type.args:
            yield from alternatives(part)
    else:
        yield type


def shown(value: object) -> str:
    """Write a user's value for an error: short, and with no character that a terminal obeys."""
    if isinstance(value, int) and value.bit_length() > 4 * _LONGEST_SHOWN:
        return "a huge int"
    if not isinstance(value, str | bytes | int | float | None):
        return f"this {type(value).__name__}"
    text = repr(value[:_LONGEST_SHOWN] if isinstance(value, str | bytes) else value)
    return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."
