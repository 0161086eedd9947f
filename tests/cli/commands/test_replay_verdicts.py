"""A replay that could not give the turn what it had says so, and passes no verdict."""

from pathlib import Path

import pytest
from processes import python

SHOP = """
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import trio

import einkorn as ek


@dataclass
class Quote:
    price: int


class SoldOut(ek.Refusal):
    pass


@asynccontextmanager
async def database():
    raise ConnectionRefusedError("it is down")
    yield


provide = {int: ek.resource(database)}


@ek.grain
class Market:
    async def quote(self) -> Quote:
        return Quote(3)

    async def buy(self) -> None:
        raise SoldOut


@ek.grain
class Buyer:
    async def shop(self) -> None:
        market = ek.lookup(Market, "m")
        try:
            await market.quote()
        except Exception:
            return
        try:
            await market.buy()
        except SoldOut:
            raise ValueError


async def main():
    async with ek.open_system("shop") as system:
        with suppress(ValueError):
            await system.lookup(Buyer, "b").shop()


if __name__ == "__main__":
    trio.run(main)
"""
REPLAY = ("tombstones", "replay", 1, "--store", "shop", "--app", "today.py")


@pytest.fixture(autouse=True)
def crash(store):
    Path("then.py").write_text(SHOP)
    python("then.py")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("Quote", "Offer", "the answer of Market/m.quote cannot be read"),
        ("SoldOut", "NoStock", "the SoldOut from Market/m.buy cannot be rebuilt"),
        ("raise ValueError", "raise SystemExit(0)", "the turn raises SystemExit"),
    ],
)
def test_a_change_that_is_no_fix_does_not_pass_for_one(einkorn, old, new, expected):
    Path("today.py").write_text(SHOP.replace(old, new))
    [line] = einkorn.apart(*REPLAY, status=3).stderr.splitlines()
    assert expected in line


def test_a_resource_that_fails_to_open_does_not_pass_for_the_crash(einkorn):
    Path("today.py").write_text(SHOP)
    assert "ValueError" in einkorn.apart(*REPLAY, status=1).stdout
    [line] = einkorn.apart(*REPLAY, "--allow-effects", status=3).stderr.splitlines()
    assert "`provide` failed with ConnectionRefusedError: it is down" in line


def test_nor_does_one_that_fails_to_close(einkorn):
    failure = '    raise ConnectionRefusedError("it is down")\n'
    Path("today.py").write_text(SHOP.replace(f"{failure}    yield\n", f"    yield\n{failure}"))
    [line] = einkorn.apart(*REPLAY, "--allow-effects", status=3).stderr.splitlines()
    assert "`provide` failed with ConnectionRefusedError: it is down" in line
