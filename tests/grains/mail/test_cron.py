"""A series by the calendar fires at its times on the clocks of its zone."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import trio

import einkorn as ek
from einkorn.testing import settle

BERLIN = ZoneInfo("Europe/Berlin")
DAY = 86400
SEEN, FAILURES = [], []


class Ticks:
    async def tick(self) -> None:
        context = ek.context()
        if FAILURES:
            FAILURES.pop()
            raise ek.Retry(after=5)
        SEEN.append((context.due, context.missed, ek.now(), context.message_id))

    async def set(self, expression: str, tz: str) -> ek.Reminder:
        return await ek.tell_every(ek.cron(expression, tz), self.tick)


@ek.grain
class Night(Ticks):
    pass


@ek.actor
class Owl(Ticks):
    pass


@pytest.fixture(autouse=True)
def fresh():
    SEEN.clear()
    FAILURES.clear()


def go_to(clock, month, day, *time):
    """Jump to that time in Berlin in 2100, whose clocks change on 28 March and 31 October."""
    clock.jump((datetime(2100, month, day, *time, tzinfo=BERLIN) - ek.now()).total_seconds())


def dues():
    return [f"{due.astimezone(BERLIN):%d %H:%M%z}"[:-2] for due, *_ in SEEN]


@pytest.mark.parametrize(
    ("expression", "start", "hours", "expected"),
    [
        ("30 2 * * *", (3, 27), 72, ["27 02:30+01", "28 03:00+02", "29 02:30+02"]),
        ("30 2 * * *", (10, 30), 72, ["30 02:30+02", "31 02:30+02", "01 02:30+01"]),
        ("*/30 2 * * *", (3, 28), 12, ["28 03:00+02"]),
        ("*/30 2 * * *", (10, 31), 12, ["31 02:00+02", "31 02:30+02"]),
        ("30 * * * *", (10, 31, 2), 3, ["31 02:30+02", "31 02:30+01", "31 03:30+01"]),
    ],
)
@pytest.mark.parametrize("role", ["grain", "actor"])
async def test_a_fixed_hour_fires_once_when_the_clocks_change(
    autojump_clock, role, expression, start, hours, expected
):
    go_to(autojump_clock, *start)
    async with ek.open_system(":memory:") as system:
        ref = system.lookup(Night, 1) if role == "grain" else await system.spawn(Owl)
        await ek.tell_every(ek.cron(expression, BERLIN), ref.tick)
        await settle(system, after=hours * 3600)
    assert dues() == expected
    assert all(timedelta(0) <= now - due < timedelta(seconds=1) for due, _, now, _ in SEEN)
    assert len({id for *_, id in SEEN}) == len(expected)


async def test_a_series_set_in_a_repeated_hour_does_not_fire_for_its_past(autojump_clock):
    go_to(autojump_clock, 10, 31, 2, 10)
    autojump_clock.jump(3600)
    async with ek.open_system(":memory:") as system:
        await system.lookup(Night, 1).set("30 2 * * *", "Europe/Berlin")
        await settle(system, after=DAY + 3600)
    assert dues() == ["01 02:30+01"]


async def test_ticks_missed_while_down_give_one_firing(mock_clock, tmp_path):
    go_to(mock_clock, 6, 1, 12)
    async with ek.open_system(tmp_path, classes=[Night]) as system:
        await system.lookup(Night, 1).set("0 2 * * *", "Europe/Berlin")
    go_to(mock_clock, 6, 5, 12)
    async with ek.open_system(tmp_path, classes=[Night]) as system:
        await settle(system)
        go_to(mock_clock, 6, 6, 2, 0, 1)
        await settle(system)
    assert dues() == ["02 02:00+02", "06 02:00+02"]
    assert [missed for _, missed, *_ in SEEN] == [3, 0]


async def test_the_count_of_missed_ticks_is_bounded(mock_clock):
    async with ek.open_system(":memory:") as system:
        await system.lookup(Night, 1).set("* * * * *", "UTC")
        for jump in 3650 * DAY, 60:
            mock_clock.jump(jump)
            await settle(system)
    assert [missed for _, missed, *_ in SEEN] == [10_000, 0]


async def test_setting_a_series_again_keeps_it(system):
    ref = system.lookup(Night, 1)
    first = await ref.set("0 2 29 feb *", "Europe/Berlin")
    assert await ref.set("0  2 29 FEB *", "Europe/Berlin") == first
    assert await ref.set("0 2 29 feb *", "UTC") != first
    assert await ref.set("0 3 29 feb *", "Europe/Berlin") != first


async def test_a_client_sets_and_keeps_a_named_series(mock_clock, tmp_path):
    go_to(mock_clock, 6, 1, 12)
    async with ek.open_system(tmp_path, classes=[Night]) as system:
        async with ek.connect(tmp_path) as client:
            ref = ek.options(client.lookup(Night, 1), reminder="nightly")
            series = ek.cron("0 2 * * *", "Europe/Berlin")
            assert await ek.tell_every(series, ref.tick) == await ek.tell_every(series, ref.tick)
        go_to(mock_clock, 6, 2, 3)
        await settle(system)
    assert dues() == ["02 02:00+02"]


async def test_due_is_the_same_on_every_attempt_and_after_parking(autojump_clock):
    go_to(autojump_clock, 6, 1, 12)
    async with ek.open_system(":memory:") as system:
        await system.lookup(Night, 1).set("0 2 * * *", "Europe/Berlin")
        await settle(system, after=DAY)
        FAILURES.extend(range(8))
        await settle(system, after=DAY)
        FAILURES.extend(range(2))
        await system.parked.retry(await system.parked.list())
        await settle(system, after=DAY)
    assert dues() == ["02 02:00+02", "03 02:00+02", "04 02:00+02"]


async def test_only_a_reminder_is_due(autojump_clock):
    async with ek.open_system(":memory:") as system:
        ref, now = system.lookup(Night, 1), ek.now()
        await ref.tick()
        await ek.tell(ref.tick)
        await ek.tell_after(5, ref.tick)
        await ek.tell_every(7, ref.tick)
        await trio.sleep(15)
    later = [now + timedelta(seconds=n) for n in (5, 7, 14)]
    assert [due for due, *_ in SEEN] == [None, None, *later]


@pytest.mark.parametrize(
    ("expression", "tz", "error", "text"),
    [
        ("0 2 * *", "UTC", ValueError, "five fields"),
        ("0 0 2 * * *", "UTC", ValueError, "five fields"),
        ("0 24 * * *", "UTC", ValueError, "Bad hour"),
        ("0 0 30 2 *", "UTC", ValueError, "day-of-month"),
        ("0 0 */31 2 1#5", "UTC", ValueError, "no day matches"),
        ("1," * 600 + "1 * * * *", "UTC", ValueError, "1,024"),
        ("0 2 * * *", "Europe/Berlim", ValueError, "no time zone 'Europe/Berlim'"),
        ("0 2 * * *", "Europe", ValueError, "no time zone"),
        ("0 2 * * *", "", ValueError, "no time zone"),
        ("0 2 * * *", None, TypeError, "tz must be"),
        (2, UTC, TypeError, "takes text"),
    ],
)
def test_a_wrong_expression_or_zone_raises_where_it_is_made(expression, tz, error, text):
    with pytest.raises(error, match=text):
        ek.cron(expression, tz)
