"""What an observer of turns sees."""

from contextlib import suppress

import trio

import einkorn as ek
from einkorn.supervision import Observer, attach, detach


class Notes(Observer):
    def __init__(self):
        self.begun, self.seen = 0, []

    def began(self, turn, trip):
        self.begun += 1

    def over(self, turn, trip):
        self.seen.append((turn.handler.name, trip.outcome))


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
        attach(ref._runtime, first)
        attach(ref._runtime, second)
        for method in (ref.fine, ref.refuse, ref.crash, ref.unsendable):
            with suppress(ek.Refusal, KeyError, ek.NotSendable):
                await method()
        await ek.tell(ref.slow)
        await trio.sleep(1)
        with suppress(ek.NotDelivered):
            await ek.options(ref, timeout=1).fine()
        detach(ref._runtime, first)
        detach(ref._runtime, second)
        await ref.fine()
        assert ref._runtime.probe is None
    assert first.seen == second.seen
    assert first.seen == [
        *(("fine", "ok"), ("refuse", "refused"), ("crash", "crashed")),
        *(("unsendable", "crashed"), ("fine", "rejected"), ("slow", "ok")),
    ]
    assert first.begun == 5
