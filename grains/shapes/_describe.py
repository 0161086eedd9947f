"""Reads the shape of a grain class from its code."""

import ast
import dataclasses
import datetime
import inspect
import numbers
import operator
import os
import sys
import typing
from collections import abc
from collections.abc import Iterable, Iterator
from enum import Enum, Flag
from types import FunctionType, GenericAlias, UnionType
from typing import Any, ForwardRef

from einkorn._core.codec import Codec, Outline, annotations_of, outline, resolve_annotation
from einkorn.supervision import Spec, spec_of

from ..declare._spec import GrainSpec
from ._shape import ANY, GRAIN, MORE, ClassKey, ClassShape, Field, Shape, Type, source_of

# A class need not have these among its bases to be their subclass.
_ABSTRACT: tuple[type, ...] = (
    *(abc.Container, abc.Hashable, abc.Iterable, abc.Reversible, abc.Sized, abc.Collection),
    *(abc.Sequence, abc.MutableSequence, abc.Set, abc.MutableSet, abc.Mapping, abc.MutableMapping),
    *(numbers.Number, numbers.Complex, numbers.Real, numbers.Rational, numbers.Integral),
    os.PathLike,
)
_TRANSPARENT = (typing.Annotated, typing.Final, typing.Required, typing.NotRequired)
_U64 = Type("class", "ek.u64", bases=("int", "Number", "Complex", "Real", "Rational", "Integral"))
_MAX_DEPTH = 32
# What a field holds that is annotated with one of these classes of pydantic's.
_VALIDATED: dict[str, type] = {
    **{f"{word}Datetime": datetime.datetime for word in ("Aware", "Naive", "Past", "Future")},
    **{f"{word}Date": datetime.date for word in ("Past", "Future")},
    "EmailStr": str,
}
_TIMES = (datetime.date, datetime.time, datetime.timedelta)


def shape_of(spec: GrainSpec, value_classes: Iterable[type]) -> Shape:
    reader = _Reader(spec.namespace)
    classes = {cls.key: cls for cls in (reader.grain(spec), *map(reader.value, value_classes))}
    parameters = tuple(reader.type_of(taken, spec.cls) for taken in _parameter_annotations(spec))
    return Shape(spec.cls.__module__, spec.version, spec.migrate is not None, classes, parameters)


def _parameter_annotations(spec: GrainSpec) -> Iterator[object]:
    """Give the annotations of each handler's parameters, also beneath its decorators."""
    for name, method in spec.methods.items():
        parameters = method.signature.parameters.values()
        yield from (each.annotation for each in parameters if each.annotation is not each.empty)
        if isinstance(function := inspect.unwrap(spec.members[name]), FunctionType):
            yield from (taken for key, taken in annotations_of(function).items() if key != "return")


def value_shape(cls: type, user: Spec) -> ClassShape:
    """Read a value class. `user` reaches it, and knows the local names around it."""
    return _Reader(user.namespace).value(cls)


def values_of(spec: Spec) -> dict[ClassKey, type]:
    """Find the value classes that a class's annotations lead to."""
    return {key: value for value in Codec().reached_by(spec.cls) if (key := key_of(value))}


def key_of(cls: type) -> ClassKey | None:
    """Give the key of a user's value class. How einkorn stores its own is einkorn's affair."""
    found = None if _package_of(cls) in ("einkorn", "enum") else outline(cls)
    return None if found is None else (found.name, found.origin)


def _package_of(cls: type) -> str:
    return str(cls.__module__).partition(".")[0]


class _Reader:
    def __init__(self, namespace: dict[str, Any]) -> None:
        self._namespace = namespace

    def grain(self, spec: GrainSpec) -> ClassShape:
        annotations = _field_annotations(spec.cls)
        declared = spec.changes.stored_names(spec.durable_names)
        former = spec.changes.former_names(spec.durable_names)
        fields = {}
        for name, durable in spec.fields.items():
            type = _U64 if durable.native else self.type_of(*annotations[name])
            if durable.table:
                type = Type("table", "Table", type.args if type.kind == "class" else ())
            fields[name] = Field(name, type, declared[name], former.get(name, ()))
        for name in spec.logs:
            type = self.type_of(*annotations[name])
            type = Type("log", "Log", type.args if type.kind == "class" else ())
            fields[name] = Field(name, type, declared[name], former.get(name, ()))
        given = {"name": spec.given_name, "aliases": spec.former_names}
        arguments = {name: source_of(value) for name, value in given.items() if value}
        if spec.version > 1:
            arguments["version"] = str(spec.version)
        if spec.migrate is not None:
            function = getattr(spec.migrate, "__name__", "")
            arguments["migrate"] = function if function.isidentifier() else "..."
        return ClassShape(GRAIN, spec.cls.__name__, "grain", fields, spec.changes, arguments)

    def value(self, cls: type) -> ClassShape:
        found = outline(cls)
        assert found is not None
        is_enum = found.kind in ("enum", "flag")
        fields = _members(cls, found) if is_enum else self._fields(cls, found)
        lineage = (*map(class_type, cls.__mro__), *map(class_type, _abstract_bases(cls)))
        key, known = (found.name, found.origin), tuple(t for t in lineage if t != ANY)
        listed = {field.name: field for field in fields}
        label = cls.__qualname__.rpartition("<locals>.")[2]
        arguments = {"name": source_of(found.given_name)} if found.given_name else {}
        return ClassShape(key, label, found.kind, listed, found.changes, arguments, known)

    def _fields(self, cls: type, found: Outline) -> Iterator[Field]:
        annotations = _field_annotations(cls)
        for name, own in found.fields.items():
            type = self.type_of(*annotations[name]) if name in annotations else ANY
            yield Field(name, type, own.stored, own.former, own.aliases, own.required)

    def type_of(self, annotation: Any, owner: type, outer: tuple[object, ...] = ()) -> Type:
        """Read an annotation. `outer` holds those around it, since an alias may be recursive."""
        is_same = operator.eq if isinstance(annotation, str) else operator.is_
        if len(outer) > _MAX_DEPTH or any(is_same(other, annotation) for other in outer):
            return ANY
        outer = (*outer, annotation)
        try:
            meant = self._unwrapped(annotation, owner)
        except Exception:  # a name that only type checkers import, or text that is no type
            return ANY
        if meant is ...:
            return MORE
        if meant is not annotation:
            return self.type_of(meant, owner, outer)
        origin, arguments = _taken_apart(annotation)
        if origin is typing.Literal:
            return _union(map(_literal, arguments))
        parts = [self.type_of(part, owner, outer) for part in arguments]
        if origin in (typing.Union, UnionType):
            return _union(parts)
        if not isinstance(origin, type):
            return self.type_of(origin, owner, outer) if arguments else ANY
        bare = class_type(origin)
        return bare if bare == ANY or not parts else dataclasses.replace(bare, args=tuple(parts))

    def _unwrapped(self, annotation: Any, owner: type) -> object:
        if isinstance(annotation, str | ForwardRef):
            try:
                return resolve_annotation(owner, annotation, self._namespace)
            except NameError:
                return self._outermost(getattr(annotation, "__forward_arg__", annotation), owner)
        if annotation is None:
            return type(None)
        if isinstance(annotation, typing.NewType):
            return annotation.__supertype__
        if typing.get_origin(annotation) in _TRANSPARENT:
            return typing.get_args(annotation)[0]
        is_alias = type(annotation).__name__ == "TypeAliasType"  # typing's, or typing_extensions'
        return annotation.__value__ if is_alias else annotation

    def _outermost(self, text: Any, owner: type) -> object:
        """Evaluate `dict[str, Unknown]` as `dict["str", "Unknown"]`, which can still be judged."""
        origin: Any
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Constant(value=quoted):
                return quoted
            case ast.BinOp(left=left, right=right):
                origin, nodes = typing.Union, [left, right]
            case ast.Subscript(value=value, slice=inside):
                origin = resolve_annotation(owner, ast.unparse(value), self._namespace)
                nodes = inside.elts if isinstance(inside, ast.Tuple) else [inside]
            case _:
                return Any
        parts = tuple(map(ast.unparse, nodes))
        if isinstance(origin, type) and origin is not typing.Union:
            return GenericAlias(origin, parts)
        return Any if origin is typing.Literal else origin[parts if parts[1:] else parts[0]]


def _field_annotations(cls: Any) -> dict[str, tuple[object, type]]:
    """Give each annotation with the class that wrote it, or as pydantic or attrs filled it in."""
    found = {n: (a, base) for base in cls.__mro__[::-1] for n, a in annotations_of(base).items()}
    if hasattr(cls, "__pydantic_root_model__"):
        found |= {name: (field.annotation, cls) for name, field in cls.model_fields.items()}
    typed = (field for field in getattr(cls, "__attrs_attrs__", ()) if field.type is not None)
    return {field.name: (field.type, cls) for field in typed} | found


def _members(cls: Any, found: Outline) -> Iterator[Field]:
    aliases: dict[str, list[str]] = {}
    for name, member in cls.__members__.items():
        aliases.setdefault(member._name_, []).append(name)
    is_flag = issubclass(cls, Flag)
    single_bits = sum(member._value_ for member in cls) if is_flag else 0
    for name, (_, *others) in aliases.items():
        if is_flag and cls[name] not in [*cls] and not cls[name].value & ~single_bits:
            continue  # it only combines other members
        bits = Type("literal", str(cls[name]._value_), (ANY,)) if is_flag else ANY
        own = found.fields[name]
        yield Field(name, bits, own.stored, own.former, tuple(others))


def _taken_apart(annotation: Any) -> tuple[Any, tuple[Any, ...]]:
    if isinstance(annotation, type):  # to pydantic `Page[int]` is a class
        generic = vars(annotation).get("__pydantic_generic_metadata__", {})
        if generic.get("origin"):
            return generic["origin"], generic["args"]
    return typing.get_origin(annotation) or annotation, typing.get_args(annotation)


def _union(members: Iterable[Type]) -> Type:
    """Make a union with its members sorted, as their order is no change."""
    flat = {part for one in members for part in (one.args if one.kind == "union" else (one,))}
    ordered = sorted(flat, key=lambda part: (part.name == "None", part.text(origins=True)))
    return ordered[0] if len(ordered) == 1 else Type("union", args=tuple(ordered))


def _literal(value: object) -> Type:
    if value is None:
        return class_type(type(None))
    text = value._name_ if isinstance(value, Enum) else repr(value)
    return Type("literal", text, (class_type(type(value)),))


def class_type(cls: type) -> Type:
    if _package_of(cls) == "freezegun":  # under a frozen clock, the name `date` means its subclass
        return class_type(cls.__mro__[1])
    if (key := key_of(cls)) is not None:
        return Type("value", key[0], origin=key[1])
    if isinstance(spec := spec_of(cls), GrainSpec):
        specs = filter(None, map(spec_of, cls.__mro__))
        return Type("ref", spec.first_name, bases=tuple(base.first_name for base in specs))
    if issubclass(cls, dict) and hasattr(cls, "__total__"):
        return class_type(dict)  # a TypedDict
    package = _package_of(cls)
    if package == "pydantic" and cls.__name__ in _VALIDATED:
        return class_type(_VALIDATED[cls.__name__])
    if cls in (object, Any) or spec is not None or _only_validates(cls, package):
        return ANY
    if getattr(cls, "_is_protocol", False) and package != "collections":
        return Type("base", cls.__name__, bases=("Protocol",))
    judged = (*sys.stdlib_module_names, "numpy", "pydantic", "pydantic_core", "einkorn")
    if package not in judged and not issubclass(cls, _TIMES):
        return Type("base", cls.__name__)
    bases = tuple(base.__name__ for base in (*cls.__mro__[1:-1], *_abstract_bases(cls)))
    return Type("class", "None" if cls is type(None) else cls.__name__, bases=bases)


def _only_validates(cls: type, package: str) -> bool:
    """Say whether a field with this annotation holds a value of another class, as with `Json`."""
    if package == "einkorn":
        return cls.__name__ not in ("Table", "Log")
    is_value = any(word in cls.__name__ for word in ("Url", "Dsn", "Secret", "NameEmail"))
    return package in ("pydantic", "pydantic_core") and not is_value


def _abstract_bases(cls: type) -> list[type]:
    return [base for base in _ABSTRACT if base not in cls.__mro__ and issubclass(cls, base)]
