"""The value classes that this process knows: those registered, and those that annotations name.

Annotations are followed on demand, never at declaration, when forward references are still loose
and subclasses unwritten. Classes are held weakly, but for the newest of each registration.
"""

import threading
import typing
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum, Flag
from typing import Any, NamedTuple, TypeVar

from einkorn._core.errors import DeclarationError

from ._annotations import Mentions, Namespace, is_foundation
from ._leaves import WRITERS
from ._records import is_record, record_of
from ._shapes import Custom, Enumeration, Hook, NamedShape

T = TypeVar("T")

# What a class has in common with its redefinitions: the module and the qualified name.
Identity = tuple[str, str]

BUILT_IN = frozenset(
    [type(None), bool, float, bytes, list, tuple, dict, set, frozenset, deque, *WRITERS]
)

# The namespace lives on the class: its classes may refer back, and would pin a weak key.
_NAMESPACE = "__einkorn_namespace__"


class _Registration(NamedTuple):
    cls: type
    encode: Hook | None
    decode: Hook | None


_lock = threading.RLock()
_roots: "weakref.WeakKeyDictionary[type, None]" = weakref.WeakKeyDictionary()  # oldest first
_names: "weakref.WeakKeyDictionary[type, str]" = weakref.WeakKeyDictionary()
_mentions: "weakref.WeakKeyDictionary[type, list[weakref.ref[type]]]" = weakref.WeakKeyDictionary()
_registrations: dict[tuple[str, Identity], _Registration] = {}

# Grows with each change, so that codecs know when to look again.
generation = 0


def register(
    cls: type[T],
    *,
    name: str | None = None,
    encode: Callable[[T], object] | None = None,
    decode: Callable[[Any], T] | None = None,
) -> type[T]:
    """Make a class known as a value, in this process. Also works as a class decorator.

    `name` is what it is stored under, by default its `__name__`. A class that is not a dataclass,
    attrs class, pydantic model, named tuple or enum needs `encode`, which turns an instance into
    any other value, and `decode`, which turns that back.
    """
    _check_class(cls)
    _check_hooks(cls, encode, decode)
    name = cls.__name__ if name is None else name
    if type(name) is not str or not name or not name.isprintable():
        raise DeclarationError(f"a class's name is printable text, not {name!r}", field="name")
    with _lock:
        _names[cls] = name
        _registrations[name, identity(cls)] = _Registration(cls, encode, decode)
        _add_root(cls)
    return cls


def declare(cls: type, namespace: Namespace | None = None) -> None:
    """Note that the classes named in the annotations of a grain or actor class are known."""
    if namespace:
        # Behind a function, so that nobody takes it for a mutable attribute of the class.
        snapshot = dict(namespace)
        type.__setattr__(cls, _NAMESPACE, lambda: snapshot)
    with _lock:
        _mentions.pop(cls, None)
        _add_root(cls)


def _add_root(cls: type) -> None:
    global generation
    _roots.pop(cls, None)
    _roots[cls] = None
    generation += 1


def _check_class(cls: object) -> None:
    if not isinstance(cls, type):
        raise DeclarationError(f"ek.register takes a class, not {cls!r}")
    if cls in BUILT_IN:
        raise DeclarationError(f"{cls.__name__} is a value already, and cannot be registered")
    if is_grain_or_actor(cls):
        raise DeclarationError(f"{cls.__name__} is a grain or actor class; send refs to it instead")


def _check_hooks(cls: type, encode: object, decode: object) -> None:
    if encode is None and decode is None:
        if not _needs_no_hooks(cls):
            raise DeclarationError(
                f"{cls.__qualname__} is not a dataclass, attrs class, pydantic model, named tuple "
                "or enum, so ek.register needs encode= and decode= (as a decorator, it goes "
                "above @dataclass)",
                field="encode",
            )
        return
    for field, hook in (("encode", encode), ("decode", decode)):
        if not callable(hook):
            message = f"registering {cls.__qualname__}: {field}= must be a function, not {hook!r}"
            raise DeclarationError(message, field=field)


def identity(cls: type) -> Identity:
    return cls.__module__, cls.__qualname__


def stored_name(cls: type) -> str:
    return _names.get(cls, cls.__name__)


def is_grain_or_actor(cls: type) -> bool:
    return "__einkorn__" in vars(cls)


def _needs_no_hooks(cls: type) -> bool:
    return issubclass(cls, Enum) or is_record(cls)


def is_value_class(cls: type) -> bool:
    if is_grain_or_actor(cls):
        return False
    return _needs_no_hooks(cls) or (stored_name(cls), identity(cls)) in _registrations


def newest(cls: type, name: str) -> type:
    """The class, or the redefinition of it that has been registered since."""
    registration = _registrations.get((name, identity(cls)))
    return registration.cls if registration and cls in _names else cls


def registered_as(name: str) -> list[type]:
    """The classes that are or once were registered under a name."""
    with _lock:
        return [entry.cls for key, entry in _registrations.items() if key[0] == name]


def shape_of(cls: type, name: str) -> NamedShape:
    registration = _registrations.get((name, identity(cls)))
    hooked = cls in _names or not _needs_no_hooks(cls)
    if hooked and registration and registration.encode and registration.decode:
        return Custom(cls, name, registration.encode, registration.decode)
    if issubclass(cls, Enum):
        return Enumeration(cls, name, by_name=not issubclass(cls, Flag))
    return record_of(cls, name)


def roots() -> list[type]:
    with _lock:
        return list(_roots)


def reachable(root: type, *, subclasses: bool) -> list[type]:
    """The value classes that a class leads to. Of two definitions, the one to use comes later."""
    namespace = _namespace_of(root)
    found: dict[type, None] = {root: None}
    _follow([root], found, namespace, root)
    named = list(found)
    while subclasses and (more := [c for c in _subclasses(found) if c not in found]):
        found.update(dict.fromkeys(more))
        _follow(more, found, namespace, root)
    ordered = [*list(found)[len(named) :], *named]
    return [cls for cls in ordered if is_value_class(cls)]


def _follow(start: list[type], found: dict[type, None], namespace: Namespace, root: type) -> None:
    pending = list(start)
    while pending:
        cls = pending.pop()
        if cls is root or is_record(cls) or _is_typed_dict(cls):
            for mentioned in _mentioned_by(cls, namespace):
                if mentioned not in found:
                    found[mentioned] = None
                    pending.append(mentioned)


def _subclasses(classes: Iterable[type]) -> Iterable[type]:
    for cls in classes:
        if not is_grain_or_actor(cls):
            subclasses: list[type] = type.__subclasses__(cls)
            yield from (sub for sub in subclasses if not is_grain_or_actor(sub))


def _is_typed_dict(cls: type) -> bool:
    return typing.is_typeddict(cls) or (issubclass(cls, dict) and hasattr(cls, "__total__"))


def _namespace_of(cls: type) -> Namespace:
    namespace: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        if _NAMESPACE in vars(base):
            namespace |= vars(base)[_NAMESPACE]()
    return namespace


def _mentioned_by(cls: type, namespace: Namespace) -> list[type]:
    if cls in _mentions:
        alive = [mentioned for ref in _mentions[cls] if (mentioned := ref())]
        if len(alive) == len(_mentions[cls]):
            return alive
    mentions = Mentions(cls, namespace, methods=not is_value_class(cls))
    classes = [c for c in mentions.classes if _leads_to_values(c)]
    if mentions.complete:
        _mentions[cls] = [weakref.ref(mentioned) for mentioned in classes]
    return classes


def _leads_to_values(cls: type) -> bool:
    if cls in _names or issubclass(cls, Enum) or hasattr(cls, "__pydantic_root_model__"):
        return True
    return not (cls in BUILT_IN or is_grain_or_actor(cls) or is_foundation(cls))
