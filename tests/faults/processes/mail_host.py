"""The program that the tests of durable mail kill: `mail_host.py STORE COMMAND [ARGUMENT]`."""

import json
import os
import random
import signal
import sys

import trio

import einkorn as ek
from einkorn.testing import settle

ACCOUNTS, OPENING_BALANCE, CALLERS = 100, 1000, 32


def say(topic, value=None):
    os.write(1, json.dumps([topic, value]).encode() + b"\n")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


@ek.grain
class Account:
    balance: int = OPENING_BALANCE
    sent: dict[int, int] = ek.field({})  # how many transfers, by payee
    received: dict[int, int] = ek.field({})
    out_of_turn: int = 0

    async def transfer(self, to, amount):
        if amount > self.balance:
            raise ek.Refusal
        self.balance -= amount
        self.sent[to] = number = self.sent.get(to, 0) + 1
        await ek.tell(ek.lookup(Account, to).receive, ek.context().id, number, amount)
        return number

    async def receive(self, payer, number, amount):
        self.out_of_turn += number != self.received.get(payer, 0) + 1
        self.received[payer] = number
        self.balance += amount

    async def read(self):
        return self.balance, self.sent, self.received, self.out_of_turn


@ek.grain
@ek.retry(attempts=4, backoff=0.01)
class Minefield:
    done: list[str] = ek.field([])

    async def step(self, what):
        if what == "mine":
            die()
        if what == "slow":
            await trio.sleep(0.05)  # so it is still under way when the mine goes off
        self.done.append(what)

    async def lay(self, how):
        await ek.tell(self.step, "before")
        for n in range(1, 4):
            await ek.tell(ek.lookup(Minefield, n).step, "slow")
        if how == "task":
            await ek.start_task(self._dig, True)
        else:
            await ek.tell(self.step, "mine")
        await ek.tell(self.step, "after")

    async def _dig(self, deadly):
        if deadly:
            die()
        await ek.tell(self.step, f"dug at attempt {ek.context().attempt}")

    async def _risk(self, what):
        """Dies the first time only."""
        if sys.argv[2] == "risk":
            die()
        await (self._dig(False) if what == "task" else self.step("rung"))

    async def risk(self, what):
        await (
            ek.start_task(self._risk, what)
            if what == "task"
            else ek.tell_after(0, self._risk, what)
        )

    async def on_parked(self, message, error):
        self.done.append(f"parked {message.method}")

    async def read(self):
        return self.done


async def trade(system, seed):
    chance = random.Random(seed)

    async def caller():
        while True:
            payer, payee = chance.randrange(ACCOUNTS), chance.randrange(ACCOUNTS)
            try:
                number = await system.lookup(Account, payer).transfer(payee, chance.randint(1, 300))
            except ek.Refusal:
                continue
            say("paid", [payer, payee, number])

    async with trio.open_nursery() as nursery:
        for _ in range(CALLERS):
            nursery.start_soon(caller)


async def audit(system):
    await settle(system)
    say("accounts", [await system.lookup(Account, n).read() for n in range(ACCOUNTS)])


async def lay(system, how):
    await system.lookup(Minefield, 0).lay(how)
    await trio.sleep_forever()


async def risk(system, what):
    await system.lookup(Minefield, 0).risk(what)
    await trio.sleep_forever()


async def clear(system, parked):
    await settle(system)
    while system.statistics().parked < int(parked):
        await trio.sleep(0.01)
        await settle(system)
    await settle(system)
    say("parked", [(m.subject, m.error_type, m.attempts) for m in await system.parked.list()])
    say("done", [await system.lookup(Minefield, n).read() for n in range(4)])


async def main(store, command, *arguments):
    async with ek.open_system(store) as system:
        await globals()[command](system, *arguments)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
