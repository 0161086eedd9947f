"""The program that these tests kill and interrupt: `host.py STORE SHUTDOWN_TIMEOUT`.

Each line of input, `[ticket, target, method, arguments]`, is one call in a task of its own.
The target is a ledger's name, "echo" for an in-memory actor, or "host" for `Commands`.
"""

import itertools
import json
import os
import signal
import sys
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import trio
from trio.lowlevel import enable_ki_protection

import einkorn as ek

TIMES = [
    datetime(2024, 3, 10, 2, 30),  # an hour that New York skipped
    datetime(2024, 11, 3, 1, 30, fold=1),
    datetime(2024, 6, 1, 12, tzinfo=timezone(timedelta(hours=5, minutes=45))),
    datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Berlin")),
    datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Berlin"), fold=1),
]


def say(topic, value=None):
    os.write(1, json.dumps([topic, value]).encode() + b"\n")  # unbuffered, so a kill loses none


@ek.grain
class Ledger:
    """A whole turn moves three slots together: a native one, an encoded one, and one in place."""

    count: ek.u64 = 0
    debt: int = 0
    pages: dict[str, list[int]] = ek.field({"latest": [0]})
    times: list[datetime] = ek.field([])

    async def add(self) -> int:
        self.count += 1
        return self._balance()

    async def add_slowly(self) -> int:
        self.count += 1
        await trio.lowlevel.checkpoint()
        return self._balance()

    def _balance(self) -> int:
        self.debt -= 1
        self.pages["latest"][:] = [self.count] * (1 + self.count % 7 * 300)  # up to a few pages
        return self.count

    async def refuse(self) -> None:
        self.count += 1
        await trio.lowlevel.checkpoint()
        raise ek.Refusal

    async def refuse_at_once(self) -> None:
        self.count += 1
        raise ek.Refusal

    async def spin(self) -> None:
        self.count += 1
        say("in turn")
        while True:
            pass

    async def sleep(self, seconds: float) -> int:
        self.count += 1
        say("in turn")
        await trio.sleep(seconds)
        return self._balance()

    async def read(self) -> int:
        counts = {self.count, -self.debt, *self.pages["latest"]}
        if len(counts) > 1:
            raise ek.Refusal(f"half a turn is there: {counts}")
        return self.count

    async def blank(self, size: int) -> bytes:
        return bytes(size)

    async def crash(self) -> None:
        raise ek.EinkornError("on request")

    async def store_times(self) -> None:
        self.times = list(TIMES)

    async def show_times(self) -> list[list[str]]:
        return [[repr(time) for time in times] for times in (self.times, TIMES)]


@ek.actor
class Echo:
    async def echo(self, value: int) -> int:
        return value

    async def echo_slowly(self, value: int) -> int:
        await trio.sleep(0.001)
        return value


class Commands:
    def __init__(self, system, nursery):
        self._system = system
        self._nursery = nursery

    async def load(self, names):
        """Keep one caller busy for each name given, and report every answer."""
        for name in names:
            self._nursery.start_soon(self._keep_calling, name)

    @enable_ki_protection
    async def _keep_calling(self, name):
        ledger = self._system.lookup(Ledger, name)
        for method in itertools.cycle([ledger.add, ledger.add_slowly, ledger.refuse]):
            try:
                say("answered", [name, await method()])
            except ek.Refusal:
                pass
            except ek.SystemClosed:
                return

    async def store_failures(self):
        return self._system.statistics().store_failures


# Protected, so that Ctrl-C lands in einkorn or in a handler, and never in this scaffolding.
@enable_ki_protection
async def call(ticket, method, arguments):
    try:
        say(ticket, await method(*arguments))
    except (ek.EinkornError, ek.Refusal) as error:
        say(ticket, f"{type(error).__name__}: {error}")


async def requests(stream):
    rest = b""
    async for chunk in stream:
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            yield json.loads(line)


async def serve(system, callers):
    targets = {"echo": await system.spawn(Echo), "host": Commands(system, callers)}
    try:
        say("ready")
        async for ticket, name, method, arguments in requests(trio.lowlevel.FdStream(0)):
            target = targets[name] if name in targets else system.lookup(Ledger, name)
            callers.start_soon(call, ticket, getattr(target, method), arguments)
    finally:
        say("leaving")


async def ignore_ctrl_c():
    """Once the system is closed, a late press would only hide what came out of it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(KeyboardInterrupt):
        await trio.lowlevel.checkpoint()


@enable_ki_protection
async def main(store, shutdown_timeout):
    # The callers outlive the system, so the tests see what it answers them as it shuts down.
    async with trio.open_nursery() as callers:
        try:
            async with ek.open_system(store, shutdown_timeout=float(shutdown_timeout)) as system:
                await serve(system, callers)
        except (KeyboardInterrupt, ek.StoreError) as error:
            return error
        finally:
            await ignore_ctrl_c()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    if error := trio.run(main, *sys.argv[1:]):
        raise error
