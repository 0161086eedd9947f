"""A mailbox is bounded, and its policy says what happens to one message more."""

import gc
import tracemalloc

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek

POLICIES = ["block_sender", "reject", "drop_oldest", "drop_newest"]


async def stalled(system, overflow):
    """An actor with room for two messages, stuck in a turn until the gate is set."""

    @ek.actor
    @ek.mailbox(capacity=2, overflow=overflow)
    class Sink:
        async def stall(self):
            await gate.wait()

        async def note(self, n):
            log.append(n)

    gate, log = trio.Event(), []
    sink = await system.spawn(Sink)
    await ek.tell(sink.stall)
    await wait_all_tasks_blocked()
    return sink, gate, log


async def attempt(refused, send, n):
    try:
        await send(n)
    except ek.MailboxFull:
        refused.append(n)


@pytest.mark.parametrize(
    ("overflow", "how", "handled", "refused"),
    [
        ("block_sender", "ask", [0, 1, 2, 3, 4], []),
        ("block_sender", "tell", [0, 1, 2, 3, 4], []),
        ("reject", "ask", [0, 1], [2, 3, 4]),
        ("reject", "tell", [0, 1], [2, 3, 4]),
        ("drop_oldest", "ask", [3, 4], [0, 1, 2]),
        ("drop_oldest", "tell", [3, 4], []),
        ("drop_newest", "ask", [0, 1], [2, 3, 4]),
        ("drop_newest", "tell", [0, 1], []),
    ],
)
async def test_five_messages_meet_room_for_two(system, nursery, overflow, how, handled, refused):
    sink, gate, log = await stalled(system, overflow)
    send = sink.note if how == "ask" else lambda n: ek.tell(sink.note, n)
    failures = []
    for n in range(5):
        nursery.start_soon(attempt, failures, send, n)
        await wait_all_tasks_blocked()
    gate.set()
    await wait_all_tasks_blocked()
    assert (log, failures) == (handled, refused)


@pytest.mark.parametrize("overflow", POLICIES)
async def test_try_tell_says_truly_whether_its_message_got_in(system, overflow):
    sink, gate, log = await stalled(system, overflow)
    sent = [ek.try_tell(sink.note, n) for n in range(3)]
    gate.set()
    await wait_all_tasks_blocked()
    makes_room = overflow == "drop_oldest"
    assert sent[2] is (ek.Sent.ACCEPTED if makes_room else ek.Sent.FULL)
    assert log == ([1, 2] if makes_room else [0, 1])


@pytest.mark.parametrize("overflow", ["drop_oldest", "drop_newest"])
async def test_a_dropped_tell_is_logged_and_counted(system, overflow, caplog):
    sink, gate, _ = await stalled(system, overflow)
    for n in range(3):
        await ek.tell(sink.note, n)
    gate.set()
    assert system.statistics().failed_tells == 1
    assert "MailboxFull" in caplog.text


async def test_a_tell_to_ones_own_full_mailbox_fails_at_once(system, autojump_clock):
    @ek.actor
    @ek.mailbox(capacity=1)
    class Talker:
        async def talk(self):
            await ek.tell(self.hear, 1)
            with trio.fail_after(0.001), pytest.raises(ek.MailboxFull):
                await ek.tell(self.hear, 2)

        async def hear(self, n):
            heard.append(n)

    heard = []
    await (await system.spawn(Talker)).talk()
    await trio.sleep(1)
    assert heard == [1]


async def test_stop_answers_the_senders_that_wait_for_room(system, autojump_clock):
    async def blocked():
        with pytest.raises(ek.ActorGone):
            await ek.tell(sink.note, 2)

    sink, _, log = await stalled(system, "block_sender")
    await ek.tell(sink.note, 0)
    await ek.tell(sink.note, 1)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(blocked)
        await wait_all_tasks_blocked()
        await ek.stop(sink)
    assert log == []


@pytest.mark.parametrize("overflow", POLICIES)
async def test_memory_levels_off_when_a_stalled_actor_is_flooded(system, autojump_clock, overflow):
    async def flood():
        for n in range(1000):
            await attempt([], lambda n: ek.tell(hasty.note, [n] * 50), n)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    sink, gate, _ = await stalled(system, overflow)
    hasty = ek.options(sink, timeout=0.001)
    tracemalloc.start()
    try:
        first, second = await flood(), await flood()
    finally:
        tracemalloc.stop()
    gate.set()
    assert second - first < 100_000
