"""What an observer of turns sees."""

from contextlib import suppress

import trio

import einkorn as ek
from einkorn.supervision import TurnHooks


class Notes(TurnHooks):
    def __init__(self):
        self.begun, self.seen = 0, []

    def turn_began(self, turn):
        self.begun += 1

    def message_over(self, message, fate, error):
        self.seen.append((message.handler.name, fate))


@ek.grain
class Probed:
    n: ek.u64 = 0

    async def fine(self):
        self.n += 1

    async def refuse(self):
        await trio.sleep(1)
        raise ek.Refusal

    async def crash(self):
        raise KeyError

    async def unsendable(self):
        return object()

    async def slow(self):
        await trio.sleep(10)


async def test_each_observer_sees_each_outcome_once(autojump_clock):
    async with ek.open_system(":memory:", classes=[Probed]) as system:
        ref, first, second = system.lookup(Probed, "p"), Notes(), Notes()
        await ref.fine()
        ref._runtime.attach(first)
        ref._runtime.attach(second)
        for method in (ref.fine, ref.refuse, ref.crash, ref.unsendable):
            with suppress(ek.Refusal, KeyError, ek.NotSendable):
                await method()
        await ek.tell(ref.slow)
        await trio.sleep(1)
        with suppress(ek.NotDelivered):
            await ek.options(ref, timeout=1).fine()
        ref._runtime.detach(first)
        ref._runtime.detach(second)
        await ref.fine()
        assert ref._runtime.hooks is None
    assert first.seen == second.seen
    assert first.seen == [
        *(("fine", "ok"), ("refuse", "refused"), ("crash", "crashed")),
        *(("unsendable", "crashed"), ("fine", "rejected"), ("slow", "ok")),
    ]
    assert first.begun == 5
