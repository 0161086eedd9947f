"""A grain that misbehaves on request, and ways to let time pass, for the tests of durable mail."""

from collections import defaultdict, deque
from typing import NamedTuple

import trio

import einkorn as ek
from einkorn.testing import settle


class Attempt(NamedTuple):
    item: object
    number: int
    message_id: str
    at: float  # on trio's clock
    missed: int


class World:
    """What is outside the transaction. Each attempt at an item meets the next of its `mishaps`:
    an exception to raise, an event to wait for or seconds to sleep."""

    def __init__(self):
        self.attempts = []
        self.mishaps = defaultdict(deque)
        self.cut_short = []
        self.broken = None  # raised by on_activate

    def open(self, store=":memory:", **options):
        options.setdefault("classes", [Desk])
        return ek.open_system(store, provide={World: self}, **options)

    def plan(self, item, *mishaps):
        self.mishaps[item] += mishaps

    def hold(self, item):
        self.plan(item, released := trio.Event())
        return released

    def of(self, item):
        return [attempt for attempt in self.attempts if attempt.item == item]

    async def meet(self, item):
        turn = ek.context()
        now = trio.current_time()
        self.attempts.append(Attempt(item, turn.attempt, turn.message_id, now, turn.missed))
        mishap = self.mishaps[item].popleft() if self.mishaps.get(item) else None
        try:
            if isinstance(mishap, trio.Event):
                await mishap.wait()
            elif isinstance(mishap, int | float):
                await trio.sleep(mishap)
            elif mishap is not None:
                raise mishap
        except trio.Cancelled:
            self.cut_short.append(item)
            raise


@ek.grain
@ek.retry(attempts=3, backoff=10)
class Desk:
    items: list[object] = ek.field([])
    notices: list[tuple[str, str, dict[str, object], str]] = ek.field([])
    handles: dict[object, object] = ek.field({})
    world: World = ek.consume()

    def on_activate(self):
        if self.world.broken is not None:
            raise self.world.broken

    async def on_parked(self, message, error):
        self.notices.append((message.kind, message.method, message.arguments, type(error).__name__))
        await self.world.meet("notice")

    async def take(self, item):
        self.items.append(item)
        await self.world.meet(item)
        return len(self.items)

    async def forward(self, to, *items):
        for item in items:
            await ek.tell(to.take, item)
        await self.world.meet("forward")

    async def remind(self, seconds, item, every=False, name=None):
        verb = ek.tell_every if every else ek.tell_after
        self.handles[item] = await verb(seconds, ek.options(ek.ref(self), reminder=name).take, item)
        await self.world.meet("remind")

    async def begin(self, item):
        self.handles[item] = await ek.start_task(self._work, item)
        await self.world.meet("begin")
        return self.handles[item]

    async def _work(self, item):
        await self.world.meet(item)
        await ek.tell(self._finish, item)

    async def _finish(self, item):
        self.items.append(item)

    async def cancel(self, item):
        await ek.cancel(self.handles[item])
        await self.world.meet("cancel")

    async def read(self):
        return self.items

    async def read_notices(self):
        return self.notices


async def elapse(system, *jumps):
    """Under `mock_clock`, on any store: do what is due, then again after each jump."""
    await settle(system)
    for seconds in jumps:
        trio.lowlevel.current_clock().jump(seconds)
        await settle(system)
