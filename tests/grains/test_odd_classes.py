"""Classes that Python programmers write without a second thought."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Final, Generic, Optional, TypeVar
from unittest import mock

import attrs
import pytest
import trio

import einkorn as ek

T = TypeVar("T")


@ek.grain
class Figure(ABC):
    side: int = 2

    @abstractmethod
    async def area(self): ...


@ek.grain
class Quadrat(Figure):
    async def area(self):
        return self.side**2

    @staticmethod
    async def corners():
        return 4


@ek.grain
class Pile(Generic[T]):
    items: list[T] = ek.field([])

    async def push(self, item: T) -> list[T]:
        self.items.append(item)
        return self.items


@ek.actor
class Parrot(Generic[T]):
    async def repeat(self, what: T) -> T:
        return what


@ek.actor
@ek.observe(state="full")
class Facade:
    __slots__ = ("settings", "unset")

    def __init__(self):
        self.settings = {"colour": "red"}

    def __getattr__(self, name):
        return self.settings[name]

    async def crash(self):
        await trio.lowlevel.checkpoint()
        raise ValueError(self.colour)


async def test_calling_an_abstract_grain_fails_only_that_call(system):
    with pytest.raises(TypeError, match="abstract class Figure"):
        await system.lookup(Figure, "a").area()
    assert await system.lookup(Quadrat, "a").area() == 4


async def test_a_generic_class_may_be_given_with_its_parameters(system):
    assert system.lookup(Pile[int], "a") == system.lookup(Pile, "a")
    assert await system.lookup(Pile[int], "a").push(1) == [1]
    assert await (await system.spawn(Parrot[str])).repeat("hello") == "hello"


async def test_a_tombstone_reads_state_past_the_actors_own_getattr(system):
    facade = await system.spawn(Facade)
    with pytest.raises(ValueError, match="red"):
        await facade.crash()
    assert len(await system.tombstones.list()) == 1


def test_a_dataclass_is_told_what_to_remove():
    with pytest.raises(ek.DeclarationError, match="remove @dataclass"):

        @ek.grain
        @dataclass
        class Tally:
            n: int = 0


async def test_a_static_method_is_named_as_one(system):
    with pytest.raises(AttributeError, match="corners is a staticmethod"):
        await system.lookup(Quadrat, "a").corners()


async def test_a_patch_reaches_calls_through_a_ref(system):
    with mock.patch.object(Quadrat, "area", mock.AsyncMock(return_value=0)):
        assert await system.lookup(Quadrat, "a").area() == 0


class Radio:
    pass


async def test_a_consumed_field_is_found_through_the_usual_wrappers():
    @ek.grain
    class Receiver:
        maybe: Radio | None = ek.consume()
        quoted: Optional["Radio"] = ek.consume()
        final: Final[Radio] = ek.consume()
        noted: Annotated[Radio, ["not hashable"]] = ek.consume()
        spare: Annotated[Radio, "spare"] = ek.consume()

        async def read(self) -> list[str]:
            return [self.maybe, self.quoted, self.final, self.noted, self.spare]

    provide = {Radio: "main", Annotated[Radio, "spare"]: "spare"}
    async with ek.open_system(":memory:", provide=provide) as system:
        assert await system.lookup(Receiver, 1).read() == [*["main"] * 4, "spare"]


def test_a_field_and_a_method_of_one_name_are_told_apart():
    with pytest.raises(ek.DeclarationError, match="both a field and a method"):

        @ek.grain
        class Pouch:
            balance: int = 0

            async def balance(self) -> int:  # noqa: F811
                return 0


def test_a_policy_on_a_method_is_told_to_have_brackets():
    with pytest.raises(ek.DeclarationError, match="with brackets"):
        ek.retry(lambda self: None)


@ek.grain
class Almanac:
    days: ek.Table[int, str] = ek.Table()

    async def give(self, what: str) -> object:
        return {"table": self.days, "keys": self.days.keys(), "method": self.give}[what]

    async def later(self) -> None:
        await ek.tell(self.give, "keys")


@pytest.mark.parametrize(
    ("what", "remedy"),
    [("table", r"use dict\(table\)"), ("keys", "to a list"), ("method", "is not a value")],
)
async def test_what_cannot_be_sent_comes_with_a_remedy_that_works(virtual, what, remedy):
    with pytest.raises(ek.NotSendable, match=remedy):
        await virtual.lookup(Almanac, 1).give(what)


async def test_a_plain_instance_is_told_that_it_has_no_ref():
    with pytest.raises(TypeError, match="not running in a system"):
        await Almanac().later()


@pytest.mark.parametrize(
    "decorators",
    [
        (dataclass, ek.actor),
        (ek.actor, dataclass),
        (dataclass(frozen=True, slots=True), ek.actor),
        (attrs.define, ek.actor),
    ],
)
async def test_a_generated_init_keeps_what_was_provided(decorators):
    class Listener:
        volume: int = 1
        radio: Radio = ek.consume()

        async def read(self) -> tuple[int, object]:
            return self.volume, self.radio

    for decorator in decorators:
        Listener = decorator(Listener)
    async with ek.open_system(":memory:", provide={Radio: "provided"}) as system:
        assert await (await system.spawn(Listener, 3)).read() == (3, "provided")
        assert await (await system.spawn(Listener, 3, "given")).read() == (3, "given")
