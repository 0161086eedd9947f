"""Grains with every kind of stored data: a class that shows all of it, and one that shows none."""

import enum
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

import einkorn as ek


class Status(enum.Enum):
    OPEN = "open"
    PAID = "paid"


@dataclass
class Address:
    city: str = ""


@ek.grain
@ek.history()
class Strongbox:
    code: str = ""
    openings: ek.Log[str] = ek.Log()

    async def set(self, code: str) -> None:
        self.code = code
        self.openings.append(code)

    async def reveal(self) -> str:
        return self.code

    async def refuse(self) -> None:
        raise ek.Refusal("not today")


@ek.grain
@ek.observe(state="full", current_message="full")
@ek.history()
@ek.index("status")
class WebOrder:
    status: Status = Status.OPEN
    total: Decimal = Decimal(0)
    address: Address | None = None
    note: str = ""
    lines: ek.Table[str, int] = ek.Table()
    events: ek.Log[str] = ek.Log()

    async def place(self, total: Decimal, note: str = "") -> None:
        self.total, self.note, self.address = total, note, Address("Lisbon")
        self.lines["flour"] = 2
        self.events.append(f"placed {note}")

    @ek.atomic
    async def lock_away(self) -> None:
        await ek.lookup(Strongbox, "main").set("the-secret")

    async def pay(self, is_unlucky: bool = False) -> None:
        self.status = Status.PAID
        self.events.append("paid")
        await ek.tell_after(timedelta(days=1), ek.ref(self).remind)
        await ek.start_task(self._ship, is_unlucky)

    async def remind(self) -> None:
        pass

    async def jam(self) -> None:
        raise ValueError("jammed")

    @ek.workflow
    @ek.retry(attempts=1)
    async def _ship(self, is_unlucky: bool) -> None:
        await ek.step("weigh", lambda: "2 kg")
        await ek.lookup(Strongbox, "main").reveal()
        await ek.step("book", _book, is_unlucky)
        await ek.wait_until(lambda: self.note == "approved", timedelta(days=7), name="approval")


def _book(is_unlucky: bool) -> None:
    if is_unlucky:
        raise ConnectionError("the carrier is away")


async def open_for_business(system: ek.System, key: str) -> None:
    """Leaves an order whose workflow waits, one whose workflow is parked, and one that is open."""
    order, unlucky = system.lookup(WebOrder, key), system.lookup(WebOrder, "unlucky")
    await order.place(Decimal("120.50"), key)
    await order.lock_away()
    await unlucky.place(Decimal(5))
    await system.lookup(WebOrder, 2**63 - 1).place(Decimal(300))
    await order.pay()
    await unlucky.pay(True)
    with suppress(ValueError):
        await order.jam()
    await ek.tell(system.lookup(Strongbox, "main").refuse)
    await ek.testing.settle(system)
