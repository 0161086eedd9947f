"""A grain whose workflow is whatever a test gives it, on trio or on asyncio."""

import asyncio
from collections import Counter, defaultdict
from contextlib import asynccontextmanager

import trio
from flaky_store import FlakyStore

import einkorn as ek
from einkorn._core.drivers import ParkingLot
from einkorn.grains import grain as trio_grain
from einkorn.testing import settle


class Outside:
    """What steps act on. It outlasts the systems of a test."""

    def __init__(self):
        self.bodies = {}
        self.done = []  # the names of the attempts, as they begin
        self.ids = defaultdict(list)
        self.failures = Counter()  # how many more attempts of that name crash
        self.resumed = 0
        self.notices = []
        self._held = set()
        self._changed = ParkingLot()

    def hold(self, *names):
        self._held.update(names)

    def release(self, *names):
        self._held.difference_update(names)
        self._changed.unpark_all()

    async def until(self, condition):
        while not condition():
            await self._changed.park()

    async def reached(self, *names):
        await self.until(lambda: Counter(names) <= Counter(self.done))

    def note(self, name):
        self.done.append(name)
        self._changed.unpark_all()

    async def do(self, name):
        self.ids[name].append(ek.context().message_id)
        self.note(name)
        await self.until(lambda: name not in self._held)
        if self.failures[name]:
            self.failures[name] -= 1
            raise ConnectionError(f"{name} is down")
        return name

    def step(self, name):
        return ek.step(name, lambda: self.do(name))


@trio_grain
class Ledger:
    total: int = 0
    outside: Outside = ek.consume()

    async def add(self, amount):
        self.total += amount
        return self.total

    async def add_slowly(self, amount):
        await self.outside.do("add_slowly")
        return await self.add(amount)

    async def refuse(self):
        raise ek.Refusal("no")

    @ek.atomic
    async def flash(self, shop):
        self.total += 1
        await shop.set("flash")


def shop_class(declare):
    @declare
    @ek.retry(attempts=3, backoff=10)
    class Shop:
        value: object = None
        items: list[object] = ek.field([])
        lines: ek.Log[str] = ek.Log()
        outside: Outside = ek.consume()

        async def begin(self, name, *args, key=None):
            return await ek.start_task(
                ek.options(ek.ref(self), idempotency_key=key)._run, name, *args
            )

        @ek.workflow
        async def _run(self, name, *args):
            self.outside.resumed += 1
            return await self.outside.bodies[name](self, *args)

        async def on_parked(self, message, error):
            self.outside.notices.append((message.method, type(error).__name__))

        async def set(self, value):
            self.value = value

        async def say(self, line):
            self.lines.append(line)

        async def _add(self, item):
            self.items.append(item)
            return len(self.items)

        async def read(self):
            return self.items

        async def cancel(self, task):
            await ek.cancel(task)

    Shop.__module__ = declare.__module__  # the two are not one class's old and new code
    return Shop


class OnTrio:
    name = "trio"
    Shop = shop_class(trio_grain)
    sleep = staticmethod(trio.sleep)

    @staticmethod
    async def together(*functions):
        results = [None] * len(functions)

        async def run(place):
            results[place] = await functions[place]()

        async with trio.open_nursery() as nursery:
            for place in range(len(functions)):
                nursery.start_soon(run, place)
        return results

    @staticmethod
    async def race(*functions):
        winners = []

        async def run(function):
            winners.append(await function())
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for function in functions:
                nursery.start_soon(run, function)
        return winners

    @staticmethod
    async def within(seconds, function):
        with trio.move_on_after(seconds):
            return await function()
        return "late"


class OnAsyncio:
    name = "asyncio"
    Shop = shop_class(ek.aio.grain)
    sleep = staticmethod(asyncio.sleep)

    @staticmethod
    async def together(*functions):
        return await asyncio.gather(*(function() for function in functions))

    @staticmethod
    async def race(*functions):
        tasks = [asyncio.ensure_future(function()) for function in functions]
        done, losers = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in losers:
            task.cancel()
        return [task.result() for task in tasks if task in done]

    @staticmethod
    async def within(seconds, function):
        try:
            async with asyncio.timeout(seconds):
                return await function()
        except TimeoutError:
            return "late"


class Bench:
    """Opens one system after another on a store, and starts workflows in the open one."""

    def __init__(self, location, library, outside):
        self.location, self.library, self.outside = location, library, outside

    @asynccontextmanager
    async def open(self, **options):
        self.store = await FlakyStore.open(self.location)
        options |= {"classes": [self.library.Shop, Ledger], "provide": {Outside: self.outside}}
        async with ek.open_system(self.store, **options) as self.system:
            self.ledger = self.system.lookup(Ledger, "books")
            yield self.system

    def shop(self, key="a"):
        return self.system.lookup(self.library.Shop, key)

    async def start(self, body, *args, shop="a", **options):
        self.outside.bodies[body.__name__] = body
        return await self.shop(shop).begin(body.__name__, *args, **options)

    async def run(self, body, *args):
        return await ek.result(await self.start(body, *args))

    def own(self, task):
        """Return a handle of an earlier system as one of the open one."""
        return self.system._runtime.codec.decode(task._ref._runtime.codec.encode(task))

    async def evict(self, shop="a"):
        """Put the grain's workflows away at once, wherever they are."""
        await ek.stop(self.shop(shop))

    async def elapse(self, *jumps):
        await settle(self.system)
        for seconds in jumps:
            trio.lowlevel.current_clock().jump(seconds)
            await settle(self.system)

    async def resume_after_its_sleep(self, task):
        await self.elapse()
        await self.evict()
        await self.elapse(1000)
        return await ek.result(task)

    async def steps(self, task):
        return [(step.name, step.status) for step in await self.system.steps(task)]

    async def count_records(self):
        """Count all that workflows have stored."""
        ranges = ("Shop", b"R", b"S"), ("Shop", b"s", b"t"), ("einkorn.semaphores", b"M", b"N")
        return sum([len(await self.store.real.records(*one, 10_000)) for one in ranges])
