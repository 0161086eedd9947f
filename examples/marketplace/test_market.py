"""Run `pytest` in this folder. It needs no node and no server, and waits for nothing."""

import asyncio
from datetime import timedelta

import httpx
import provider
import pytest
from market import (
    MOST_PRODUCTS,
    PAY_WITHIN,
    Books,
    Cart,
    Customer,
    Delivery,
    FullCart,
    Product,
    SoldOut,
    Wallet,
)
from payments import Provider, sign
from web import app

import einkorn as ek

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


class Network(httpx.ASGITransport):
    """Leads to the stand-in provider, and loses as many of its answers as a test asks for."""

    losses = 0

    async def handle_async_request(self, request):
        response = await super().handle_async_request(request)
        if self.losses:
            self.losses -= 1
            raise httpx.ReadTimeout("the answer was lost")
        return response


@pytest.fixture
def network():
    provider.payments.clear()
    return Network(provider.app)


@pytest.fixture
def einkorn_options(network):
    return {"provide": {Provider: ek.aio.resource(lambda: Provider(transport=network))}}


@pytest.fixture
def webhooks(monkeypatch):
    """Holds the provider's webhooks back, for the test to deliver or to lose."""
    bodies = []

    async def hold(body):
        bodies.append(body)

    monkeypatch.setattr(provider, "send_webhook", hold)
    return bodies


@pytest.fixture
async def http(einkorn_system):
    app.state.shop = einkorn_system  # a system has all that a client has
    transport = httpx.ASGITransport(app)
    async with httpx.AsyncClient(transport=transport, base_url="http://shop.invalid") as client:
        yield client


async def register(http, name, email=None):
    return await http.put(f"/customers/{name}", json={"email": email or f"{name}@example.org"})


async def fill(http, name, cents, **items):
    await register(http, name)
    await http.post(f"/customers/{name}/wallet", json={"amount": cents})
    for sku, quantity in items.items():
        await http.post(f"/customers/{name}/cart/{sku}", json={"quantity": quantity})


async def restock(http, sku, quantity, price=100, **options):
    delivery = {"quantity": quantity, "price": price}
    return await http.post(f"/products/{sku}/stock", json=delivery, **options)


async def get(http, path):
    return (await http.get(path)).json()


async def buy_a_mug(http, name, by_card=False):
    await restock(http, "mug", 1)
    await fill(http, name, 100, mug=1)
    options = {"params": {"by_card": by_card}, "headers": {"X-User": name}}
    order = (await http.post(f"/customers/{name}/orders", **options)).json()["order"]
    await ek.testing.settle(app.state.shop)
    return await get(http, f"/orders/{order}")


async def pay(receipt):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(provider.app)) as buyer:
        return (await buyer.post(receipt["pay_at"])).status_code


async def deliver(http, body, signature=None):
    headers = {"Signature": signature or sign(body)}
    return (await http.post("/webhooks/payments", content=body, headers=headers)).status_code


async def status_and_stock(http):
    order, mug = await get(http, "/orders/ann-1"), await get(http, "/products/mug")
    return order["status"], mug["available"]


async def test_a_checkout_takes_the_stock_charges_the_wallet_and_places_the_order(http):
    await restock(http, "mug", 5)
    await restock(http, "hat", 1, price=700)
    await fill(http, "ann", 1000, mug=2, hat=1)
    response = await http.post("/customers/ann/orders")
    assert (response.status_code, response.json()["total"]) == (201, 900)

    assert await get(http, "/orders/ann-1") == response.json()
    assert (await get(http, "/products/mug"))["available"] == 3
    assert await get(http, "/customers/ann/wallet") == {"balance": 100}
    assert await get(http, "/customers/ann/cart") == {}


@pytest.mark.parametrize(("cents", "hats", "status"), [(1000, 2, 409), (299, 1, 402)])
async def test_a_checkout_that_lacks_stock_or_money_changes_nothing(http, cents, hats, status):
    await restock(http, "mug", 5)
    await restock(http, "hat", 1)
    await fill(http, "ann", cents, mug=2, hat=hats)
    assert (await http.post("/customers/ann/orders")).status_code == status

    assert (await get(http, "/products/mug"))["available"] == 5
    assert await get(http, "/customers/ann/wallet") == {"balance": cents}
    assert (await http.get("/orders/ann-1")).status_code == 404
    assert (await http.delete("/customers/ann/cart/hat")).json() == {"mug": 2}
    assert (await http.post("/customers/ann/orders")).status_code == 201


async def test_the_last_units_go_to_buyers_who_can_pay(http, einkorn_system):
    await restock(http, "mug", 3)
    await restock(http, "hat", 3)
    names = [f"{kind}{n}" for kind in ("poor", "rich") for n in range(10)]
    for n, name in enumerate(names):
        items = {"mug": 1, "hat": 1} if n % 2 else {"hat": 1, "mug": 1}  # in either order
        await fill(http, name, 200 if name.startswith("rich") else 1, **items)
    checkouts = [einkorn_system.lookup(Cart, name).check_out() for name in names]
    outcomes = await asyncio.gather(*checkouts, return_exceptions=True)

    assert all(isinstance(outcome, ek.Refusal) for outcome in outcomes[:10])
    assert sum(isinstance(outcome, SoldOut) for outcome in outcomes[10:]) == 7
    balances = [await einkorn_system.lookup(Wallet, name).balance() for name in names[10:]]
    assert sorted(balances) == [0] * 3 + [200] * 7


async def test_a_request_that_is_repeated_with_its_key_counts_once(http):
    headers = {"Idempotency-Key": "crate-1"}
    first, again = [await restock(http, "mug", 5, headers=headers) for _ in range(2)]
    assert first.json() == again.json()
    assert (await restock(http, "mug", 6, headers=headers)).status_code == 422
    assert (await get(http, "/products/mug"))["available"] == 5


async def test_mistakes_get_their_status_codes(http):
    assert (await http.post("/customers/ann/orders")).status_code == 409
    assert (await http.get("/orders/ann-7")).status_code == 404
    assert (await restock(http, "mug", -1)).status_code == 422
    assert (await http.post("/customers/ann/wallet", json={"amount": -1})).status_code == 422
    assert (await http.get("/products/" + "x" * 2000)).status_code == 422
    assert (await register(http, "ann", "no address")).status_code == 422
    assert (await http.get("/admin/orders?after=nonsense")).status_code == 422
    assert (await http.post("/admin/orders/ann-7/shipment")).status_code == 404


async def test_a_full_cart_takes_no_other_product(einkorn_system):
    cart = einkorn_system.lookup(Cart, "ann")
    for number in range(MOST_PRODUCTS):
        await cart.add(f"sku{number}", 1)
    with pytest.raises(FullCart):
        await cart.add("mug", 1)
    assert "mug" not in await cart.contents()


async def test_a_cart_is_emptied_a_week_after_its_last_addition(einkorn_system):
    cart = einkorn_system.lookup(Cart, "ann")
    for _ in range(2):
        await cart.add("mug", 1)
        await ek.testing.settle(einkorn_system, after=timedelta(days=6))
    assert await cart.contents() == {"mug": 2}
    await ek.testing.settle(einkorn_system, after=timedelta(days=1))
    assert await cart.contents() == {}


async def test_of_many_who_want_one_address_one_gets_it(http):
    attempts = [register(http, f"c{n}", ["ann@x.org", "Ann@X.org"][n % 2]) for n in range(10)]
    assert sorted(one.status_code for one in await asyncio.gather(*attempts)) == [200] + [409] * 9


async def test_paging_is_not_disturbed_by_new_orders(http):
    for by_card in (False, True, False, False, False):
        await buy_a_mug(http, "ann", by_card)
    first = await get(http, "/admin/orders?status=paid&size=2")
    await buy_a_mug(http, "bob")
    second = await get(http, f"/admin/orders?status=paid&size=2&after={first['next']}")

    names = [one["order"] for one in first["orders"] + second["orders"]]
    assert (names, second["next"]) == (["ann-5", "ann-4", "ann-3", "ann-1"], None)
    assert len((await get(http, "/admin/orders"))["orders"]) == 6


async def test_a_webhook_pays_an_order_and_the_audit_trail_says_who_did_what(http, webhooks):
    await pay(await buy_a_mug(http, "ann", by_card=True))
    assert await deliver(http, webhooks[0], signature="wrong") == 401
    assert (await http.post("/admin/orders/ann-1/shipment")).status_code == 409
    assert await deliver(http, webhooks[0]) == 204
    await http.post("/admin/orders/ann-1/shipment", headers={"X-User": "sam"})
    assert await deliver(http, webhooks[0]) == 204  # a repeat changes nothing
    await ek.testing.settle(app.state.shop, after=2 * PAY_WITHIN)

    assert await status_and_stock(http) == ("shipped", 0)
    trail = await get(http, "/admin/orders/ann-1/history")
    assert [(one["user"], one["did"]) for one in trail] == [
        ("sam", "ship"),
        ("provider", "confirm"),
        ("shop", "_offer"),
        ("ann", "place"),
    ]
    assert trail[0]["changes"] == {"status": ["paid", "shipped"]}


async def test_an_unpaid_order_expires_and_gives_its_stock_back(http):
    receipt = await buy_a_mug(http, "ann", by_card=True)
    await ek.testing.settle(app.state.shop, after=PAY_WITHIN * 0.9)
    assert await status_and_stock(http) == ("unpaid", 0)
    await ek.testing.settle(app.state.shop, after=PAY_WITHIN * 0.2)
    assert await status_and_stock(http) == ("expired", 1)
    assert await pay(receipt) == 410
    assert (await get(http, "/admin/orders/ann-1/history"))[0]["user"] == "shop"


async def test_a_payment_counts_though_its_webhook_is_lost(http, webhooks, network):
    await pay(await buy_a_mug(http, "ann", by_card=True))
    network.losses = 12
    await ek.testing.settle(app.state.shop, after=timedelta(hours=1))
    assert await status_and_stock(http) == ("paid", 0)


@pytest.mark.parametrize(("losses", "outcome"), [(2, ("unpaid", 0)), (100, ("expired", 1))])
async def test_lost_answers_open_no_second_payment(http, network, losses, outcome):
    network.losses = losses
    await buy_a_mug(http, "ann", by_card=True)
    await ek.testing.settle(app.state.shop, after=PAY_WITHIN / 2)
    assert await status_and_stock(http) == outcome
    assert len(provider.payments) == 1


async def test_each_night_adds_up_the_sales_of_the_day_before(http, einkorn_system):
    await ek.testing.settle(einkorn_system, after=timedelta(hours=36 - ek.now().hour))  # to noon
    for by_card in (False, False, True):
        await einkorn_system.lookup(Books, "shop").open()
        await buy_a_mug(http, "ann", by_card)
    today = ek.now().date()
    await ek.testing.settle(einkorn_system, after=timedelta(days=2))
    assert await get(http, "/admin/sales") == {str(today): 200, str(today + timedelta(1)): 0}


async def test_an_erasure_waits_for_an_unpaid_order_and_frees_the_address(http):
    for name, by_card in [("bob", False), ("ann", False), ("ann", True)]:
        await buy_a_mug(http, name, by_card)
    assert (await http.delete("/customers/ann")).status_code == 202
    await fill(http, "ann", 100, mug=1)
    await restock(http, "mug", 1)
    assert (await http.post("/customers/ann/orders")).status_code == 409
    await ek.testing.settle(app.state.shop, after=2 * PAY_WITHIN)

    assert (await http.get("/customers/ann")).status_code == 404
    assert [one["order"] for one in (await get(http, "/admin/orders"))["orders"]] == ["bob-1"]
    assert await get(http, "/admin/orders/ann-1/history") == []
    assert (await get(http, "/products/mug"))["available"] == 2
    assert (await register(http, "cy", "ann@example.org")).status_code == 200
    assert await app.state.shop.tombstones.list() == []


def test_only_a_sale_that_commits_is_announced(einkorn_system):
    """A plain `def` gets a blocking system."""
    system = einkorn_system
    system.call(system.lookup(Product, "mug").restock, Delivery(quantity=5, price=100))
    for name in ("ann", "bob"):
        system.call(system.lookup(Customer, name).register, f"{name}@example.org")
    system.call(system.lookup(Wallet, "ann").deposit, 200)
    system.call(system.lookup(Cart, "ann").add, "mug", 2)
    system.call(system.lookup(Cart, "bob").add, "mug", 1)
    with system.subscribe("stock/mug") as changes:
        with pytest.raises(ek.Refusal):
            system.call(system.lookup(Cart, "bob").check_out)
        system.call(system.lookup(Cart, "ann").check_out)
        assert next(changes).available == 3
