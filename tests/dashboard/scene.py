"""A node with a dashboard, which misbehaves on request, for the tests in a browser."""

import json
import logging
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import trio

import einkorn as ek
from einkorn import dashboard

sys.path.append(str(Path(__file__).parents[1] / "support"))
from storefront import Strongbox, WebOrder, open_for_business


@ek.grain
@ek.observe(current_message="full", state="full")
@ek.tombstone(quarantine=True)
@ek.retry(attempts=1)
class Guest:
    motto: str = ""

    async def learn(self, motto: str) -> None:
        self.motto = motto

    async def shout(self, text: str) -> None:
        raise ValueError(text)

    async def block(self, until: str) -> None:
        while not Path(until).exists():
            time.sleep(0.05)


@ek.actor
class Waiter:
    async def dawdle(self) -> None:
        await trio.sleep_forever()


@ek.supervisor(max_restarts=0)
class Kitchen:
    cook = ek.child(Waiter)


@ek.supervisor
class Inn:
    pass


async def crash(system: ek.System, name: str, text: str) -> None:
    with suppress(ValueError):
        await system.lookup(Guest, name).shout(text)


async def riot(system: ek.System, name: str) -> None:
    """Puts the name in every view."""
    guest = system.lookup(Guest, name)
    await guest.learn(name)
    for _ in range(3):
        await crash(system, name, name)
    await ek.tell(guest.shout, name)
    waiter = await ek.start_child(await system.spawn(Inn), name, ek.child(Waiter))
    for _ in range(3):
        await ek.tell(waiter.dawdle)


async def plague(system: ek.System, keys: int) -> None:
    for key in range(keys):
        await crash(system, f"k{key}", "the common bug")


async def park(system: ek.System, name: str, text: str) -> None:
    """Parks a message, and then quarantines its like."""
    await ek.tell(system.lookup(Guest, name).shout, text)
    for _ in range(2):
        await crash(system, name, text)


async def overwork(system: ek.System) -> None:
    await ek.fail((await system.spawn(Kitchen)).cook)


async def block(system: ek.System, until: str) -> None:
    await system.lookup(Guest, "sleepy").block(until)


ORDERS = {f.__name__: f for f in (crash, riot, plague, park, overwork, block, open_for_business)}


async def main(store: str, token: str | None = None) -> None:
    classes = None if "HOSTS_ALL" in os.environ else [Guest, WebOrder, Strongbox]
    async with ek.open_system(store, classes=classes, shutdown_timeout=1) as system:
        print(json.dumps(["url", dashboard.serve(system, 0, token=token)]), flush=True)
        while line := await trio.to_thread.run_sync(sys.stdin.readline):
            order, *arguments = json.loads(line)
            await ORDERS[order](system, *arguments)
            print(json.dumps([order, None]), flush=True)


if __name__ == "__main__":
    logging.disable()
    trio.run(main, *sys.argv[1:])
