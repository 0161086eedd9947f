from itertools import groupby

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek


class Barrier:
    def __init__(self):
        self.arrived = 0
        self.lifted = trio.Event()

    async def wait(self):
        self.arrived += 1
        await self.lifted.wait()


@ek.grain
class Sprinter:
    barrier: Barrier = ek.consume()

    async def wait(self):
        await self.barrier.wait()

    async def start_tasks(self, count):
        for _ in range(count):
            await ek.start_task(self.wait)

    async def tell_many(self, count):
        for key in range(count):
            await ek.tell(ek.lookup(Sprinter, key).wait)

    async def stumble(self, times):
        if ek.context().attempt <= times:
            raise ek.Retry


@ek.actor
class Archivist:
    def __init__(self, log):
        self.log = log

    async def note(self, what):
        self.log.append(what)

    async def refuse(self):
        raise ek.Refusal


@pytest.fixture
def barrier():
    return Barrier()


def open_system(barrier, **options):
    return ek.open_system(":memory:", provide={Barrier: barrier}, shutdown_timeout=0, **options)


async def test_grains_that_wait_for_room(barrier, mock_clock, scaled):
    most = scaled("einkorn.grains.activation._capacity._MAX_UNADMITTED", 65_536, 5)
    async with open_system(barrier, max_active=1) as system:
        ek.try_tell(system.lookup(Sprinter, "seated").wait)
        await wait_all_tasks_blocked()
        sent = [ek.try_tell(system.lookup(Sprinter, key).wait) for key in range(most + 1)]
        assert sent.index(ek.Sent.FULL) == most


async def test_messages_in_one_mailbox(system):
    archivist = await system.spawn(Archivist, log := [])
    assert [ek.try_tell(archivist.note, n) for n in range(1025)].index(ek.Sent.FULL) == 1024
    await wait_all_tasks_blocked()
    assert log == list(range(1024))


async def test_the_state_of_one_grain(system):
    @ek.grain
    @ek.arena(max_bytes=100)
    class Pouch:
        content: bytes = b""

        async def fill(self, size):
            self.content = bytes(size - 2)  # and a header of two

    await system.lookup(Pouch, 1).fill(100)
    with pytest.raises(ek.TooLarge, match="max_bytes=100"):
        await system.lookup(Pouch, 1).fill(101)


async def test_work_before_it_yields(system):
    log = []
    archivists = [await system.spawn(Archivist, log) for _ in "ab"]
    for name, archivist in zip("ab", archivists, strict=True):
        for _ in range(129):
            ek.try_tell(archivist.note, name)
    await wait_all_tasks_blocked()
    assert len(list(next(groupby(log))[1])) == 128


@pytest.mark.parametrize(("failures", "parked"), [(7, 0), (8, 1)])
async def test_attempts_at_a_durable_message(autojump_clock, failures, parked):
    async with open_system(Barrier()) as system:
        await ek.tell(system.lookup(Sprinter, 1).stumble, failures)
        await trio.sleep(1000)
        assert (system.statistics().parked, system.statistics().backlog) == (parked, 0)


async def test_grains_that_take_stored_mail_at_a_time(barrier, mock_clock, scaled):
    first = scaled("einkorn.grains.mail._scheduler._WINDOW", 1024, 4)
    most = scaled("einkorn.grains.mail._scheduler._WIDEST", 16_384, 64)
    async with open_system(barrier) as system:
        await system.lookup(Sprinter, "sender").tell_many(most + 1)
        await wait_all_tasks_blocked()
        assert barrier.arrived == first
        for _ in range(30):
            mock_clock.jump(0.2)
            await wait_all_tasks_blocked()
        assert barrier.arrived == most
        barrier.lifted.set()
        await wait_all_tasks_blocked()
        assert barrier.arrived == most + 1


async def test_running_tasks(barrier, mock_clock, scaled):
    most = scaled("einkorn.grains.mail._tasks._MAX_RUNNING_TASKS", 10_000, 5)
    async with open_system(barrier) as system:
        await system.lookup(Sprinter, 1).start_tasks(most + 1)
        await wait_all_tasks_blocked()
        assert barrier.arrived == most
        barrier.lifted.set()
        await wait_all_tasks_blocked()
        mock_clock.jump(2)
        await wait_all_tasks_blocked()
        assert barrier.arrived == most + 1


@pytest.mark.parametrize(("short_by", "heard"), [(1, 9), (0, 8)])
async def test_bytes_that_wait_for_one_subscriber(system, short_by, heard):
    async with system.subscribe("news") as events:
        for size in [2**23 - short_by, *[2**23] * 7]:
            await system.publish("news", bytes(size - 5))  # and a header of five
        await system.publish("news", None)  # of one byte
        await system.publish("news", None)
        for _ in range(heard):
            await events.receive()
        with pytest.raises(ek.Lagged):
            await events.receive()


async def test_log_lines_of_one_kind(mock_clock, system, caplog):
    async def lines_from(failures):
        caplog.clear()
        for _ in range(failures):
            await ek.tell(archivist.refuse)
        await wait_all_tasks_blocked()
        return len(caplog.records)

    archivist = await system.spawn(Archivist, [])
    assert await lines_from(21) == 20
    mock_clock.jump(4.99)
    assert await lines_from(1) == 0
    mock_clock.jump(0.02)
    assert await lines_from(2) == 1
    assert "2 more like it" in caplog.text
