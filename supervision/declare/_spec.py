"""What the runtime knows of a declared class: its handlers, hooks and policies."""

import inspect
import itertools
import re
import sys
import weakref
from collections.abc import Generator
from contextvars import Context
from functools import cached_property
from types import FrameType, GenericAlias, MethodType, UnionType
from typing import Any, ClassVar, Protocol, TypeVar, get_origin

import trio

from einkorn._core import codec
from einkorn._core.errors import DeclarationError
from einkorn.tombstones import code_version

from ..analysis._decorators import beneath_guard, is_async_method, is_function, is_method, mark_of
from . import _policies
from ._arguments import own_signature
from ._fields import Consumed, Ephemeral, consumed_parameters
from ._handlers import Handler, Hook, Method, can_suspend, can_take
from ._ownership import ACCEPTS, RELEASES, Exposed, Rule
from ._policies import ATOMIC, ON, ON_IDLE, RAISES, RETRY, WORKFLOW, C, policies_of

P = TypeVar("P")

DEFAULT_GRACE = 5.0

_NO_DEFAULT = object()
_serials = itertools.count()
_latest: "weakref.WeakValueDictionary[str, Spec]" = weakref.WeakValueDictionary()


class Runner(Protocol):
    """Runs the handlers of a class that is written for asyncio, given a turn and its coroutine."""

    def call(self, turn: Any, handler: Generator[Any, Any, None], context: Context) -> None:
        """Run one that cannot suspend, in that context."""

    def run(self, turn: Any, handler: Generator[Any, Any, None]) -> Generator[Any, Any, None]:
        """Run any other, as a coroutine on trio that ends as the handler does."""

    def cancellation(self) -> BaseException:
        """Return the exception by which one of its library's tasks ends without a complaint."""


class Spec:
    """Describes one definition of a class. A subclass for each role names its hooks."""

    role: ClassVar[str]
    hook_arguments: ClassVar[dict[str, tuple[str, ...]]]

    def __init__(self, cls: type, runner: Runner | None = None) -> None:
        self._check_undeclared(cls)
        self.cls = cls
        self.runner = runner
        self.name = cls.__name__
        self.defined_as = f"{cls.__module__}.{cls.__qualname__}"
        self.former_names: tuple[str, ...] = ()
        self.first_name = self.name  # for what a rename must not change
        self.serial = next(_serials)
        self.namespace = _local_types(cls)
        bases = reversed(cls.__mro__[:-1])
        self.members: dict[str, Any] = {n: m for base in bases for n, m in vars(base).items()}
        self.methods: dict[str, Method] = {}
        self.hooks: dict[str, Handler] = {}
        self.idle_hooks: list[tuple[float, Handler]] = []
        self.consumed: list[Consumed] = []
        self.subscriptions: list[tuple[str, Method]] = []
        self.ephemeral: list[str] = []
        self.exposed: set[str] = set()
        self.accepts: list[Rule] = []
        self.releases: list[Rule] = []
        self.ref_class: type | None = None
        for name, member in self.members.items():
            self._read_field(name, member)
            self._read_member(name, member)
        for field in consumed_parameters(cls).values():
            if inspect.ismemberdescriptor(self.members.get(field.name)):  # a slot took its place
                self._read_field(field.name, field)
        self._check_contract()
        self.has_contract = bool(self.accepts or self.exposed)
        self.read_policies()

    def publish(self) -> None:
        """Make the class known. It is the last step of a declaration, once nothing can fail."""
        self.cls.__einkorn__ = self  # type: ignore[attr-defined]
        codec.declare(self.cls, self.namespace)
        _latest[self.defined_as] = self

    def log_through(self, ref: Any, name: str) -> object | None:
        """Return the Log of that name as a ref shows it, if the class has one."""
        return None

    def read_policies(self) -> None:
        """Check and take in the class's policies, again each time that one is added."""
        self.policies = policies_of(self.cls)
        for policy in self.policies.values():
            policy.check_class(self)
        self.reload = self.policy_of(_policies.ReloadPolicy)
        self.observe = self.policy_of(_policies.ObservePolicy)
        self.tombstone = self.policy_of(_policies.TombstonePolicy)
        self.mailbox = self.policy_of(_policies.MailboxPolicy)
        self.arena = self.policy_of(_policies.ArenaPolicy)
        self.requires = self.policy_of(_policies.RequiresPolicy).capabilities
        budget = self.policy_of(_policies.ReductionsPolicy)
        self.reductions, self.preemptible = budget.limit, budget.yield_at is not None
        if budget.yield_at is not None:
            budget.yield_at(self)
            for method in self.methods.values():
                method.suspends = can_suspend(beneath_guard(method.as_written))
        self.raises: tuple[type[Exception], ...] = getattr(self.cls, RAISES, ())
        self.turn_timeout: float | None = None

    def policy_of(self, kind: type[P]) -> P:
        """Return the class's policy of that kind, or the default one."""
        policy: P = self.policies.get(kind) or kind()
        return policy

    @cached_property
    def declared_fields(self) -> list[str]:
        """List the annotated attributes that hold its state."""
        annotations: dict[str, object] = {}
        for base in reversed(self.cls.__mro__):
            annotations |= codec.annotations_of(base)
        others = {*self.ephemeral, *(field.name for field in self.consumed)}
        own = {**dict.fromkeys(self.exposed), **annotations}
        return [n for n, kind in own.items() if n not in others and not is_class_variable(kind)]

    def class_defaults(self) -> dict[str, object]:
        """Return what an actor's declared fields read as until they are assigned."""
        defaults = {}
        for name in self.declared_fields:
            member = inspect.getattr_static(self.cls, name, _NO_DEFAULT)
            if isinstance(member, Exposed):
                defaults[name] = member.default
            elif member is not _NO_DEFAULT and not hasattr(type(member), "__get__"):
                defaults[name] = member
        return defaults

    @cached_property
    def consumed_parameters(self) -> dict[str, Consumed]:
        """Map parameters of `__init__` to consumed fields; late, as `@dataclass` may come last."""
        found = consumed_parameters(self.cls).items()
        return {name: field for name, field in found if field in self.consumed}

    @cached_property
    def code_version(self) -> str:
        # The code beneath a decorator's object is only found by way of the method's layers.
        hidden = (one for one in self.methods.values() if not is_function(one.as_written))
        return code_version(self.members | {one.name: tuple(one.layers) for one in hidden})

    def rebuild_ephemeral(self, instance: Any) -> None:
        """Drop an instance's ephemeral fields, and have `reconstruct` build them again."""
        for name in self.ephemeral:
            vars(instance).pop(name, None)
        if callable(self.members.get("reconstruct")):
            instance.reconstruct()

    def mark_on(self, method: str, name: str) -> Any:
        """Return what one of einkorn's decorators left on a method, or None."""
        is_handler = method in self.methods or method in self.hooks
        return mark_of(self.members[method], name) if is_handler else None

    def method_bound_as(self, bound: object, instance: object) -> Method | None:
        """Return the method whose name on the instance gave `bound`, be that a mock."""
        if type(bound) is MethodType and bound.__self__ is instance:
            for method in self.methods.values():
                if method.as_written is bound.__func__:
                    return method
        return next((m for m in self.methods.values() if m.is_bound_as(bound, instance)), None)

    def redefines(self, other: "Spec") -> bool:
        """Return whether both define one class, as after a notebook's cell ran again."""
        return self.defined_as == other.defined_as

    def _check_undeclared(self, cls: type) -> None:
        if not isinstance(cls, type):
            raise DeclarationError(f"@ek.{self.role} belongs on a class, not on {cls!r}")
        if "__einkorn__" in vars(cls):
            role = vars(cls)["__einkorn__"].role
            raise DeclarationError(f"{cls.__name__} is already declared with @ek.{role}")
        inherited = getattr(cls, "__einkorn__", self)
        if inherited.role != self.role:
            problem = f"cannot be declared @ek.{self.role}: its base {inherited.name} is not one"
            raise DeclarationError(f"{cls.__name__} {problem}")

    def _read_field(self, name: str, member: object) -> None:
        if (role := getattr(type(member), "only_in", self.role)) != self.role:
            problem = f"is only for a class declared @ek.{role}, and this is an @ek.{self.role}"
            raise DeclarationError(f"{self.name}.{name} {problem}", field=name)
        if isinstance(member, Consumed):
            member.annotation()
            self.consumed.append(member)
        elif isinstance(member, Ephemeral):
            self.ephemeral.append(name)
        elif isinstance(member, Exposed):
            self.exposed.add(name)

    def _check_contract(self) -> None:
        if self.ephemeral and not callable(self.members.get("reconstruct")):
            name = self.ephemeral[0]
            problem = "is ephemeral, so the class needs a `def reconstruct(self)` that builds it"
            raise DeclarationError(f"{self.name}.{name} {problem}", "E_CLUSTER_MEMTAG", name)
        rules = [rule.method for rule in (*self.accepts, *self.releases)]
        if self.role == "grain" and (names := [*self.exposed, *rules]):
            problem = "is for actors: a grain comes and goes, so it neither owns nor is owned"
            raise DeclarationError(f"{self.name}.{names[0]} {problem}", field=names[0])
        if self.releases and not self.accepts:
            problem = "would never be called, as the class has no @ek.accept"
            raise DeclarationError(f"{self.name}.{rules[0]} {problem}", field=rules[0])

    def _read_member(self, name: str, member: Any) -> None:
        if name in self.hook_arguments:
            self.hooks[name] = self._hook(name, member, self.hook_arguments[name])
        if not is_method(member):
            return
        if is_function(beneath_guard(member)):
            # The runtime holds off Ctrl-C; a handler that spins must still be open to it.
            trio.lowlevel.disable_ki_protection(beneath_guard(member))
        if (atomic := mark_of(member, ATOMIC)) is not None:
            is_hook = name in self.hooks or mark_of(member, ON_IDLE) is not None
            atomic.check_method(self, name, is_hook=is_hook)
        if (period := mark_of(member, ON_IDLE)) is not None:
            self.idle_hooks.append((period, self._hook(name, member, ())))
        if name not in self.hooks and not name.startswith("__") and is_async_method(member):
            self.methods[name] = Method(name, member, self)
        for mark, rules in ((ACCEPTS, self.accepts), (RELEASES, self.releases)):
            for child in mark_of(member, mark, ()):
                self._hook(name, member, ("child",))
                rules.append(Rule(child, name))
        for topic in mark_of(member, ON, ()):
            self.subscriptions.append((topic, self._event_handler(name)))

    def _event_handler(self, name: str) -> Method:
        if self.role == "grain":
            problem = "a grain is not always in memory: let an actor listen, and tell the grain"
        elif name not in self.methods or not can_take(self.methods[name].signature, 2):
            problem = "it must be an `async def` that takes (self, event)"
        else:
            return self.methods[name]
        raise DeclarationError(f"@ek.on cannot mark {self.name}.{name}: {problem}", field=name)

    def _hook(self, name: str, member: Any, arguments: tuple[str, ...]) -> Handler:
        if not is_method(member) or not can_take(own_signature(member), 1 + len(arguments)):
            shape = ", ".join(("self", *arguments))
            problem = f"{self.name}.{name} is a hook, and must be a method that takes ({shape})"
            raise DeclarationError(problem, field=name)
        return Hook(name, member, self)


class ActorSpec(Spec):
    role = "actor"
    grace = DEFAULT_GRACE  # how long it may take to stop, unless its parent says otherwise
    hook_arguments = {"on_start": (), "on_stop": ("exit",), "run": ()}

    def __init__(self, cls: type, runner: Runner | None = None) -> None:
        super().__init__(cls, runner)
        if "run" in self.hooks and not is_async_method(self.members["run"]):
            raise DeclarationError(f"{self.name}.run must be an `async def`", field="run")
        for name, method in self.methods.items():
            if (policy := mark_of(method.as_written, RETRY)) is not None:
                raise policy.error(name, "is an actor's method, and only a grain's mail is retried")
            if mark_of(method.as_written, WORKFLOW):
                problem = f"{self.name}.{name} is an actor's method, and an actor stores no steps"
                raise DeclarationError(f"{problem}: put @ek.workflow on a grain's", field=name)


def actor(cls: C) -> C:
    """Declare an actor: state in memory, one message at a time, restarted after a crash."""
    ActorSpec(cls).publish()
    return cls


def _local_types(cls: type) -> dict[str, Any]:
    """Return the types in the functions around a class, which its string annotations may name."""
    found: dict[str, Any] = {}
    function = cls.__qualname__
    while function := function.rpartition(".<locals>.")[0]:
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame.f_code.co_qualname != function:
            frame = frame.f_back
        if frame is not None:
            found = {name: v for name, v in frame.f_locals.items() if _is_type(v)} | found
    return found


def _is_type(value: object) -> bool:
    kind = type(value)
    from_typing = kind.__module__ in ("typing", "typing_extensions")
    return from_typing or issubclass(kind, type | GenericAlias | UnionType)


def is_class_variable(annotation: object) -> bool:
    annotation = getattr(annotation, "__forward_arg__", annotation)
    if isinstance(annotation, str):
        return re.match(r"(\w+\.)*ClassVar\b", annotation) is not None
    return annotation is ClassVar or get_origin(annotation) is ClassVar


def spec_of(cls: object) -> Spec | None:
    if type(cls) is not type:
        cls = get_origin(cls) or cls  # `Box[int]` is `Box`, for type checkers' sake
    return cls.__dict__.get("__einkorn__") if isinstance(cls, type) else None


def declared(role: str, name: str | None = None) -> list[Spec]:
    """Return the classes of this process, or those by one name, each in its latest definition."""
    specs = [spec for spec in _latest.values() if spec.role == role]
    return [spec for spec in specs if name in (None, spec.name, *spec.former_names)]
