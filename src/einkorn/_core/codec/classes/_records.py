"""Stores instances by field name: those of dataclasses, attrs classes, models and named tuples.

An instance is taken apart into a state, a dict, and put together again without running any of the
class's own code but its default factories. A key of the state is a field's name, or begins with a
mark that no name can begin with.

A subclass of a scalar, a URL or a secret has its value, as an instance of that base, under
`=value`.
"""

import copy
import dataclasses
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from types import BuiltinFunctionType, MemberDescriptorType
from typing import Any

from einkorn._core.errors import SchemaError

from ..format import _wire
from ._changes import FieldKeys

ATTRIBUTE = "."  # an attribute that is not a field
UNSET = "!"  # a field that the instance lacks
EXTRA = "+"  # one of a model's extras
PRIVATE = "-"  # one of a model's private attributes
FIELDS_SET = "=set"  # a model's fields_set, unless that is all of them
MARKS = (ATTRIBUTE, UNSET, EXTRA, PRIVATE)
NOT_FIELDS = (ATTRIBUTE, EXTRA, PRIVATE, "=")

State = dict[str, Any]
# Given the instance so far and the fields so far.
Default = Callable[[Any, State], object]

_MOST_SETS_OF_KEYS = 32
_ATTRS_HASH = "_attrs_cached_hash"
_MISSING = object()
_new = object.__new__
_set = object.__setattr__


class Record:
    """Takes the instances of one class apart, and puts them together."""

    def __init__(self, cls: Any, name: str, defaults: dict[str, Default | None]) -> None:
        self.cls = cls
        self.name = name
        self.head = _wire.extension(_wire.RECORD)
        self.fields = list(defaults)
        self.keys = self.fields  # as they are written
        self.written: dict[str, str] = {}  # the key of each field, if any differs from its name
        self.digested: dict[str, str] = {}  # the same for digests, which a rename must not change
        self._names_by_keys: dict[tuple[str, ...], dict[str, str]] = {}
        self.required = {name: default is None for name, default in defaults.items()}
        self._defaults = defaults
        self._field_set = frozenset(defaults)
        self._slots = dict(_slots(cls))
        self._has_dict = cls.__dictoffset__ != 0
        self._not_attributes = self._field_set.union(_caches(cls))
        # Only the names that `__hash__` uses show that attrs caches the hash.
        code = getattr(cls.__hash__, "__code__", None)
        self._caches_hash = code is not None and _ATTRS_HASH in code.co_names
        self._all_in_dict = self._has_dict and not self._slots and not self._caches_hash

    def store_as(self, label: bytes, keys: FieldKeys) -> None:
        self.head = _wire.extension(_wire.RECORD, label)
        self.field_keys = keys
        if keys.differ:
            self.written, self.digested = self._marked(keys.written), self._marked(keys.stored)
            self.keys = [self.written[name] for name in self.fields]

    def _marked(self, names: dict[str, str]) -> dict[str, str]:
        """Turn a mapping of names into one of the keys that a state may have for them."""
        return names | {UNSET + one: UNSET + other for one, other in names.items()}

    def sort_stored(self, stored: State) -> tuple[State, State]:
        """Split what was stored into a state for `build`, and what this class has no use for."""
        keys = tuple(stored)
        if (names := self._names_by_keys.get(keys)) is None:
            if len(self._names_by_keys) >= _MOST_SETS_OF_KEYS:
                self._names_by_keys.clear()
            names = self._names_by_keys[keys] = self._names_for(keys)
        state = {name: stored[key] for key, name in names.items()}
        if FIELDS_SET in state:
            state[FIELDS_SET] = [names.get(key, key) for key in state[FIELDS_SET]]
        return state, {key: stored[key] for key in keys if key not in names}

    def _names_for(self, keys: tuple[str, ...]) -> dict[str, str]:
        """Return what each stored key that this class has a use for is called in a state."""
        names = {key: key for key in keys if key.startswith((ATTRIBUTE, EXTRA, "="))}
        bare = [key.lstrip(UNSET + PRIVATE) for key in keys if key not in names]
        names |= self._marked(self.field_keys.match(bare))
        return {key: names[key] for key in keys if key in names and self.keeps(names[key])}

    def read(self, instance: Any) -> State:
        """Return the instance's state, which the caller must not change."""
        if self._all_in_dict and instance.__dict__.keys() == self._field_set:
            return instance.__dict__  # type: ignore[no-any-return]
        state: State = {}
        own = instance.__dict__ if self._has_dict else {}
        for name in self.fields:
            value = own[name] if name in own else getattr(instance, name, _MISSING)
            if value is _MISSING:
                state[UNSET + name] = None
            else:
                state[name] = value
        return self._add_attributes(instance, state)

    def build(self, state: State) -> Any:
        instance = _new(self.cls)
        if self._all_in_dict and state.keys() == self._field_set:
            instance.__dict__.update(state)
            return instance
        if self._caches_hash:
            _set(instance, _ATTRS_HASH, None)
        for name, value in self._fields_from(state, instance):
            self._put(instance, name, value)
        return self._put_attributes(instance, state)

    def keeps(self, key: str) -> bool:
        """Say whether today's class has a use for this key of a stored state."""
        if key.startswith(ATTRIBUTE):
            name = key[1:]
            if name in self._not_attributes:
                return name in self._field_set
            return self._has_dict or name in self._slots
        return key.removeprefix(UNSET) in self._field_set

    def _add_attributes(self, instance: Any, state: State) -> State:
        for name in self._slots:
            if name not in self._not_attributes and hasattr(instance, name):
                state[ATTRIBUTE + name] = getattr(instance, name)
        if self._has_dict:
            for name, value in instance.__dict__.items():
                if name not in self._not_attributes:
                    state[ATTRIBUTE + name] = value
        return state

    def _put_attributes(self, instance: Any, state: State) -> Any:
        if state.keys() != self._field_set:
            for name, value in _with_mark(state, ATTRIBUTE).items():
                if name not in self._field_set:
                    self._put(instance, name, value)
        return instance

    def _put(self, instance: Any, name: str, value: object) -> None:
        if name in self._slots:
            self._slots[name].__set__(instance, value)
        else:
            instance.__dict__[name] = value

    def _fields_from(self, state: State, instance: Any) -> Iterator[tuple[str, Any]]:
        so_far: State = {}
        for name in self.fields:
            if name in state:
                so_far[name] = state[name]
            elif UNSET + name in state:
                continue
            elif ATTRIBUTE + name in state:
                so_far[name] = state[ATTRIBUTE + name]
            elif default := self._defaults[name]:
                so_far[name] = default(instance, so_far)
            else:
                raise SchemaError(
                    f"the stored {self.name} has no field {name!r}, and {self.cls.__qualname__} "
                    "has no default for it; give the field a default"
                )
            yield name, so_far[name]


class _NamedTuple(Record):
    def read(self, instance: Any) -> State:
        state = dict(zip(self.fields, tuple.__iter__(instance), strict=True))
        return self._add_attributes(instance, state) if self._has_dict else state

    def build(self, state: State) -> Any:
        if list(state) == self.fields:
            return tuple.__new__(self.cls, state.values())
        fields = dict(self._fields_from(state, None))
        instance = tuple.__new__(self.cls, [fields[name] for name in self.fields])
        return self._put_attributes(instance, state)

    def keeps(self, key: str) -> bool:
        return not key.startswith(UNSET) and super().keeps(key)


class _Model(Record):
    def __init__(self, cls: Any, name: str, defaults: dict[str, Default | None]) -> None:
        super().__init__(cls, name, defaults)
        self._all_in_dict = not self._slots
        self._private = cls.__private_attributes__
        self._allows_extra = cls.model_config.get("extra") == "allow"
        self.required |= dict.fromkeys(self._private, False)

    def _marked(self, names: dict[str, str]) -> dict[str, str]:
        def key(name: str) -> str:
            return PRIVATE + name if name.startswith("_") else name

        return super()._marked({key(one): key(other) for one, other in names.items()})

    def read(self, instance: Any) -> State:
        state = dict(super().read(instance))
        extra = instance.__pydantic_extra__ or {}
        for name, value in extra.items():
            state[EXTRA + name] = value
        if self._private:
            for name, value in (instance.__pydantic_private__ or {}).items():
                state[PRIVATE + name] = value
        if instance.__pydantic_fields_set__ != self._field_set.union(extra):
            state[FIELDS_SET] = sorted(instance.__pydantic_fields_set__)
        return state

    def build(self, state: State) -> Any:
        extra = _with_mark(state, EXTRA)
        promoted = {name: extra.pop(name) for name in self._field_set.intersection(extra)}
        state = promoted | state
        instance = super().build(state)
        stored = extra.keys() | self._field_set.intersection(state)
        fields_set = stored.intersection(state.get(FIELDS_SET, stored))
        _set(instance, "__pydantic_fields_set__", fields_set)
        # A root model has class attributes in the place of these two slots.
        if not self.cls.__pydantic_root_model__:
            _set(instance, "__pydantic_extra__", extra if extra or self._allows_extra else None)
            _set(instance, "__pydantic_private__", None)
        if self._private:
            _set(instance, "__pydantic_private__", self._private_from(state, instance))
        return instance

    def keeps(self, key: str) -> bool:
        if key.startswith(PRIVATE):
            return key[1:] in self._private
        return key == FIELDS_SET or key.startswith(EXTRA) or super().keeps(key)

    def _private_from(self, state: State, instance: Any) -> State:
        private = _with_mark(state, PRIVATE)
        for name, attribute in self._private.items():
            if name not in private and (default := _model_default(attribute)):
                private[name] = default(instance, instance.__dict__ | private)
        return private


def under_keys(state: State, keys: dict[str, str]) -> State:
    """Return a state with each field under its key."""
    keyed = {keys.get(name, name): value for name, value in state.items()}
    if FIELDS_SET in state:
        keyed[FIELDS_SET] = [keys.get(name, name) for name in state[FIELDS_SET]]
    return keyed


def validation_aliases(cls: Any, name: str) -> list[str]:
    """Return the other names that pydantic takes a field by, as far as a field could have them."""
    fields = cls.model_fields if is_model(cls) else getattr(cls, "__pydantic_fields__", {})
    alias = name in fields and (fields[name].validation_alias or fields[name].alias)
    choices = getattr(alias, "choices", [alias]) if alias else []
    paths = [getattr(choice, "path", [choice]) for choice in choices]
    return [first for first, *rest in paths if not rest and first.isidentifier()]


def is_model(cls: type) -> bool:
    base = getattr(sys.modules.get("pydantic.main"), "BaseModel", None)
    return base in cls.__mro__[1:] and hasattr(cls, "__pydantic_root_model__")


def is_record(cls: type) -> bool:
    if hasattr(cls, "__einkorn_managed__"):
        return False  # it belongs to a heap
    if issubclass(cls, tuple):
        return hasattr(cls, "_fields") and hasattr(cls, "_field_defaults")
    if not (dataclasses.is_dataclass(cls) or hasattr(cls, "__attrs_attrs__") or is_model(cls)):
        return False
    # A base that is written in C, such as list or Exception, holds state that no field shows.
    makers = (vars(base).get("__new__") for base in cls.__mro__[:-1])
    return not any(isinstance(maker, BuiltinFunctionType) for maker in makers)


def record_of(cls: Any, name: str) -> Record:
    if tuple in cls.__mro__:
        given = {field: _constant(value) for field, value in cls._field_defaults.items()}
        return _NamedTuple(cls, name, {field: given.get(field) for field in cls._fields})
    if is_model(cls):
        return _Model(cls, name, {n: _model_default(f) for n, f in cls.model_fields.items()})
    defaults: dict[str, Default | None] = {}
    if dataclasses.is_dataclass(cls):
        defaults |= {field.name: _dataclass_default(field) for field in dataclasses.fields(cls)}
    defaults |= {field.name: _attrs_default(field) for field in getattr(cls, "__attrs_attrs__", ())}
    return Record(cls, name, defaults)


def _constant(value: object) -> Default:
    # Copied, or all old instances would share one mutable default with the class.
    return lambda instance, so_far: copy.deepcopy(value)


def _dataclass_default(field: "dataclasses.Field[Any]") -> Default | None:
    factory: Any = field.default_factory
    if factory is not dataclasses.MISSING:
        return lambda instance, so_far: factory()
    if field.default is dataclasses.MISSING:
        return None
    if type(field.default).__module__ == "pydantic.fields":  # in a pydantic dataclass
        return _model_default(field.default)
    return _constant(field.default)


def _attrs_default(field: Any) -> Default | None:
    attr = sys.modules["attr"]
    if field.default is attr.NOTHING:
        return None

    def default(instance: Any, so_far: State) -> object:
        if isinstance(field.default, attr.Factory):
            factory = field.default.factory
            value = factory(instance) if field.default.takes_self else factory()
        else:
            value = copy.deepcopy(field.default)
        # Unlike a stored value, a default has not been through the converter yet.
        return attr.setters.convert(instance, field, value)

    return default


def _model_default(field: Any) -> Default | None:
    if field.default_factory is None:
        undefined = sys.modules["pydantic_core"].PydanticUndefined
        return None if field.default is undefined else _constant(field.default)
    if getattr(field, "default_factory_takes_validated_data", False):
        return lambda instance, so_far: field.default_factory(dict(so_far))
    return lambda instance, so_far: field.default_factory()


def _with_mark(state: State, mark: str) -> State:
    return {key[1:]: value for key, value in state.items() if key.startswith(mark)}


def _slots(cls: type) -> Iterator[tuple[str, MemberDescriptorType]]:
    """Yield the slots in use: a subclass that gives a field a new default hides its slot."""
    members = {name: member for base in cls.__mro__[::-1] for name, member in vars(base).items()}
    for name, member in members.items():
        if isinstance(member, MemberDescriptorType) and not name.startswith("__pydantic_"):
            yield name, member


def _caches(cls: type) -> Iterator[str]:
    """Yield the attributes that are not stored: bookkeeping, and what comes back when read."""
    yield from ("__orig_class__", "__pydantic_private__", "__pydantic_extra__", _ATTRS_HASH)
    for base in cls.__mro__:
        members = vars(base)
        yield from (name for name, member in members.items() if isinstance(member, cached_property))
        if "__attrs_attrs__" in members and "__getattr__" in members:
            yield from members.get("__slots__", ())  # attrs turns cached properties into slots
