"""Which classes can be managed, and that they go on behaving as they were written."""

import copy
from dataclasses import dataclass
from functools import cached_property

import pytest

import einkorn as ek


@pytest.mark.parametrize("frozen", [False, True])
def test_a_dataclass_holds_its_fields(heap, Thing, closed, frozen):
    @ek.managed
    @dataclass(frozen=frozen)
    class Box:
        items: list

    with heap.scope():
        heap.roots["box"] = Box([Thing("item")])
    assert closed == []
    heap.roots["box"].items.clear()
    assert closed == ["item"]


def test_properties_subclasses_and_copies_make_edges(heap, Thing, closed):
    class Lazy(Thing):
        @cached_property
        def cached(self):
            return Thing("cached")

        wrapped = property(fset=lambda self, value: setattr(self, "_wrapped", value))

    with heap.scope():
        original = Lazy("lazy")
        original.wrapped = Thing("wrapped")
        assert original.cached.name == "cached"
        heap.roots["copy"] = copy.copy(original)
    assert closed == ["lazy"]
    assert list(vars(heap.roots["copy"])) == ["name", "hook", "_wrapped", "cached"]
    heap.roots.clear()
    assert closed == ["lazy", "wrapped", "cached", "lazy"]


async def suspends(self):
    pass


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (len, "goes on a class"),
        (type("Slotted", (), {"__slots__": ("a",)}), "Slotted has __slots__"),
        (type("Bag", (list,), {}), "Bag is a container"),
        (type("Slow", (), {"on_close": suspends}), "Slow.on_close must be a plain method"),
    ],
)
def test_what_cannot_be_managed_is_refused(target, cause):
    with pytest.raises(ek.DeclarationError, match=cause):
        ek.managed(target)


def test_an_async_hook_in_a_subclass_is_recorded(heap, Thing):
    with heap.scope():
        type("Slow", (Thing,), {"on_close": suspends})("slow")
    assert "must be a plain method" in heap.errors[-1].message


@ek.managed
@dataclass
class Record:
    number: int


@pytest.mark.parametrize("kind", ["plain", "dataclass"])
async def test_a_managed_object_is_not_sendable(heap, Thing, system, kind):
    @ek.actor
    class Sink:
        async def take(self, value: Record | None) -> None:
            pass

    sink = await system.spawn(Sink)
    with heap.scope(), pytest.raises(ek.NotSendable):
        await sink.take(Thing("thing") if kind == "plain" else Record(1))
