"""Sell seats: holds that expire, payment through a flaky service, and a refund when that gives up.

    python examples/ticket_shop.py

Wherever the process is killed, no seat is sold twice and nobody pays for a seat that they do not
get. This demonstration keeps nothing; give `open_system` a folder to keep it all.
"""

import enum
import logging
from collections import Counter
from dataclasses import dataclass

import trio

import einkorn as ek


class Declined(Exception):
    pass


class Payments:
    """Stands for a card processor. It charges each order once, however often it is asked, but
    loses its answers: a timeout does not say whether the money has moved."""

    def __init__(self) -> None:
        self.charged: dict[str, str] = {}  # the card, by order
        self.refunded: set[str] = set()
        self._calls: Counter[str] = Counter()

    async def charge(self, order: str, card: str) -> None:
        await trio.sleep(0.01)
        if card == "empty":
            raise Declined(card)
        if order not in self.refunded:
            self.charged[order] = card
        self._calls[order] += 1
        if card == "jinxed" or self._calls[order] == 1:
            raise TimeoutError("no answer from the card processor")

    async def refund(self, order: str) -> None:
        await trio.sleep(0.01)
        self.charged.pop(order, None)
        if order not in self.refunded:
            self.refunded.add(order)
            raise TimeoutError("no answer from the card processor")


class Unavailable(ek.Refusal):
    pass


class Stage(enum.Enum):
    FREE = "free"
    HELD = "held"
    PAYING = "paying"
    SOLD = "sold"


@dataclass(frozen=True)
class News:
    seat: str
    buyer: str
    what: str


@ek.grain
class Seat:
    stage: Stage = Stage.FREE
    buyer: str = ""
    expiry: ek.Reminder | None = None
    order: str | None = None  # the payment that is under way
    payments: Payments = ek.consume()

    async def status(self) -> tuple[Stage, str]:
        return self.stage, self.buyer

    async def hold(self, buyer: str, seconds: float = 600) -> None:
        if self.stage is not Stage.FREE:
            raise Unavailable(f"the seat is {self.stage.value}")
        self.stage, self.buyer = Stage.HELD, buyer
        self.expiry = await ek.tell_after(seconds, self._expire)

    async def _expire(self) -> None:
        await self._free("let the hold expire")

    async def buy(self, buyer: str, card: str) -> None:
        """Returns once the purchase is stored. The payment follows, beside the mailbox."""
        if self.expiry is None or self.buyer != buyer:
            raise Unavailable(f"{buyer} has no hold on the seat")
        await ek.cancel(self.expiry)  # commits with this turn, so it cannot fire mid-payment
        self.stage, self.expiry = Stage.PAYING, None
        self.order = ek.context().message_id
        await ek.start_task(self._charge, self.order, card)

    @ek.retry(attempts=4, backoff=0.05)
    async def _charge(self, order: str, card: str) -> None:
        """A task can run more than once, so the order is the processor's idempotency key. It
        cannot touch durable fields, so it tells the grain how things went."""
        try:
            await self.payments.charge(order, card)
        except TimeoutError as error:
            raise ek.Retry from error  # expected, so it deserves no tombstone
        except Declined:
            await ek.tell(self._conclude, order, paid=False)
        else:
            await ek.tell(self._conclude, order, paid=True)

    async def _conclude(self, order: str, paid: bool) -> None:
        if order != self.order:
            return  # a task that ran twice reports twice
        if paid:
            self.stage, self.order = Stage.SOLD, None
            await self._announce("bought the seat")
        else:
            await self._free("was declined")

    async def on_parked(self, message: ek.ParkedMessage, error: Exception) -> None:
        """The last attempt failed, and any of them may have taken the money."""
        if message.method == "_charge" and message.arguments["order"] == self.order:
            await ek.start_task(self._refund, message.arguments["order"], self.buyer)
            await self._free("could not pay")

    @ek.retry(attempts=None, backoff=0.05)
    async def _refund(self, order: str, buyer: str) -> None:
        try:
            await self.payments.refund(order)
        except TimeoutError as error:
            raise ek.Retry from error
        await ek.publish("seats", News(ek.context().name, buyer, "was refunded"))

    async def _free(self, why: str) -> None:
        await self._announce(why)
        self.stage, self.buyer, self.expiry, self.order = Stage.FREE, "", None, None

    async def _announce(self, what: str) -> None:
        await ek.publish("seats", News(ek.context().name, self.buyer, what))


async def main() -> None:
    payments = Payments()
    async with (
        ek.open_system(":memory:", provide={Payments: payments}) as system,
        system.subscribe("seats", News) as news,
    ):
        for name, buyer, card in [
            ("A1", "Ada", "good"),
            ("A2", "Bo", "empty"),
            ("A3", "Cy", "jinxed"),
        ]:
            seat = system.lookup(Seat, name)
            await seat.hold(buyer)
            await seat.buy(buyer, card)
        await system.lookup(Seat, "A4").hold("Di", seconds=0.2)
        for _ in range(5):
            item = await anext(news)
            print(f"{item.seat}: {item.buyer} {item.what}")
    print(f"Cards charged: {', '.join(payments.charged.values())}")


if __name__ == "__main__":
    logging.basicConfig(format="(log) %(message)s")
    trio.run(main)
