"""Faults that users of other actor systems have met, each retold as a test.

Here are those whose whole case no test of a single feature plays out on every store. This is the
whole list, with each test's name less its `test_`, and its file if that is not this one.

    Dapr .NET. A turn changes a nested list, tells, sets a reminder and raises: no trace, after a
    restart either.
        grains/mail/test_tells.py: a_failed_turn_leaves_no_trace_anywhere
    Akka.NET. Messages before, during and after `on_deactivate`, with an idle timeout of 1 ms: once
    each, in order.
        messages_around_an_idle_timeout_of_1_ms_run_once_in_order
    Orleans. A loaded node stops while slow hooks change state: the totals are the answered calls.
        a_loaded_node_that_stops_keeps_what_its_slow_hooks_change
    Orleans. A stuck hook and a blocked sender at a shutdown: it ends, names them and answers
    everyone.
        a_stuck_hook_and_a_blocked_sender_do_not_outlast_a_shutdown
    Pykka. Ctrl-C when idle, in a turn, in a commit, and twice: whole state, no tombstone.
        faults/processes/test_ctrl_c.py
    Orleans. Cycles of calls: `Deadlock` with the path, and all stay usable.
        grains/activation/test_deadlocks.py
    Dapr .NET. A call is cancelled when queued, running or committing, and repeated with its key:
    one effect.
        grains/activation/test_idempotency.py: a_cancelled_call_and_its_retry_have_one_effect
    Orleans. A commit succeeds but reports failure: `OutcomeUnknown`, and a reload.
        grains/activation/test_output_gate.py:
            a_failed_commit_fails_the_later_turns_and_the_grain_reloads
    Dask, Flax. Nested tuples, sets and odd keys keep their types across restarts and nodes.
        grains/state/test_fields.py: values_come_back_with_their_types_after_a_restart
    LangGraph. A count passes 2**64 exactly, and a stored lock fails only its own turn.
        a_count_passes_2_to_the_64_in_one_batch_with_a_lock
    Orleans. Times are unchanged under another time zone.
        times_are_unchanged_under_another_time_zone
    Orleans. Keys that look alike are different grains.
        grains/test_names.py: keys_that_look_alike_are_different_grains
    Orleans. A class is moved, renamed or changed: never an empty grain over the old one.
        grains/state/test_evolution.py:
            a_moved_or_renamed_class_never_puts_an_empty_grain_over_the_old
    Ray. Awkward exceptions keep their name, text and traceback, and the link lives.
        an_awkward_error_keeps_its_name_text_and_traceback
    Ray, Dapr. A stalled actor is flooded, and a million keys come and go: memory levels off.
        supervision/turns/test_mailbox.py: memory_levels_off_when_a_stalled_actor_is_flooded
        memory_levels_off_as_keys_come_and_go
    Akka.NET. `on_activate` always raises: back-off, few tombstones and logs, healthy neighbours.
        a_grain_that_never_activates_backs_off_under_calls_and_a_reminder
    Restate. A handler never returns: it is seen and killed, and the queue goes on.
        a_handler_that_never_returns_is_seen_and_killed
    Orleans. 1,000 ticks with a slow handler do not drift.
        a_slow_handler_does_not_make_its_ticks_drift
    Dapr, Orleans. Down for 100 periods: one firing, which says how many were missed.
        grains/mail/test_reminders.py: a_long_gap_gives_one_firing_that_says_how_many_were_missed
    Dapr. The owner dies as a reminder is due: one effect.
        faults/chaos/test_moments.py: a_reminder_has_one_effect_though_its_owners_die_over_it
    Dapr. The owner is paused until its grain has moved: nothing of that turn gets out.
        faults/chaos/test_moments.py:
            nothing_gets_out_of_a_turn_whose_node_was_paused_until_the_grain_had_moved
    Orleans. Every node is killed: the cluster forms again by itself.
        faults/chaos/test_faults.py: no_fault_shows_in_the_history
    Ray. A parent with busy forks is killed: they go, and the store opens.
        supervision/forks/test_beside_a_system.py:
            a_killed_host_s_busy_forks_are_gone_and_its_store_opens_again
    py-lmdb. Reads are right after a fork exits; a second open through a symlink is `StoreLocked`.
        supervision/forks/test_beside_a_system.py:
            reads_and_writes_are_right_after_many_forks_under_load
        store/lmdb/test_opening.py: a_second_host_in_this_process_is_locked_out
    Ray. An unowned actor that holds its own ref handles its mail and stops.
        supervision/actors/test_unowned.py:
            it_finishes_its_mail_and_stops_though_it_holds_its_own_ref
"""

import gc
import itertools
import sys
import threading
import time
import traceback
from collections import Counter
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
import trio
from awkward import Locked, Mute, Picky
from post import Desk, World, elapse

import einkorn as ek
from einkorn.testing import settle


@ek.grain
@ek.lifecycle(idle_timeout=0.001)
class Mayfly:
    numbers: list[int] = ek.field([])
    world: World = ek.consume()

    async def take(self, number):
        self.numbers.append(number)

    async def on_deactivate(self):
        await self.world.meet("deactivate")

    async def read(self):
        return self.numbers


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.001)


@pytest.mark.parametrize("verb", ["ask", "tell"])
async def test_messages_around_an_idle_timeout_of_1_ms_run_once_in_order(store, world, start, verb):
    """Akka.NET."""
    numbers = itertools.count()
    async with world.open(store, classes=[Mayfly]) as system:
        mayfly = system.lookup(Mayfly, "m")
        send = mayfly.take if verb == "ask" else lambda number: ek.tell(mayfly.take, number)
        await mayfly.read()
        for _ in range(10):
            await until(lambda: not system.statistics().active_grains)
            released = world.hold("deactivate")
            await send(next(numbers))
            await until(lambda: not world.mishaps["deactivate"])
            during = [await start(mayfly.take, next(numbers)) for _ in range(3 * (verb == "ask"))]
            for _ in range(3 * (verb == "tell")):
                await send(next(numbers))
            released.set()
            for call in during:
                await call.result()
            await send(next(numbers))
            await settle(system)
        assert await mayfly.read() == list(range(50))


@ek.grain
@ek.mailbox(capacity=1)
class Meter:
    unbilled: int = 0
    billed: int = 0
    world: World = ek.consume()

    async def tick(self):
        self.unbilled += 1
        await self.world.meet("tick")

    async def on_deactivate(self):
        owed, self.unbilled = self.unbilled, 0
        await self.world.meet("deactivate")
        self.billed += owed

    async def read(self):
        return self.billed, self.unbilled


async def test_a_loaded_node_that_stops_keeps_what_its_slow_hooks_change(location, world):
    """Orleans 5687."""
    answered = Counter()

    async def keep_calling(key):
        with suppress(ek.SystemClosed):
            while True:
                await system.lookup(Meter, key).tick()
                answered[key] += 1

    world.plan("deactivate", *[0.2] * 8)
    node = world.open(location, classes=[Meter], shutdown_timeout=60)
    async with trio.open_nursery() as callers, node as system:
        for key in [*range(8)] * 3:
            callers.start_soon(keep_calling, key)
        await until(lambda: len(answered) == 8 and answered.total() > 200)
    async with world.open(location, classes=[Meter]) as system:
        for key, count in answered.items():
            assert await system.lookup(Meter, key).read() == (count, 0)


async def test_a_stuck_hook_and_a_blocked_sender_do_not_outlast_a_shutdown(
    store, world, start, caplog
):
    """Orleans 3968. Nothing but the shutdown's deadline could end any of these."""
    world.hold("deactivate")
    async with world.open(store, classes=[Meter], shutdown_timeout=1, call_timeout=3600) as system:
        await system.lookup(Meter, "hook").tick()
        world.hold("tick")
        calls = [await start(system.lookup(Meter, "turn").tick)]
        await until(lambda: len(world.of("tick")) == 2)
        calls += [await start(system.lookup(Meter, "turn").tick) for _ in ("queued", "blocked")]
    for call in calls:
        with pytest.raises(
            (ek.SystemClosed, ek.OutcomeUnknown) if store.fenced else ek.SystemClosed
        ):
            await call.result()
    assert "Meter/hook" in caplog.text and "Meter/turn" in caplog.text


AWKWARD = {
    "Picky: code 7": lambda: Picky(code=7),
    "Locked: holds a lock": Locked,
    "Mute": Mute,
    "ExceptionGroup: both": lambda: ExceptionGroup("both", [Picky(code=1), Locked()]),
}


@ek.grain
class Chest:
    held: object = 0

    async def put(self, value):
        self.held = value

    async def add(self):
        self.held += 1

    async def hold_a_lock(self):
        self.held = threading.Lock()

    async def throw(self, which):
        raise AWKWARD[which]()

    async def read(self):
        return self.held


@pytest.mark.parametrize("words", AWKWARD)
async def test_an_awkward_error_keeps_its_name_text_and_traceback(system, words):
    """Ray 21075. tests/grains/transport/test_exceptions.py does the same through a client."""
    chest = system.lookup(Chest, 1)
    with pytest.raises(Exception) as raised:
        await chest.throw(words)
    shown = "".join(traceback.format_exception(raised.value))
    assert words in shown and "in throw" in shown
    assert await chest.read() == 0


async def test_a_count_passes_2_to_the_64_in_one_batch_with_a_lock(system, store, start):
    """LangGraph 8673."""
    counter, other = system.lookup(Chest, 1), system.lookup(Chest, 2)
    await counter.put(2**64 - 2)
    with store.holding_commits():
        calls = [await start(method) for method in (counter.add, other.add, counter.add)]
        bad = await start(counter.hold_a_lock)
        calls.append(await start(counter.add))
    with pytest.raises(ek.NotSendable, match="lock"):
        await bad.result()
    for call in calls:
        await call.result()
    for chest, count in (counter, 2**64 + 1), (other, 1):
        await ek.stop(chest)
        assert repr(await chest.read()) == repr(count)


@pytest.fixture
def set_time_zone():
    with pytest.MonkeyPatch.context() as patch:
        yield lambda zone: (patch.setenv("TZ", zone), time.tzset())
    time.tzset()


async def test_times_are_unchanged_under_another_time_zone(location, set_time_zone):
    """Orleans 552."""
    zones = None, timezone(timedelta(hours=5, minutes=45)), ZoneInfo("America/New_York")
    times = [datetime(2024, 11, 3, 1, 30, tzinfo=z, fold=fold) for z in zones for fold in (0, 1)]
    set_time_zone("EST5EDT,M3.2.0,M11.1.0")
    async with ek.open_system(location) as system:
        await system.lookup(Chest, 1).put(times)
    set_time_zone("JST-9")
    async with ek.open_system(location) as system:
        assert repr(await system.lookup(Chest, 1).read()) == repr(times)


@pytest.mark.timeout(1800)
async def test_memory_levels_off_as_keys_come_and_go(location, request, full):
    """Ray 18703, Dapr 2339. A million with --full, but for a database, where each is a query."""
    kind = request.node.callspec.params["location"]
    keys = 4000 if not full else 1_000_000 if kind in ("memory", "lmdb") else 20_000

    async def visit(numbers):
        for number in numbers:
            chest = system.lookup(Chest, f"key {number}")
            await (chest.add() if kind != "memory" and number % 100 == 0 else chest.read())

    async def blocks_after(numbers):
        for first in range(0, len(numbers), 1000):
            await visit(numbers[first : first + 1000])
            await system.passivate_idle(trio.current_time() + 1000)
        assert system.statistics().active_grains == 0
        # Trio keeps up to 1,000 spent deadlines, of four blocks each, before it clears them away.
        trio._core._run.GLOBAL_RUN_CONTEXT.runner.deadlines._prune()
        gc.collect()
        return sys.getallocatedblocks()

    async with ek.open_system(location) as system:
        early, late = (
            await blocks_after(range(keys // 2)),
            await blocks_after(range(keys // 2, keys)),
        )
    assert late - early < 1000  # so not even one block for every other key


async def test_a_grain_that_never_activates_backs_off_under_calls_and_a_reminder(
    mock_clock, store, world, caplog
):
    """Akka.NET 7629."""
    world.broken = OSError("no start")
    mock_clock.rate = 1  # a caller waits out the first, short pauses
    async with world.open(store, classes=[Desk, Chest]) as system:
        broken, neighbour = system.lookup(Desk, 1), system.lookup(Chest, 1)
        await ek.tell_every(0.25, broken.take, "tick")
        for _ in range(120):
            with pytest.raises(OSError, match="no start"):
                await broken.take("call")
            await neighbour.add()
            await elapse(system, 0.25)
        assert await neighbour.read() == 120
        assert 1 <= await store.count_tombstones() < 20  # one for each attempt to activate it
        assert len(caplog.records) < 20


async def test_a_handler_that_never_returns_is_seen_and_killed(office, world, start):
    """Restate 5196."""
    desk = office.lookup(Desk, "a")
    world.hold("stuck")
    stuck = await start(desk.take, "stuck")
    await until(lambda: world.of("stuck"))
    queued = await start(desk.take, "next")
    seen = await office.inspect(desk)
    assert (seen.current_message, seen.mailbox) == ({"method": "take"}, {"take": 1})
    assert "await mishap.wait()" in seen.stack
    await ek.stop(desk, "killed")
    with pytest.raises(ek.ActorGone):
        await stuck.result()
    assert await queued.result() == 1


async def test_a_slow_handler_does_not_make_its_ticks_drift(mock_clock, location, world, full):
    """Orleans 4834. The clock moves only here, so each tick is seen at the instant it is due."""
    count = 1000 if full else 20
    async with world.open(location) as system:
        began = trio.current_time()
        await ek.tell_every(60, system.lookup(Desk, "a").take, "tick")
        mock_clock.jump(7)
        for number in range(count):
            await elapse(system, 52)
            assert len(world.attempts) == number
            released = world.hold("tick")
            mock_clock.jump(1)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(settle, system)
                while len(world.attempts) == number:
                    await trio.lowlevel.checkpoint()
                mock_clock.jump(7)
                released.set()
    assert [(tick.at - began, tick.missed) for tick in world.attempts] == [
        (60 * n, 0) for n in range(1, count + 1)
    ]
