"""A host under load, for test_postgres_processes.py: `postgres_host.py URL NAME DEAD_AFTER`.

Each deposit has an id of its own, is kept by its account, and is told to a ledger in the same turn.
"""

import itertools
import json
import sys

import trio

import einkorn as ek

ACCOUNTS = 8


@ek.grain
class Ledger:
    entries: list[str] = []

    async def enter(self, id: str) -> None:
        self.entries.append(id)

    async def get(self) -> list[str]:
        return self.entries


@ek.grain
class Till:
    deposits: list[str] = []

    async def deposit(self, id: str, ledger: int) -> None:
        self.deposits.append(id)
        await ek.tell(ek.lookup(Ledger, ledger).enter, id)

    async def get(self) -> list[str]:
        return self.deposits


def say(topic, value=None):
    print(json.dumps([topic, value]), flush=True)


async def keep_depositing(system, account, name):
    till = system.lookup(Till, f"till {account}")
    for n in itertools.count():
        id = f"{name}-{account}-{n}"
        try:
            await till.deposit(id, account)
        except ek.EinkornError as error:
            say("unknown" if isinstance(error, ek.OutcomeUnknown) else "failed", id)
            await trio.sleep(0.02)
        else:
            say("done", id)


async def audit(system):
    for account in range(ACCOUNTS):
        deposits = await system.lookup(Till, f"till {account}").get()
        while len(entries := await system.lookup(Ledger, account).get()) < len(deposits):
            await trio.sleep(0.02)
        say("books", [deposits, entries])


async def main(url, name, dead_after):
    async with ek.open_system(url, dead_after=float(dead_after)) as system:
        async with trio.open_nursery() as nursery:
            for account in range(ACCOUNTS):
                nursery.start_soon(keep_depositing, system, account, name)
            await trio.lowlevel.wait_readable(sys.stdin)
            nursery.cancel_scope.cancel()
        await audit(system)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
