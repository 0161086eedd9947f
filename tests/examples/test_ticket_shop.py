import runpy
from types import SimpleNamespace

import pytest
import trio
from processes import ROOT, python

import einkorn as ek
from einkorn.store import MemoryBackend

EXAMPLE = ROOT / "examples" / "ticket_shop.py"
shop = SimpleNamespace(**runpy.run_path(str(EXAMPLE), run_name="ticket_shop"))
FREE = (shop.Stage.FREE, "")


def open_shop(payments, store=":memory:"):
    provide = {shop.Payments: payments}
    return ek.open_system(store, classes=[shop.Seat], provide=provide, shutdown_timeout=0)


def test_it_runs_as_a_script(tmp_path):
    assert sorted(python(EXAMPLE, cwd=tmp_path).stdout.splitlines()) == [
        "A1: Ada bought the seat",
        "A2: Bo was declined",
        "A3: Cy could not pay",
        "A3: Cy was refunded",
        "A4: Di let the hold expire",
        "Cards charged: good",
    ]


async def test_a_hold_keeps_others_out_until_it_expires(autojump_clock):
    async with open_shop(shop.Payments()) as system:
        seat = system.lookup(shop.Seat, "A1")
        await seat.hold("Ada")
        await trio.sleep(599)
        with pytest.raises(shop.Unavailable):
            await seat.hold("Bo")
        await trio.sleep(2)
        await seat.hold("Bo")
        with pytest.raises(shop.Unavailable):
            await seat.buy("Ada", "good")


@pytest.mark.parametrize("stop_after", [0, 0.005, 0.03, 0.075, 0.395, 0.42, 5])
@pytest.mark.parametrize(
    ("card", "status", "charged"),
    [("good", (shop.Stage.SOLD, "Ada"), ["good"]), ("empty", FREE, []), ("jinxed", FREE, [])],
)
async def test_whenever_the_shop_restarts_only_a_sold_seat_is_paid_for(
    autojump_clock, stop_after, card, status, charged
):
    payments, store = shop.Payments(), MemoryBackend()
    async with open_shop(payments, store) as system:
        await system.lookup(shop.Seat, "A1").hold("Ada")
        await system.lookup(shop.Seat, "A1").buy("Ada", card)
        await trio.sleep(stop_after)
    async with open_shop(payments, store) as system:
        await trio.sleep(700)
        assert await system.lookup(shop.Seat, "A1").status() == status
        assert list(payments.charged.values()) == charged
        assert await system.tombstones.list() == []
