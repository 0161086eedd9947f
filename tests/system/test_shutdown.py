"""Leaving the block of `open_system`, in every way, with actors at work."""

from dataclasses import dataclass

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek


@ek.actor
@ek.mailbox(capacity=3)
class Worker:
    def __init__(self, log, name="stopped", cleanup=0):
        self.log, self.name, self.cleanup = log, name, cleanup

    async def on_stop(self, exit):
        await trio.sleep(self.cleanup)
        self.log.append(self.name)

    async def work(self, seconds=0, then=None):
        await trio.sleep(seconds)
        self.log.append("worked")
        if then is not None:
            await then.work()

    async def crash(self):
        raise ValueError

    async def interrupt(self):
        raise KeyboardInterrupt

    async def interrupt_later(self, seconds=0):
        await trio.sleep(seconds)
        raise KeyboardInterrupt


@dataclass(frozen=True)
class Frozen(ek.Refusal):
    code: int


async def busy(system, log):
    worker = await system.spawn(Worker, log)
    for _ in range(3):
        await ek.tell(worker.work, 1)
    return worker


async def record(outcomes, call, *args):
    try:
        outcomes.append(await call(*args))
    except ek.EinkornError as error:
        outcomes.append(type(error))


DONE = ["worked", "worked", "worked", "stopped"]


async def test_returning_finishes_accepted_work_and_then_runs_the_hooks(autojump_clock, caplog):
    async with ek.open_system(":memory:") as system:
        worker = await busy(system, log := [])
    assert log == DONE
    assert await ek.wait(worker) == ek.Killed("shutdown")
    assert not caplog.records


@pytest.mark.parametrize(
    "error",
    [
        *(ValueError(), KeyboardInterrupt(), SystemExit(3), StopAsyncIteration(), Frozen(1)),
        ExceptionGroup("the block's own", [ValueError()]),
    ],
    ids=lambda error: type(error).__name__,
)
async def test_an_exception_comes_out_as_itself_after_the_same(autojump_clock, error):
    with pytest.raises(type(error)) as caught:
        async with ek.open_system(":memory:") as system:
            await busy(system, log := [])
            raise error
    assert caught.value is error
    assert log == DONE


async def test_cancelling_the_block_tears_no_turn(autojump_clock):
    with trio.move_on_after(0.5) as scope:
        async with ek.open_system(":memory:") as system:
            await busy(system, log := [])
            await trio.sleep_forever()
    assert scope.cancelled_caught
    assert log == DONE


async def test_a_cancellation_during_shutdown_does_not_hide_the_blocks_error(autojump_clock):
    with pytest.raises(ValueError), trio.move_on_after(0.5):
        async with ek.open_system(":memory:") as system:
            await busy(system, log := [])
            raise ValueError
    assert log == DONE


@pytest.mark.parametrize("method", ["interrupt", "interrupt_later"])
@pytest.mark.parametrize("asked", [True, False])
async def test_ctrl_c_in_a_handler_ends_the_block_in_order(autojump_clock, caplog, method, asked):
    with pytest.raises(KeyboardInterrupt):
        async with ek.open_system(":memory:") as system:
            await busy(system, log := [])
            target = getattr(await system.spawn(Worker, []), method)
            await (target() if asked else ek.tell(target))
            await trio.sleep_forever()
    assert log == DONE
    assert "crashed" not in caplog.text


async def test_ctrl_c_during_the_shutdown_cuts_it_short(autojump_clock):
    with pytest.raises(KeyboardInterrupt):
        async with ek.open_system(":memory:") as system:
            await ek.tell((await system.spawn(Worker, log := [])).work, 3)
            await ek.tell((await system.spawn(Worker, [])).interrupt_later, 1)
    assert log == []


async def test_accepted_work_may_still_call_but_outsiders_may_not(autojump_clock, nursery):
    async def outsider():
        await trio.sleep(1)
        await record(outcomes, helper.work)
        await record(outcomes, ek.tell, helper.work)
        await record(outcomes, system.spawn, Worker, [])
        outcomes.append(ek.try_tell(helper.work))

    outcomes = []
    async with ek.open_system(":memory:") as system:
        worker, helper = await system.spawn(Worker, []), await system.spawn(Worker, log := [])
        await ek.tell(worker.work, 7, helper)
        nursery.start_soon(outsider)
    await outsider()
    assert log == ["worked", "stopped"]
    assert outcomes == ([ek.SystemClosed] * 3 + [ek.Sent.CLOSED]) * 2


async def test_mail_behind_crashes_is_still_handled(autojump_clock):
    async with ek.open_system(":memory:") as system:
        worker = await system.spawn(Worker, log := [])
        for method in (worker.crash, worker.crash, worker.work):
            await ek.tell(method)
    assert log == ["stopped", "stopped", "worked", "stopped"]


@pytest.mark.parametrize("verb", [ek.tell, ek.start_task])
@pytest.mark.parametrize("sends", [1, 2])
async def test_an_actor_whose_start_leads_to_a_crash_does_not_loop(autojump_clock, verb, sends):
    @ek.actor
    class Dialler:
        async def on_start(self):
            starts.append(trio.current_time())
            for _ in range(sends if len(starts) < 50 else 0):
                await verb(self.dial)

        async def dial(self):
            raise ConnectionError

    starts = []
    async with ek.open_system(":memory:") as system:
        await system.spawn(Dialler)
        await trio.sleep(1)
    assert starts.count(1) <= 3


async def test_an_actor_finishes_its_own_mail_behind_crashes(autojump_clock):
    @ek.actor
    class Planner(Worker):
        async def plan(self):
            for method in (self.crash, self.crash, self.work):
                await ek.tell(method)

    async with ek.open_system(":memory:") as system:
        await ek.tell((await system.spawn(Planner, log := [])).plan)
    assert log == ["stopped", "stopped", "worked", "stopped"]


async def test_the_youngest_stops_first_and_can_call_its_elders(autojump_clock):
    @ek.actor
    class Reporter:
        async def on_stop(self, exit):
            await elder.work()

    async with ek.open_system(":memory:") as system:
        elder = await system.spawn(Worker, log := [])
        await system.spawn(Reporter)
    assert log == ["worked", "stopped"]


async def test_a_stuck_turn_is_named_and_every_caller_answered(autojump_clock, nursery, caplog):
    outcomes = []
    with trio.move_on_after(10.001) as too_late:
        async with ek.open_system(":memory:") as system:
            await system.spawn(Worker, log := [], "elder")
            stuck = await system.spawn(Worker, [])
            await system.spawn(Worker, log, "younger")
            for _ in range(5):
                nursery.start_soon(record, outcomes, stuck.work, 1000)
            await wait_all_tasks_blocked()
            nursery.start_soon(record, outcomes, ek.tell, stuck.work)
            await wait_all_tasks_blocked()
        assert not too_late.cancel_called
    await wait_all_tasks_blocked()
    assert outcomes == [ek.SystemClosed] * 6
    assert log == ["younger", "elder"]
    assert "Worker/2.work" in caplog.text
    assert "crashed" not in caplog.text


@pytest.mark.parametrize("timeout", [1, 10, 60])
async def test_a_stuck_hook_is_named_and_costs_no_other_hook(autojump_clock, caplog, timeout):
    async with ek.open_system(":memory:", shutdown_timeout=timeout) as system:
        await system.spawn(Worker, log := [])
        await system.spawn(Worker, log, "stuck", 1000)
    assert log == ["stopped"]
    assert "Worker/2.on_stop" in caplog.text


async def test_a_crowd_of_stragglers_makes_one_short_line(autojump_clock, caplog):
    async with ek.open_system(":memory:") as system:
        for _ in range(100):
            await ek.tell((await system.spawn(Worker, [])).work, 1000)
    assert "and 80 more" in caplog.text
    assert len(caplog.records) < 30


async def test_a_spawn_under_way_is_answered(autojump_clock, nursery):
    @ek.actor
    class Sluggard:
        async def on_start(self):
            await trio.sleep_forever()

    async with ek.open_system(":memory:") as system:
        nursery.start_soon(record, outcomes := [], system.spawn, Sluggard)
        await wait_all_tasks_blocked()
    await wait_all_tasks_blocked()
    assert outcomes == [ek.SystemClosed]


async def test_a_run_task_that_keeps_calling_does_not_hold_it_up(autojump_clock, caplog):
    @ek.actor
    class Poller:
        async def run(self):
            while True:
                await worker.work(1)

    async with ek.open_system(":memory:") as system:
        worker = await system.spawn(Worker, log := [])
        await system.spawn(Poller)
        await trio.sleep(2.5)
    assert log == DONE
    assert not caplog.records


async def test_a_timeout_of_zero_waits_for_nothing(autojump_clock):
    async with ek.open_system(":memory:", shutdown_timeout=0) as system:
        await busy(system, log := [])
    assert "worked" not in log


@pytest.mark.parametrize("hook", ["__init__", "on_start", "run", "_idle", "on_stop"])
async def test_ctrl_c_in_a_hook_comes_out_of_the_block(autojump_clock, caplog, hook):
    def plain(self, *exit):
        raise KeyboardInterrupt

    async def interrupt(self):
        raise KeyboardInterrupt

    member = {"run": interrupt, "_idle": ek.on_idle(1)(lambda self: plain(self))}.get(hook, plain)
    with pytest.raises(KeyboardInterrupt):
        async with ek.open_system(":memory:") as system:
            await system.spawn(ek.actor(type("Interrupted", (), {hook: member})))
            await trio.sleep(2)
    assert "crashed" not in caplog.text


async def test_work_that_fits_the_timeout_can_call_until_its_end(autojump_clock):
    async with ek.open_system(":memory:", shutdown_timeout=10) as system:
        worker, helper = await system.spawn(Worker, []), await system.spawn(Worker, log := [])
        await ek.tell(worker.work, 8.9, helper)
    assert log == ["worked", "stopped"]


async def test_a_system_that_has_shut_down_is_settled(autojump_clock):
    @ek.grain
    class Dozer:
        async def doze(self) -> None: ...

    async with ek.open_system(":memory:") as system:
        await system.lookup(Dozer, 1).doze()
        await ek.tell_after(5, system.lookup(Dozer, 1).doze)
    await ek.testing.settle(system, after=1000)
    assert system.statistics().turns == 1
