"""Users' classes: how they are found, named, stored and changed."""

import dataclasses
import enum
import gc
import sys
import threading
import typing
import weakref
from abc import ABC
from collections import OrderedDict, namedtuple
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field, make_dataclass
from datetime import date, datetime
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, Generic, Literal, NamedTuple, NewType, TypedDict, TypeVar

import attrs
import pydantic
import pytest
from typing_extensions import TypeAliasType

from einkorn._core.codec import Codec, declare, register, resolve_annotation
from einkorn._core.errors import DeclarationError, NotSendable, SchemaError

T = TypeVar("T")


def grain(*annotations, namespace=None):
    """A declared class with one field for each annotation."""
    hints = {f"field{index}": annotation for index, annotation in enumerate(annotations)}
    cls = type("Grain", (), {"__einkorn__": None, "__annotations__": hints, "__module__": __name__})
    declare(cls, namespace)
    return cls


def codec_for(*annotations):
    codec = Codec()
    codec.learn(grain(*annotations))
    return codec


def trips(value, codec=None):
    """The value after storing, and after copying."""
    codec = codec or codec_for(type(value))
    results = codec.decode(codec.encode(value)), codec.copy(value)
    assert [type(result) for result in results] == [type(value)] * 2
    return results


def survives(value, codec=None):
    return all(result == value for result in trips(value, codec))


def evolve(value, new):
    """Store a value, and read it in a system where its class has become `new`."""
    data = codec_for(type(value)).encode(value)
    new.__name__ = type(value).__name__
    return codec_for(new).decode(data)


def fresh(name, module=__name__):
    cls = make_dataclass(name, [("n", int, 0)], frozen=True)
    cls.__module__ = module
    return cls


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("slots", [False, True])
def test_dataclasses_come_back_without_running_their_code(frozen, slots):
    runs = []

    @dataclass(frozen=frozen, slots=slots, kw_only=True)
    class Order:
        lines: list
        seed: InitVar[int]
        total: int = field(init=False)
        state: str = field(init=False, default="new")

        def __post_init__(self, seed):
            runs.append(seed)
            object.__setattr__(self, "total", seed)

    order = Order(lines=[1], seed=3)
    assert all(result == order and result.lines is not order.lines for result in trips(order))
    assert runs == [3]


def test_generic_dataclasses_come_back():
    @dataclass
    class Box(Generic[T]):
        content: T

    assert survives(Box[int](1))


def test_a_default_that_hides_a_slot_does_not_hide_the_value():
    @dataclass(slots=True)
    class Slotted:
        n: int = 1

    @dataclass
    class Unslotted(Slotted):
        n: int = 2

    assert survives(Unslotted(3))


def test_a_field_that_was_never_set_stays_unset():
    @dataclass
    class Lazy:
        later: int = field(init=False)

    assert not any(hasattr(result, "later") for result in trips(Lazy()))


def test_attributes_that_are_not_fields_travel_too():
    class Noted:
        __slots__ = ("note",)

    @dataclass
    class Line(Noted):
        n: int

        def __post_init__(self):
            self.doubled, self.note = [self.n * 2], "kept"

    line = Line(2)
    assert all((result.doubled, result.note) == ([4], "kept") for result in trips(line))
    line.lock = threading.Lock()
    with pytest.raises(NotSendable, match=r"value\.lock is"):
        trips(line)


@pytest.mark.parametrize("kind", [dataclass, attrs.define, attrs.define(slots=False)])
def test_a_cached_property_is_worked_out_again(kind):
    @kind
    class Guarded:
        n: int

        @cached_property
        def lock(self):
            return threading.Lock()

    value = Guarded(1)
    lock = value.lock
    assert all(result == value and result.lock is not lock for result in trips(value))


@pytest.mark.parametrize("base", [list, Exception])
def test_a_dataclass_on_a_builtin_is_refused(base):
    cls = make_dataclass("Hybrid", ["n"], bases=(base,))
    with pytest.raises(NotSendable, match="encode="):
        trips(cls(1))


@pytest.mark.parametrize("slots", [False, True])
def test_attrs_classes_come_back_without_converting_twice(slots):
    @attrs.frozen(slots=slots, cache_hash=True)
    class Price:
        cents: int = attrs.field(converter=lambda euros: euros * 100)
        _secret: str = "s"

    price = Price(2, secret="t")
    hash(price)
    assert all(result == price and hash(result) == hash(price) for result in trips(price))


def test_models_come_back_without_validating_twice():
    class Payment(pydantic.BaseModel, extra="allow", frozen=True):
        cents: Annotated[int, pydantic.AfterValidator(lambda euros: euros * 100)]
        when: datetime = pydantic.Field(alias="At")
        note: str = "none"
        _seen: list = pydantic.PrivateAttr(default_factory=list)

    payment = Payment(cents=2, At="2024-01-01T00:00:00+02:00", other=[1])
    payment._seen.append(1)
    for result in trips(payment):
        assert result == payment and repr(result) == repr(payment)
        assert result.model_fields_set == {"cents", "when", "other"}
        assert result._seen == [1] and result._seen is not payment._seen
        assert result.other is not payment.other
        assert result.model_dump(by_alias=True) == payment.model_dump(by_alias=True)


def test_root_generic_and_dataclass_models_come_back():
    class Numbers(pydantic.RootModel[list[int]]):
        pass

    class Marked(pydantic.RootModel[int]):
        _mark: int = 1

    class Page(pydantic.BaseModel, Generic[T]):
        entries: list[T]

    @pydantic.dataclasses.dataclass
    class Checked:
        n: int

    marked = Marked(1)
    marked._mark = 2
    assert survives(Numbers([1])) and survives(marked) and survives(Checked("1"))
    assert survives(Page[Numbers](entries=[[1]]))


def test_a_generic_model_is_known_by_any_of_its_forms():
    class Sheet(pydantic.BaseModel, Generic[T]):
        entries: list[T]

    codec = codec_for(Sheet[int])
    assert survives(Sheet(entries=[1]), codec) and survives(Sheet[str](entries=["a"]), codec)


def test_a_generic_model_is_read_before_its_parameters_have_been_evaluated():
    class Leaflet(pydantic.BaseModel, Generic[T]):
        entries: list[T]

    codec = codec_for(Leaflet)
    data = codec.encode(Leaflet[Any](entries=[1])).replace(b"[Any]", b"[int]")
    assert codec.decode(data) == Leaflet(entries=[1])
    assert survives(Leaflet[int](entries=[2]), codec)
    assert type(codec.decode(data)) is Leaflet[int]


def test_equal_models_have_equal_canonical_bytes():
    class Options(pydantic.BaseModel):
        n: int = 1

    codec = codec_for(Options)
    assert codec.canonical(Options()) == codec.canonical(Options(n=1))


def test_named_tuples_and_their_subclasses_come_back():
    class Span(namedtuple("Span", "start end")):
        pass

    span = Span(1, [2])
    span.label = "x"
    assert all(result == span and result.label == "x" for result in trips(span))


def test_enums_of_every_kind_come_back():
    class Level(enum.IntEnum):
        LOW = 1

        @classmethod
        def _missing_(cls, value):
            member = int.__new__(cls, value)
            member._name_, member._value_ = None, value
            return member

    word, bits = enum.StrEnum("Word", "A"), enum.IntFlag("Bits", "X Y")
    odd = enum.Enum("Odd", {"THING": object()})
    assert all(map(survives, [Level.LOW, Level(9), word.A, bits(3), bits(64), ~bits.X, odd.THING]))


def before(*values):
    """An instance of a class that no module defines, as if it were of an earlier release."""
    return make_dataclass("Before", ["kept", ("lost", Any, None)])(*values)


@dataclass
class Before:
    kept: int


def test_classes_of_every_kind_gain_and_lose_fields():
    @dataclass(slots=True)
    class AsDataclass:
        gained: list = field(default_factory=list)
        kept: int = 0

    class AsTuple(NamedTuple):
        gained: list = []
        kept: int = 0

    @attrs.define
    class AsAttrs:
        kept: int
        gained: list = attrs.field(
            default=attrs.Factory(lambda self: () * self.kept, takes_self=True), converter=list
        )

    class AsModel(pydantic.BaseModel):
        kept: int
        gained: list = pydantic.Field(default_factory=lambda data: [] * data["kept"])
        _private: int = 4

    for new in (AsDataclass, AsTuple, AsAttrs, AsModel):
        result = evolve(before(1, 2), new)
        assert result == new(kept=1) and result.gained == [] and not hasattr(result, "lost")
    assert result.model_fields_set == {"kept"}


def test_a_gained_field_needs_a_default():
    with pytest.raises(SchemaError, match=r"Before has no field 'gained'.*default"):
        evolve(before(1), make_dataclass("Before", ["kept", "gained"]))


def test_a_lost_field_may_hold_a_class_that_is_gone():
    gone = fresh("Gone")
    value = before(1, gone())
    data = codec_for(type(value), gone).encode(value).replace(b"Gone", b"Went")
    assert codec_for(make_dataclass("Before", ["kept"])).decode(data).kept == 1


def test_an_attribute_that_becomes_a_field_keeps_its_value():
    value = before(1)
    value.derived = 5
    assert evolve(value, make_dataclass("Before", ["derived"])).derived == 5


def test_keys_that_become_equal_are_not_merged():
    old = make_dataclass("Key", ["a", "b"], frozen=True)
    data = codec_for(old).encode({old(1, 1): "x", old(1, 2): "y"})
    with pytest.raises(SchemaError, match="become equal"):
        codec_for(make_dataclass("Key", ["a"], frozen=True)).decode(data)


def test_enum_members_go_by_name():
    old = enum.Enum("Stage", "OPEN SHUT")
    assert evolve(old.OPEN, enum.Enum("Stage", "NEW OPEN")).name == "OPEN"
    assert evolve(old.OPEN, enum.Enum("Stage", {"BEGUN": 1, "OPEN": 1})).name == "BEGUN"
    with pytest.raises(SchemaError, match="no member 'OPEN'"):
        evolve(old.OPEN, enum.Enum("Stage", "NEW"))
    with pytest.raises(SchemaError, match="stored as an enum"):
        evolve(old.OPEN, fresh("Stage"))


FORMS = {
    "generic": lambda cls: dict[str, list[cls]],
    "union": lambda cls: cls | None,
    "annotated": lambda cls: Annotated[cls, "raise SystemExit"],
    "callable": lambda cls: Callable[[cls], None],
    "alias": lambda cls: TypeAliasType("Alias", list[cls]),
    "new_type": lambda cls: NewType("New", cls),
    "bound": lambda cls: TypeVar("Bound", bound=cls),
    "typed_dict": lambda cls: TypedDict("Row", {"cell": typing.NotRequired[cls]}),
    "dataclass": lambda cls: make_dataclass("Outer", [("inner", cls)]),
    "named_tuple": lambda cls: NamedTuple("Outer", [("inner", cls)]),
    "attrs": lambda cls: attrs.make_class("Outer", {"inner": attrs.field(type=cls)}),
    "model": lambda cls: pydantic.create_model("Outer", inner=(cls, ...)),
    "string": lambda cls: "list[Local]",
    "quoted_twice": lambda cls: "'Local'",
    "inner_string": lambda cls: list["Local"],  # noqa: F821
    "half_resolvable": lambda cls: "dict[Missing, Local | Missing.Too]",
    "half_annotated": lambda cls: "Annotated[Local, Missing, 'sys.exit()']",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_class_is_known_through_any_form_of_annotation(form):
    cls, codec = fresh(f"Through_{form}"), Codec()
    with pytest.raises(NotSendable, match=r"no annotation.*ek\.register"):
        codec.encode(cls())
    codec.learn(grain("Missing", "not ( python", FORMS[form](cls), namespace={"Local": cls}))
    assert survives(cls(), codec)


def test_a_class_is_known_through_methods_and_bases():
    given, returned, argument = fresh("Given"), fresh("Returned"), fresh("Argument")
    mode = enum.Enum("Mode", "ON")

    class Base(Generic[T]):
        async def method(self, a: given, b: "Missing", c: Literal[mode.ON]) -> returned: ...  # noqa: F821

    class Derived(Base[argument]):
        __einkorn__ = None

    declare(Derived)
    assert survives([given(), returned(), argument(), mode.ON], Codec())


Tree = dict[str, "Tree | Leaf"]


@dataclass
class Leaf:
    below: "list[Leaf]"


def test_recursive_annotations_end():
    assert survives({"a": Leaf([Leaf([])])}, codec_for(Tree))


def test_a_forward_reference_is_resolved_when_it_can_be(monkeypatch):
    codec, late = codec_for("Late"), fresh("Late")
    with pytest.raises(NotSendable):
        codec.encode(late())
    monkeypatch.setitem(globals(), "Late", late)
    assert survives(late(), codec)


def test_subclasses_are_known_even_if_defined_later():
    class Figure(ABC):  # noqa: B024
        pass

    codec, radius = codec_for(Figure), fresh("Radius")

    @dataclass(slots=True)
    class Circle(Figure):
        size: radius

    assert survives(Circle(radius()), codec)
    assert survives(Circle(radius()), Codec())


def test_base_model_as_an_annotation_admits_any_model():
    class Anything(pydantic.BaseModel):
        n: int

    assert survives(Anything(n=1), codec_for(pydantic.BaseModel))


def test_a_grain_is_not_a_value():
    @dataclass
    class Worker:
        __einkorn__ = None

    with pytest.raises(NotSendable, match=r"ek\.ref\(self\)"):
        trips(Worker())


def test_annotations_resolve_in_the_scope_of_their_class():
    class Holder:
        date = None
        Inner = fresh("Inner")

    assert resolve_annotation(Holder, "date | Inner") == date | Holder.Inner
    assert resolve_annotation(Holder, "'Holder'") is Holder
    assert resolve_annotation(Holder, "Leaf", {"Leaf": int}) is int
    assert resolve_annotation(Before, "Leaf", {"Leaf": int}) is Leaf
    assert resolve_annotation(Holder, int) is int
    for unresolvable in ("Missing", "sys.missing"):
        with pytest.raises(NameError):
            resolve_annotation(Holder, unresolvable)


def test_a_redefinition_replaces_and_old_instances_still_encode():
    old, new = fresh("Redefined"), fresh("Redefined")
    codec = codec_for(old)
    assert survives(old(1), codec)
    codec.learn(grain(new))
    assert codec.decode(codec.encode(old(1))) == codec.copy(old(1)) == new(1)


def test_a_redefinition_in_a_module_needs_no_new_declaration(monkeypatch):
    codec, new = codec_for(fresh("Reloaded")), fresh("Reloaded")
    monkeypatch.setitem(globals(), "Reloaded", new)
    assert survives(new(), codec)


def test_a_redefined_subclass_needs_no_new_declaration(monkeypatch):
    base = fresh("Trunk")
    old = make_dataclass("Twig", [], bases=(base,), frozen=True)
    new = make_dataclass("Twig", [("gained", int, 0)], bases=(base,), frozen=True)
    old.__module__ = new.__module__ = __name__
    monkeypatch.setitem(globals(), "Twig", old)
    codec = codec_for(base)
    assert survives(old(), codec)
    monkeypatch.setitem(globals(), "Twig", new)
    assert survives(new(gained=1), codec)


def test_only_a_value_that_holds_an_old_instance_is_read_back(monkeypatch):
    class Counted:
        pass

    reads = []
    register(Counted, encode=lambda _: 0, decode=reads.append)
    old, new = fresh("Outdated"), fresh("Outdated")
    monkeypatch.setitem(globals(), "Outdated", new)
    codec = codec_for(new)
    for _ in range(2):
        with pytest.raises(NotSendable, match="has been redefined, and could not be read"):
            codec.encode({old(), new()})
    codec.encode([new(), Counted()])
    assert reads == []


def test_namesakes_live_side_by_side_in_one_codec():
    one, other = fresh("Twin", "north"), fresh("Twin", "south")
    codec = codec_for(one, other)
    assert survives([one(), other()], codec) and survives({one(): 1, other(): 2}, codec)
    assert Codec().decode(codec.encode([other(), one()])) == [other(), one()]
    assert codec.describe(codec.encode(one())) == {"$class": "Twin", "n": 0}


def test_registered_namesakes_live_side_by_side():
    one, other = register(fresh("Rival", "north")), register(fresh("Rival", "south"))
    assert survives([one(), other()], Codec())


def test_a_name_of_format_1_that_fits_two_classes_is_refused_until_one_is_given_it():
    one, other = register(fresh("Either", "north")), register(fresh("Either", "south"))
    data = Codec().canonical_1(one(3))
    with pytest.raises(SchemaError, match=r"could be north\.Either or south\.Either.*name="):
        Codec().decode(data)
    register(one, name="Either")
    assert Codec().decode(data) == one(3) and survives([one(), other()], Codec())


def test_digests_do_not_change_when_a_class_moves_or_a_field_is_renamed():
    old, moved = fresh("Digested", "north"), fresh("Digested", "south")
    renamed = register(make_dataclass("Digested", ["count"]), renamed={"n": "count"})
    for form in (Codec.canonical, Codec.canonical_1):
        assert len({form(codec_for(cls), cls(1)) for cls in (old, moved, renamed)}) == 1


def test_an_unknown_name_says_what_to_do_and_imports_nothing():
    cls = fresh("Placeholder")
    data = codec_for(cls).encode(cls()).replace(b"Placeholder", b"colorsys.ab")
    modules = set(sys.modules)
    with pytest.raises(SchemaError, match=r"colorsys\.ab' is not known.*ek\.register"):
        Codec().decode(data)
    assert Codec().describe(data) == {"$class": "colorsys.ab", "n": 0}
    assert set(sys.modules) == modules


def test_a_renamed_class_reads_what_was_stored_under_its_old_name():
    old = fresh("Former")
    data = codec_for(old).encode(old(1))
    new = register(fresh("Latter"), name="Former")
    assert codec_for(new).decode(data) == new(1)


def test_declared_classes_can_die():
    value = fresh("Mortal")
    value.owner = grain("Local", namespace={"Local": value})
    assert survives(value(), Codec())
    watched = [weakref.ref(value), weakref.ref(value.owner)]
    del value
    gc.collect()
    assert [ref() for ref in watched] == [None, None]


def test_hooks_make_any_class_a_value():
    class Ordered(OrderedDict):
        pass

    class Ratio(Fraction):
        pass

    class Finer(Ratio):
        pass

    assert register(Ordered, encode=lambda d: list(d.items()), decode=Ordered) is Ordered
    register(Ratio, name="ratio", encode=str, decode=Ratio)
    assert survives(Ordered(a={Ratio(1, 3): [1]}), Codec())
    assert Codec().describe(Codec().encode(Ratio(1, 3))) == {"$class": "ratio", "value": "1/3"}
    with pytest.raises(NotSendable):
        Codec().encode(Finer(1))


def test_errors_in_hooks_are_chained():
    @dataclass
    class Fragile:
        n: int

    register(Fragile, encode=lambda value: 1 // value.n, decode=lambda n: Fragile(1 // n))
    codec = Codec()
    for trip in (codec.copy, lambda value: codec.decode(codec.encode(value))):
        for n, error, text in ((0, NotSendable, r"value\[0\]"), (2, SchemaError, "Fragile")):
            with pytest.raises(error, match=text) as caught:
                trip([Fragile(n)])
            assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_hook_may_use_the_codec():
    @dataclass
    class Sealed:
        content: Any

    codec = Codec()
    register(
        Sealed, encode=lambda s: codec.encode(s.content), decode=lambda b: Sealed(codec.decode(b))
    )
    assert survives([1, Sealed([2, Sealed(3)])], codec)


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (Before(1), {}),
        (int, {"encode": str, "decode": int}),
        (OrderedDict, {}),
        (Before, {"encode": str}),
        (Before, {"encode": str, "decode": 1}),
        (Before, {"name": ""}),
        (Before, {"name": "a\0b"}),
        (type("Actor", (), {"__einkorn__": None}), {"encode": str, "decode": str}),
    ],
)
def test_wrong_registrations_are_refused(cls, options):
    with pytest.raises(DeclarationError):
        register(cls, **options)


@dataclass(frozen=True)
class Ticket:
    key: Any


class Stub(Ticket):
    pass


def test_handles_are_stored_by_their_hooks():
    codec = Codec()
    codec.extend(3, Ticket, dataclasses.astuple, lambda plain: Ticket(*plain))
    data = codec.encode({Stub("a"): 1})
    assert codec.decode(data) == {Ticket("a"): 1}
    assert Codec().describe(data) == [[{"$handle": 3, "value": ["a"]}, 1]]
    with pytest.raises(SchemaError, match="handle of kind 3"):
        Codec().decode(data)


def test_copying_passes_handles_on_without_their_hooks():
    @dataclass
    class Hooked:
        content: Any

    register(Hooked, encode=lambda value: value.content, decode=Hooked)
    codec, stub = Codec(), Stub(threading.Lock())
    codec.extend(0, Ticket, pytest.fail, pytest.fail)
    assert codec.copy(stub) is codec.copy([stub])[0] is codec.copy(Hooked(stub)).content is stub


def test_a_handle_does_not_take_a_name_from_a_user():
    codec, mine = Codec(), fresh("Ticket", "shop")
    codec.extend(0, Ticket, str, Ticket)
    codec.learn(grain(Ticket, mine))
    assert survives(mine(), codec)


def test_a_code_is_in_range_and_used_once():
    codec = Codec()
    codec.extend(15, Ticket, str, Ticket)
    for code in (-1, 15, 16):
        with pytest.raises(ValueError, match="code"):
            codec.extend(code, Before, str, Before)
