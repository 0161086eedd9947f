"""The marketplace's grains, and the values that they take and give. Money is in cents."""

import os
from contextvars import ContextVar
from datetime import date, datetime, timedelta
from typing import Literal

import httpx
from payments import Provider
from pydantic import BaseModel, Field

import einkorn as ek

ABANDONED_AFTER = timedelta(weeks=1)
MOST_PRODUCTS = 100  # in a cart, as each joins its checkout
PAY_WITHIN = timedelta(seconds=float(os.environ.get("PAY_WITHIN", 900)))

Status = Literal["unpaid", "paid", "shipped", "expired"]

user = ek.propagate(ContextVar[str]("user"))  # who is asking, for the audit trail
provide = {Provider: ek.aio.resource(Provider)}  # `einkorn run` finds this by its name


class EmptyCart(ek.Refusal):
    pass


class FullCart(ek.Refusal):
    pass


class SoldOut(ek.Refusal):
    pass


class NoFunds(ek.Refusal):
    pass


class NotFound(ek.Refusal):
    pass


class Delivery(BaseModel):
    quantity: int = Field(ge=1, le=1_000_000)
    price: int = Field(ge=0, le=100_000_000)


class Stock(BaseModel):
    sku: str
    price: int
    available: int
    sold: int


class Line(BaseModel):
    sku: str
    quantity: int
    price: int


class Receipt(BaseModel):
    order: str
    customer: str
    lines: list[Line]
    total: int
    placed: datetime
    status: Status
    pay_at: str | None


def topic_of(sku: str) -> str:
    return f"stock/{sku}"


@ek.aio.grain
class Product:
    """One for each sku."""

    price: int = 0
    available: int = 0
    sold: int = 0

    async def stock(self) -> Stock:
        sku = ek.context().name
        return Stock(sku=sku, price=self.price, available=self.available, sold=self.sold)

    async def restock(self, delivery: Delivery) -> Stock:
        self.available += delivery.quantity
        self.price = delivery.price
        return await self._announce()

    async def take(self, quantity: int) -> Line:
        sku = ek.context().name
        if quantity > self.available:
            raise SoldOut(f"{sku}: {quantity} wanted, and {self.available} left")
        self.available -= quantity
        self.sold += quantity
        await self._announce()
        return Line(sku=sku, quantity=quantity, price=self.price)

    async def put_back(self, quantity: int) -> None:
        self.available += quantity
        self.sold -= quantity
        await self._announce()

    async def _announce(self) -> Stock:
        stock = await self.stock()
        await ek.publish(topic_of(stock.sku), stock)  # it goes out only after the commit
        return stock


@ek.aio.grain
class Wallet:
    """One for each customer."""

    cents: int = 0

    async def balance(self) -> int:
        return self.cents

    async def deposit(self, amount: int) -> int:
        self.cents += amount
        return self.cents

    async def charge(self, amount: int) -> None:
        if amount > self.cents:
            raise NoFunds(f"it costs {amount}, and the wallet has {self.cents}")
        self.cents -= amount


@ek.aio.grain
@ek.history(keep=timedelta(days=90))
@ek.index("placed")
@ek.index("status", "placed")
@ek.index("customer")
class Order:
    """One for each checkout."""

    customer: str = ""
    email: str = ""
    lines: list[Line] = ek.field([])
    total: int = 0
    placed: datetime | None = None
    status: Status = "unpaid"
    pay_at: str | None = None
    provider: Provider = ek.consume()

    def as_receipt(self, name: str) -> Receipt:
        """A plain method, so it also works on the rows of a query."""
        if self.placed is None:
            raise NotFound(f"there is no order {name}")
        return Receipt(
            order=name,
            customer=self.customer,
            lines=self.lines,
            total=self.total,
            placed=self.placed,
            status=self.status,
            pay_at=self.pay_at,
        )

    async def receipt(self) -> Receipt:
        return self.as_receipt(ek.context().name)

    async def place(self, customer: str, email: str, lines: list[Line], by_card: bool) -> Receipt:
        self.customer, self.email, self.lines, self.placed = customer, email, lines, ek.now()
        self.total = sum(line.quantity * line.price for line in lines)
        if by_card:
            await ek.start_task(self._collect, self.total)  # only if the checkout commits
        else:
            await ek.lookup(Wallet, customer).charge(self.total)
            self.status = "paid"
        return await self.receipt()

    @ek.workflow
    async def _collect(self, total: int) -> None:
        """Wait for the money, or give the stock back. After a kill it goes on where it was."""
        me = ek.ref(self)
        user.set("shop")  # or the audit trail would put all this down to the buyer
        try:
            link = await ek.step("open", self._open_payment, total)
        except httpx.HTTPError:  # after its last attempt
            return await me._expire()
        await me._offer(link)
        if await ek.wait_until(lambda: self.status != "unpaid", timeout=PAY_WITHIN):
            return None
        with ek.step_options(attempts=None):  # only the provider knows if a webhook was lost
            paid = await ek.step("close", self.provider.close_payment, link)
        return await (me.confirm(link) if paid else me._expire())

    async def _open_payment(self, total: int) -> str:
        context = ek.context()  # a step's message_id is the same on each attempt
        return await self.provider.open_payment(context.name, total, key=context.message_id)

    async def _offer(self, link: str) -> None:
        self.pay_at = link

    async def confirm(self, link: str) -> None:
        """The webhook calls this, perhaps twice, or after the order was erased."""
        if link == self.pay_at:
            self.status, self.pay_at = "paid", None

    @ek.atomic
    async def _expire(self) -> None:
        self.status, self.pay_at = "expired", None
        for line in self.lines:
            await ek.lookup(Product, line.sku).put_back(line.quantity)

    async def ship(self) -> Receipt:
        if (await self.receipt()).status not in ("paid", "shipped"):
            raise ek.Refusal(f"the order is {self.status}")
        self.status = "shipped"
        return await self.receipt()


@ek.aio.grain
@ek.index("email", unique=True)
class Customer:
    email: str | None = None
    orders: int = 0
    leaving: bool = False

    async def address(self) -> str:
        if self.email is None:
            raise NotFound("there is no such customer")
        return self.email

    async def register(self, email: str) -> None:
        self.email = email.lower()  # the caller gets ek.Duplicate if another customer has it

    async def order(self, lines: list[Line], by_card: bool) -> Receipt:
        if self.leaving:
            raise ek.Refusal("the customer is being erased")
        name, email = ek.context().name, await self.address()
        self.orders += 1
        return await ek.lookup(Order, f"{name}-{self.orders}").place(name, email, lines, by_card)

    async def leave(self) -> None:
        self.leaving = True
        await ek.start_task(self._erase)

    @ek.retry(attempts=None)
    async def _erase(self) -> None:
        """The customer goes last, and this task with it, so after a kill it runs again."""
        name = ek.context().name
        if await ek.find(Order, customer=name, status="unpaid").count():
            raise ek.Retry(after=60)  # until it is paid, or has given its stock back
        async for row in ek.find(Order, customer=name):
            await ek.erase(row.ref)
        for cls in (Cart, Wallet, Customer):
            await ek.erase(ek.lookup(cls, name))


@ek.aio.grain
class Cart:
    """One for each customer."""

    items: dict[str, int] = ek.field({})

    async def contents(self) -> dict[str, int]:
        return self.items

    async def add(self, sku: str, quantity: int) -> dict[str, int]:
        self.items[sku] = self.items.get(sku, 0) + quantity
        if len(self.items) > MOST_PRODUCTS:
            raise FullCart(f"a cart holds {MOST_PRODUCTS} products")  # which undoes the line above
        me = ek.options(ek.ref(self), reminder="abandoned")  # this replaces the pending one
        await ek.tell_after(ABANDONED_AFTER, me.empty)
        return self.items

    async def remove(self, sku: str) -> dict[str, int]:
        self.items.pop(sku, None)
        return self.items

    async def empty(self) -> None:
        self.items = {}

    @ek.atomic
    async def check_out(self, by_card: bool = False) -> Receipt:
        """Take the stock, place the order and charge the wallet: all of that, or none."""
        if not self.items:
            raise EmptyCart("the cart is empty")
        lines = [await ek.lookup(Product, sku).take(n) for sku, n in self.items.items()]
        self.items = {}
        return await ek.lookup(Customer, ek.context().name).order(lines, by_card)


@ek.aio.grain
class Books:
    """There is one, which adds up each day's sales in the night after it."""

    sales: ek.Table[date, int] = ek.Table()

    async def open(self) -> None:
        """Every web worker calls this as it starts, and there is still one series."""
        await ek.tell_every(ek.cron("0 2 * * *", tz="UTC"), self._add_up)

    async def _add_up(self) -> None:
        context, day = ek.context(), timedelta(days=1)
        assert context.due is not None
        for night in range(1 + context.missed):  # also those in which no node was running
            end = context.due.replace(hour=0) + night * day
            sold = ek.find(Order, status__in=["paid", "shipped"])
            rows = sold.where(placed__gte=end - day, placed__lt=end)
            self.sales[(end - day).date()] = sum([row.state.total async for row in rows])

    async def report(self) -> dict[date, int]:
        return dict(self.sales)
