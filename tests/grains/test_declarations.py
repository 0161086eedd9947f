import dataclasses
import functools
import threading
from collections import deque
from datetime import timedelta
from typing import ClassVar, Generic, TypeVar

import attrs
import pydantic
import pytest

import einkorn as ek

T = TypeVar("T")


def declare(annotations=None, **members):
    return ek.grain(type("Sample", (), {"__annotations__": annotations or {}, **members}))


async def nothing(self):
    pass


@pytest.mark.parametrize(
    ("annotations", "members", "field"),
    [
        ({"total": int}, {}, "total"),
        ({"lock": object}, {"lock": threading.Lock()}, "lock"),
        ({"n": ek.u64}, {"n": -1}, "n"),
        ({"n": ek.u64}, {"n": 2**64}, "n"),
        ({"items": list}, {"items": dataclasses.field(default_factory=list)}, "items"),
        ({}, {"http": ek.consume()}, "http"),
        ({}, {"__init__": lambda self: None}, "__init__"),
        ({}, {"__slots__": ()}, "__slots__"),
        ({}, {"on_activate": lambda self, extra: None}, "on_activate"),
        ({}, {"on_deactivate": 3}, "on_deactivate"),
        ({"x" * 256: int}, {"x" * 256: 0}, "x" * 256),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_a_wrong_declaration_fails_at_once_and_names_the_field(annotations, members, field):
    with pytest.raises(ek.DeclarationError, match=field) as caught:
        declare(annotations, **members)
    assert caught.value.field == field


@pytest.mark.parametrize(
    ("annotations", "members"),
    [
        *(({}, {"x": value}) for value in ([], {}, set(), deque(), bytearray(), ek.field([]))),
        ({"x": ClassVar[list]}, {"x": []}),
        ({"x": "ClassVar[list]"}, {"x": []}),
        ({"x": dict}, {"x": ek.ephemeral()}),
        ({}, {"x": functools.cached_property(lambda self: 1)}),
    ],
)
def test_state_that_would_be_neither_saved_nor_rebuilt_is_refused(annotations, members):
    with pytest.raises(ek.DeclarationError) as caught:
        declare(annotations, **members)
    assert (caught.value.code, caught.value.field) == ("E_CLUSTER_MEMTAG", "x")


def test_reconstruct_cannot_be_async():
    with pytest.raises(ek.DeclarationError, match="reconstruct"):
        declare({"x": dict}, x=ek.ephemeral(), reconstruct=nothing)


@pytest.mark.parametrize("field", ["idle_timeout", "turn_timeout", "unknown"])
@pytest.mark.parametrize("value", [-1, 0, "soon", True, float("nan"), timedelta(seconds=-1)])
def test_a_wrong_lifecycle_names_its_field(field, value):
    with pytest.raises(ek.DeclarationError) as caught:
        ek.lifecycle(**{field: value})(declare())
    assert (caught.value.code, caught.value.field) == ("E_CLUSTER_LIFECYCLE", field)


def test_lifecycle_is_refused_on_an_actor_in_either_order():
    for first, second in (ek.actor, ek.lifecycle()), (ek.lifecycle(), ek.actor):
        with pytest.raises(ek.DeclarationError, match="E_CLUSTER_LIFECYCLE"):
            second(first(type("Sample", (), {})))


def test_only_a_class_is_declared_and_only_once():
    for again in ek.grain, ek.actor:
        with pytest.raises(ek.DeclarationError):
            again(declare())
    with pytest.raises(ek.DeclarationError):
        ek.grain(nothing)


class Stamped:
    stamps: list[str] = []

    async def stamp(self, text):
        self.stamps.append(text)


@ek.grain
class Letter(Stamped, Generic[T]):
    LIMIT = 3
    KINDS: ClassVar[tuple[str, ...]] = ("air", "sea")
    weight: int = 1

    async def read(self):
        return self.stamps, self.weight


@ek.grain
class Parcel(Letter):
    weight = 20
    insured: bool = False

    async def insure(self):
        self.insured = True
        await super().stamp("insured")


async def test_fields_and_messages_are_inherited_but_state_is_not_shared(location):
    async with ek.open_system(location) as system:
        await system.lookup(Letter, 1).stamp("paid")
        await system.lookup(Parcel, 1).insure()
    async with ek.open_system(location) as system:
        assert await system.lookup(Letter, 1).read() == (["paid"], 1)
        assert await system.lookup(Parcel, 1).read() == (["insured"], 20)
    assert Stamped.stamps == []


async def test_constants_are_not_stored(system, store):
    await system.lookup(Letter, 1).stamp("paid")
    assert set((await store.load("Letter", 1)).slots) == {"stamps", "weight"}


async def test_outside_a_system_a_grain_is_a_plain_object():
    one, other = Letter(), Letter()
    await one.stamp("paid")
    assert (one.stamps, other.stamps) == (["paid"], [])


async def test_lookup_takes_only_declared_grain_classes(system):
    class Undeclared(Letter):
        pass

    for wrong in Stamped, Undeclared, ek.actor(type("Sample", (), {})), "Letter", Letter():
        with pytest.raises(TypeError):
            system.lookup(wrong, 1)


def define_counter(step, module=__name__):
    class Counter:
        n: int = 0

        async def add(self):
            self.n += step
            return self.n

    Counter.__module__ = module
    return ek.grain(Counter)


async def test_a_redefinition_replaces_the_code_and_keeps_state_and_refs(system):
    old = system.lookup(define_counter(1), "a")
    assert await old.add() == 1
    assert await system.lookup(define_counter(10), "a").add() == 11
    assert await old.add() == 21


async def test_a_clash_of_names_raises_only_when_one_system_uses_both(system):
    ours, theirs = define_counter(1, "ours"), define_counter(10, "theirs")
    assert await system.lookup(ours, "a").add() == 1
    with pytest.raises(ek.DeclarationError, match=r"ours.*theirs"):
        system.lookup(theirs, "a")
    assert await system.lookup(ours, "a").add() == 2


async def test_a_clash_within_classes_fails_the_opening_and_frees_the_store(location):
    both = [define_counter(1, "ours"), define_counter(10, "theirs")]
    with pytest.raises(ek.DeclarationError):
        async with ek.open_system(location, classes=both):
            pass
    async with ek.open_system(location, classes=both[1:]) as system:
        assert await system.lookup(both[1], "a").add() == 10


async def test_a_class_that_moves_to_another_module_keeps_its_state(location):
    for total, module in enumerate(["here", "there"], 1):
        async with ek.open_system(location) as system:
            assert await system.lookup(define_counter(1, module), "a").add() == total


async def test_a_node_runs_only_the_classes_that_it_hosts(location):
    async with ek.open_system(location, classes=[Letter]) as system:
        await system.lookup(Letter, 1).stamp("paid")
        with pytest.raises(ek.NotDelivered, match="Parcel"):
            await ek.options(system.lookup(Parcel, 1), timeout=0).insure()


@pytest.mark.parametrize("helper", [dataclasses.field, pydantic.Field, attrs.field])
def test_a_default_in_another_librarys_field_is_told_how_to_be_written(helper):
    with pytest.raises(ek.DeclarationError, match=r"Cart\.items takes its default bare"):

        @ek.grain
        class Cart:
            items: list[int] = helper()
