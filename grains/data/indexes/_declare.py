"""Implements `@ek.index`."""

from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Never, TypeVar, get_args

from einkorn._core.codec import annotations_of
from einkorn.supervision import policies_of

from ...activation._activation import Activation
from ...declare._spec import GrainSpec
from ...state._edit import ObserverPolicy, StateObserver
from .._paths import shown
from ._keeper import keeper_of
from ._observer import IndexObserver
from ._unique import UniqueObserver
from ._writes import keeps_to

C = TypeVar("C", bound=type)

MAX_FIELDS = 8
MAX_INDEXES = 32

_SCALARS = {"str": str, "int": int, "bytes": bytes, "None": NoneType}


class IndexPolicy(ObserverPolicy):
    decorator = "index"
    code = "E_DECLARATION"
    stacks = True

    def __init__(self, indexes: Mapping[tuple[str, ...], bool]) -> None:
        self.indexes = indexes

    @classmethod
    def field_names(cls) -> list[str]:
        return ["unique"]

    def __call__(self, cls: C) -> C:
        earlier = policies_of(cls).get(IndexPolicy) if isinstance(cls, type) else None
        indexes = dict(self.indexes)
        for fields, is_unique in earlier.indexes.items() if earlier else ():
            indexes[fields] = is_unique or indexes.get(fields, False)
        if len(indexes) > MAX_INDEXES:
            raise self.error(None, f"is given more than {MAX_INDEXES} times on {cls.__name__}")
        return ObserverPolicy.__call__(IndexPolicy(indexes), cls)

    def fit_to(self, spec: GrainSpec) -> None:
        self._check_fields(spec)
        if spec.has_unique_index:
            self._let_handlers_wait(spec)

    def _let_handlers_wait(self, spec: GrainSpec) -> None:
        """Let each handler that may change a unique value wait for the store at its end."""
        paths = [path for fields, unique in self.indexes.items() if unique for path in fields]
        outer = {name for name in spec.fields if any(p.startswith(name + "__") for p in paths)}
        others = spec.fields.keys() - outer - {*paths}
        scalars = {name for name in {*paths} - outer if _holds_scalars(spec, name)}
        # By an ephemeral field, or a hook of attributes, one field can lead to another.
        is_plain = not (spec.ephemeral or {"__getattribute__", "__setattr__"} & spec.members.keys())
        is_plain &= "key" not in paths  # or any first commit would take a value
        for method in spec.methods.values():
            if not (is_plain and keeps_to(method.as_written, others | scalars, others)):
                method.expect_to_suspend()

    def _check_fields(self, spec: GrainSpec) -> None:
        """Check each path's first step. The rest needs annotations that may not resolve yet."""
        plain = [name for name, field in spec.fields.items() if not field.table]
        for path in (path for fields in self.indexes for path in fields):
            if not any(path == name or path.startswith(name + "__") for name in (*plain, "key")):
                problem = f"names {shown(path)}, which is no durable field of {spec.name}"
                if path.partition("__")[0] in spec.fields:
                    problem = f"names {shown(path)}, which is a Table of {spec.name}"
                raise self.error(None, f"{problem}: it can have {', '.join([*plain, 'key'])}")

    def make_observer(self, grain: Activation) -> StateObserver:
        observer = UniqueObserver if grain.spec.has_unique_index else IndexObserver
        keeper = keeper_of(grain)
        return observer(keeper, keeper.indexes_of(grain.spec))


def _holds_scalars(spec: GrainSpec, name: str) -> bool:
    """Tell whether a field's annotation rules out a value that can be changed in place."""
    owners = (annotations_of(base) for base in spec.cls.__mro__[:-1])
    annotation = next((own[name] for own in owners if name in own), None)
    options = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    if isinstance(annotation, str):
        return {word.strip() for word in annotation.split("|")} <= _SCALARS.keys()
    return all(option in _SCALARS.values() for option in options)


def index(*fields: str, unique: bool = False, **unknown: Never) -> Callable[[C], C]:
    """Make queries by these fields quick. With `unique`, no two grains have the same values."""
    rules = IndexPolicy
    rules.refuse_unknown(unknown)
    for field in fields:
        if isinstance(field, type):
            raise rules.error(None, 'needs the names of fields, as in @ek.index("status")')
        if not isinstance(field, str):
            raise rules.error(None, f"takes each field's name as text, not {shown(field)}")
        if field.startswith("-"):
            raise rules.error(None, f"serves both orders, so write {shown(field[1:])}")
    if not 0 < len(fields) <= MAX_FIELDS:
        raise rules.error(None, f"takes the names of 1 to {MAX_FIELDS} fields, not {len(fields)}")
    if len(set(fields)) < len(fields):
        raise rules.error(None, f"names a field twice: {', '.join(map(shown, fields))}")
    return rules({fields: rules.choice("unique", unique, (True, False))})
