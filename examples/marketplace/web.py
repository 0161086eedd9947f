"""The marketplace over HTTP. Each worker is a client of the node; see README.md."""

import asyncio
import hmac
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import date
from typing import Annotated, Any, TypeVar

from fastapi import (
    Body,
    Depends,
    FastAPI,
    Header,
    HTTPException,
    Path,
    Query,
    Request,
    WebSocket,
    WebSocketDisconnect,
)
from fastapi.requests import HTTPConnection
from fastapi.responses import JSONResponse
from market import (
    Books,
    Cart,
    Customer,
    Delivery,
    NoFunds,
    NotFound,
    Order,
    Product,
    Receipt,
    Status,
    Stock,
    Wallet,
    topic_of,
    user,
)
from payments import Payment, sign

import einkorn as ek

T = TypeVar("T")


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with ek.aio.connect(os.environ.get("EINKORN_STORE", "data")) as app.state.shop:
        await app.state.shop.lookup(Books, "shop").open()
        yield


async def log_in(x_user: Annotated[str, Header(max_length=100)] = "anonymous") -> None:
    """Stands for a login. It is async, as a plain `def` would set the variable in a thread."""
    user.set(x_user)


app = FastAPI(title="Marketplace", lifespan=lifespan, dependencies=[Depends(log_in)])


async def get_shop(connection: HTTPConnection) -> ek.Client:
    shop: ek.Client = connection.app.state.shop
    return shop


Shop = Annotated[ek.Client, Depends(get_shop)]
Name = Annotated[str, Path(pattern=r"^[\w.@-]{1,100}$")]
OrderName = Annotated[str, Path(pattern=r"^[\w.@-]{1,100}-[0-9]{1,18}$")]
Count = Annotated[int, Body(embed=True, ge=1, le=1_000_000)]
Email = Annotated[str, Body(embed=True, pattern=r"^[^@\s]+@[^@\s]+$", max_length=254)]
Key = Annotated[str | None, Header(alias="Idempotency-Key", min_length=1, max_length=255)]


def once(ref: T, key: str | None) -> T:
    """A request that is repeated with its key gets the first answer, from whichever worker."""
    return ek.options(ref, idempotency_key=key)


@app.get("/products/{sku}")
async def stock(shop: Shop, sku: Name) -> Stock:
    return await shop.lookup(Product, sku).stock()


@app.post("/products/{sku}/stock")
async def restock(shop: Shop, sku: Name, delivery: Delivery, key: Key = None) -> Stock:
    return await once(shop.lookup(Product, sku), key).restock(delivery)


@app.put("/customers/{name}")
async def register(shop: Shop, name: Name, email: Email) -> dict[str, str]:
    await shop.lookup(Customer, name).register(email)
    return await customer(shop, name)


@app.get("/customers/{name}")
async def customer(shop: Shop, name: Name) -> dict[str, str]:
    return {"email": await shop.lookup(Customer, name).address()}


@app.delete("/customers/{name}", status_code=202)
async def erase(shop: Shop, name: Name) -> dict[str, str]:
    await shop.lookup(Customer, name).leave()
    return {"detail": "the erasure has begun"}


@app.get("/customers/{name}/wallet")
async def balance(shop: Shop, name: Name) -> dict[str, int]:
    return {"balance": await shop.lookup(Wallet, name).balance()}


@app.post("/customers/{name}/wallet")
async def deposit(shop: Shop, name: Name, amount: Count, key: Key = None) -> dict[str, int]:
    return {"balance": await once(shop.lookup(Wallet, name), key).deposit(amount)}


@app.get("/customers/{name}/cart")
async def cart(shop: Shop, name: Name) -> dict[str, int]:
    return await shop.lookup(Cart, name).contents()


@app.post("/customers/{name}/cart/{sku}")
async def add(
    shop: Shop, name: Name, sku: Name, quantity: Count, key: Key = None
) -> dict[str, int]:
    return await once(shop.lookup(Cart, name), key).add(sku, quantity)


@app.delete("/customers/{name}/cart/{sku}")
async def remove(shop: Shop, name: Name, sku: Name) -> dict[str, int]:
    return await shop.lookup(Cart, name).remove(sku)


@app.post("/customers/{name}/orders", status_code=201)
async def check_out(shop: Shop, name: Name, by_card: bool = False, key: Key = None) -> Receipt:
    return await once(shop.lookup(Cart, name), key).check_out(by_card)


@app.get("/orders/{order}")
async def receipt(shop: Shop, order: OrderName) -> Receipt:
    return await shop.lookup(Order, order).receipt()


@app.post("/webhooks/payments", status_code=204)
async def paid(shop: Shop, request: Request, signature: Annotated[str, Header()]) -> None:
    body = await request.body()
    if not hmac.compare_digest(signature.encode(), sign(body).encode()):
        raise HTTPException(401, "the signature is wrong")
    payment = Payment.model_validate_json(body)
    user.set("provider")
    await shop.lookup(Order, payment.order).confirm(payment.link)


@app.get("/admin/orders")
async def orders(
    shop: Shop,
    status: Status | None = None,
    size: Annotated[int, Query(ge=1, le=500)] = 50,
    after: str | None = None,
) -> dict[str, Any]:
    """Lists the newest first. For the next page, give `next` as `after`."""
    query = shop.find(Order, status=status) if status else shop.find(Order)
    try:
        page = await query.order_by("-placed").page(size, after=after)
    except ValueError as error:  # not a cursor of this query
        raise HTTPException(422, str(error)) from None
    return {"orders": [row.state.as_receipt(str(row.key)) for row in page.rows], "next": page.next}


@app.post("/admin/orders/{order}/shipment")
async def ship(shop: Shop, order: OrderName) -> Receipt:
    return await shop.lookup(Order, order).ship()


@app.get("/admin/orders/{order}/history")
async def audit_trail(shop: Shop, order: OrderName) -> list[dict[str, Any]]:
    return [
        {"user": one.context.get("user"), "did": one.method, "changes": one.changes, "at": one.time}
        async for one in shop.history(shop.lookup(Order, order))
    ]


@app.get("/admin/sales")
async def sales(shop: Shop) -> dict[date, int]:
    return await shop.lookup(Books, "shop").report()


@app.websocket("/products/{sku}/live")
async def live(socket: WebSocket, shop: Shop, sku: Name) -> None:
    """Sends the stock as it is now, and again at each change."""
    await socket.accept()
    async with asyncio.TaskGroup() as tasks:
        feeding = tasks.create_task(feed(socket, shop, sku))
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass
        feeding.cancel()


async def feed(socket: WebSocket, shop: ek.Client, sku: str) -> None:
    # Subscribe first and read second, so that no change falls between the two.
    async with shop.subscribe(topic_of(sku), Stock) as changes:
        with suppress(WebSocketDisconnect):
            while True:
                await socket.send_json((await shop.lookup(Product, sku).stock()).model_dump())
                with suppress(ek.Lagged):  # some were lost, as when the node restarts: read again
                    async for change in changes:
                        await socket.send_json(change.model_dump())
                    return


def answer_with(status: int, *errors: type[Exception]) -> None:
    async def respond(request: Request, error: Exception) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, status)

    for error in errors:
        app.add_exception_handler(error, respond)


answer_with(402, NoFunds)
answer_with(404, NotFound)
answer_with(409, ek.Refusal)
answer_with(422, ek.KeyReused)
answer_with(503, ek.NotDelivered, ek.MailboxFull, ek.OutcomeUnknown)  # try again, with the same key
