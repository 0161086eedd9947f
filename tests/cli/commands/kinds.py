"""An app whose methods take every kind of argument, and say what they got."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Literal, NamedTuple, NewType, TypedDict
from uuid import UUID

import attrs
import pydantic
import trio

import einkorn as ek

if TYPE_CHECKING:
    from fractions import Fraction

Sku = NewType("Sku", str)


class Colour(enum.Enum):
    RED = 1
    BLUE = "b"


@dataclass
class Line:
    item: str
    price: Decimal = Decimal(0)

    def __post_init__(self):
        if self.price < 0:
            raise ValueError("no price is\nnegative")


@dataclass
class Gift(Line):
    to: Till | None = None


class Point(NamedTuple):
    x: int
    y: float


class Address(TypedDict):
    since: date


@attrs.define
class Tag:
    colour: Colour


class Order(pydantic.BaseModel):
    count: int
    due: date


class Code:
    def __init__(self, text):
        self.text = text

    def __repr__(self):
        return f"Code({self.text!r})"


ek.register(Code, encode=lambda code: code.text, decode=Code)


class Closed(ek.Refusal):
    pass


@ek.grain
class Till:
    total: int = 0

    async def add(self, amount: int, *, times: int = 1) -> int:
        self.total += amount * times
        return self.total

    async def take(
        self,
        text: str = ...,
        data: bytes = ...,
        count: ek.u64 = ...,
        ratio: float = ...,
        flag: bool = ...,
        price: Decimal = ...,
        id: UUID = ...,
        at: datetime = ...,
        span: timedelta = ...,
        colour: Colour = ...,
        mode: Literal["fast", 2] = ...,
        sku: Sku = ...,
        either: str | int | None = ...,
        till: Till = ...,
        lines: Sequence[Line] = ...,
        pair: tuple[int, str] = ...,
        days: frozenset[date] = ...,
        stock: dict[int, list[Colour]] = ...,
        point: Point = ...,
        address: Address = ...,
        tag: Tag = ...,
        order: Order = ...,
        code: Code = ...,
        loose=...,
        hidden: Fraction = ...,
        strange: memoryview = ...,
    ) -> str:
        [value] = [v for name, v in locals().items() if name != "self" and v is not ...]
        return repr(value)

    async def many(self, *numbers: int, **prices: Decimal) -> str:
        return repr((numbers, prices))

    async def receipt(self) -> list[Line]:
        return [Line("tea\x1b[2J", Decimal("1.10"))]

    async def close(self) -> None:
        raise Closed("until\nMonday")

    async def jam(self) -> None:
        raise KeyError("drawer")

    async def dawdle(self) -> None:
        await trio.sleep(3600)

    async def _empty(self) -> None:
        self.total = 0
