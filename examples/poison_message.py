"""A message that crashes its grain every time, to practise on. docs/guide/crashes.md is the walk.

    python examples/poison_message.py
    einkorn tombstones groups --store data/poison

`Cart.share` has a bug on purpose.
"""

import logging

import click
import trio

import einkorn as ek


@ek.grain
class Prices:
    cents: dict[str, int] = {"bread": 450, "cheese": 1250}

    async def of(self, item: str) -> int:
        return self.cents[item]


@ek.grain
@ek.tombstone(quarantine=True)
class Cart:
    items: dict[str, int] = {}

    async def put(self, item: str, quantity: int) -> None:
        self.items[item] = quantity

    async def share(self, guests: list[str]) -> int:
        """What each guest pays, in cents. With no guests, the host pays it all."""
        total = 0
        for item, quantity in self.items.items():
            total += quantity * await ek.lookup(Prices, "shop").of(item)
        return total // len(guests)


async def shop(store: str) -> None:
    async with ek.open_system(store) as system:
        cart = system.lookup(Cart, "alice")
        await cart.put("bread", 2)
        await cart.put("cheese", 1)
        for guests in ([], [], [], [], ["bob", "carol"]):
            try:
                outcome = f"{await cart.share(guests)} cents each"
            except ek.Quarantined:
                outcome = "quarantined, and refused without running"
            except ZeroDivisionError as error:
                outcome = f"crashed: {error}"
            print(f"share({guests}): {outcome}")


@click.command()
@click.option("--store", default="data/poison", show_default=True, help="The store's folder.")
def main(store: str) -> None:
    """Send a poison message four times, and then a good one."""
    logging.getLogger("einkorn").addHandler(logging.NullHandler())  # the tombstones tell it all
    try:
        trio.run(shop, store)
    except ek.StoreError as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
