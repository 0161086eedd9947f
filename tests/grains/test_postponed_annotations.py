from __future__ import annotations

import typing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pytest

import einkorn as ek
from einkorn import u64
from einkorn.store import GrainStore

if TYPE_CHECKING:
    from decimal import Decimal

Cents = ek.u64


@ek.grain
class Till:
    RATE: typing.ClassVar[int] = 2
    dotted: ek.u64 = 1
    bare: u64 = 2
    aliased: Cents = 3
    price: Decimal | None = None
    sales: list[Sale] = []
    printer: Printer = ek.consume()

    async def sell(self, name: str) -> tuple[list[Sale], str]:
        self.sales.append(Sale(name))
        return self.sales, self.printer.model


@dataclass
class Sale:
    name: str


class Printer:
    model = "dot matrix"


async def test_annotations_may_name_what_is_defined_later_or_never(location):
    for expected in [Sale("tea")], [Sale("tea"), Sale("tea")]:
        async with ek.open_system(location, provide={Printer: Printer()}) as system:
            assert await system.lookup(Till, 1).sell("tea") == (expected, "dot matrix")


async def test_u64_is_native_however_it_is_spelt(location):
    async with ek.open_system(location, provide={Printer: Printer()}) as system:
        await system.lookup(Till, 1).sell("tea")
    async with GrainStore.open(location) as store:
        assert await store.load_slots("Till", 1) == {"dotted": 1, "bare": 2, "aliased": 3}


async def test_a_local_grain_knows_the_local_classes_beside_it(location):
    @dataclass
    class Pin:
        x: int

    @ek.grain
    class Board:
        pins: list[Pin] = [Pin(0)]

        async def add(self, pin: Pin) -> list[Pin]:
            self.pins.append(pin)
            return self.pins

    for count in 1, 2:
        async with ek.open_system(location) as system:
            assert await system.lookup(Board, 1).add(Pin(1)) == [Pin(0)] + [Pin(1)] * count


def test_a_field_still_needs_a_default():
    with pytest.raises(ek.DeclarationError, match="total"):

        @ek.grain
        class Broken:
            total: int


async def test_a_local_grain_knows_the_aliases_and_classes_of_the_functions_around_it():
    @dataclass
    class Tack:
        x: int

    @dataclass
    class Staple:
        x: int

    def declare():
        Count, Tacks = ek.u64, list[Tack]

        @ek.grain
        class Corkboard:
            count: Count = 0
            tacks: Tacks = []

            async def add(self, tack, staple: Staple, count) -> Staple:
                self.tacks.append(tack)
                self.count = count
                return staple

        return Corkboard

    async with ek.open_system(":memory:") as system:
        board = system.lookup(declare(), 1)
        assert await board.add(Tack(1), Staple(2), 1) == Staple(2)
        with pytest.raises(ek.NotSendable, match="u64"):
            await board.add(Tack(1), Staple(2), -1)
