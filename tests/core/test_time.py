"""Durations, the calendar, and the one heap that holds every deadline."""

import math
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
import trio

import einkorn as ek
from einkorn._core.time import Timers, seconds


@pytest.fixture
def timers(nursery):
    clock = Timers()
    nursery.start_soon(clock.run)
    return clock


def test_a_duration_is_seconds_or_a_timedelta():
    assert [seconds(value, "x") for value in (2, 0.5, timedelta(minutes=1))] == [2, 0.5, 60]
    assert seconds(0, "x", zero=True) == 0


@pytest.mark.parametrize(
    "value", [0, -1, math.nan, math.inf, timedelta(days=-1), "1", None, True], ids=repr
)
def test_anything_else_is_refused_by_name(value):
    with pytest.raises((TypeError, ValueError), match="patience"):
        seconds(value, "patience")


async def test_now_is_the_real_time_in_utc():
    assert datetime.now(UTC) <= ek.now() <= datetime.now(UTC)
    assert ek.now().tzinfo is UTC


async def test_now_follows_a_virtual_clock(autojump_clock):
    before = ek.now()
    await trio.sleep(86_400)
    assert (ek.now() - before).total_seconds() == pytest.approx(86_400)


async def test_timers_fire_by_time_and_then_by_age(timers, autojump_clock):
    fired = []
    for delay, name in [(9, "late"), (2, "first"), (2, "second"), (1, "early")]:
        timers.call_later(delay, partial(fired.append, name))
        await trio.testing.wait_all_tasks_blocked()
    await trio.sleep(3)
    assert fired == ["early", "first", "second"]


async def test_cancelled_timers_never_fire_and_the_rest_all_do(timers, autojump_clock):
    fired = []
    made = [timers.call_later(1, partial(fired.append, n)) for n in range(9000)]
    for timer in made[0::3] + made[1::3] * 2:
        timers.cancel(timer)
    await trio.sleep(2)
    assert fired == list(range(2, 9000, 3))


async def test_a_timer_may_set_and_cancel_others(timers, autojump_clock):
    def first():
        for timer in doomed:
            timers.cancel(timer)
        timers.call_later(1, partial(fired.append, "new"))

    fired = []
    timers.call_later(1, first)
    doomed = [timers.call_later(1, partial(fired.append, n)) for n in range(200)]
    await trio.sleep(3)
    assert fired == ["new"]
