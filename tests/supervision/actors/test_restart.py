"""A crash ends an incarnation; the ref and the mail go on to the next."""

import itertools

import pytest
import trio

import einkorn as ek


@ek.actor
class Counter:
    def __init__(self, log, broken=()):
        self.log, self.count = log, 0
        log.append("init")
        if broken:
            raise OSError("cannot start")

    async def on_stop(self, exit):
        await trio.lowlevel.checkpoint()
        self.log.append(exit)

    async def add(self):
        self.count += 1
        return self.count

    async def crash(self):
        self.log.append("crash")
        raise ValueError("boom")

    async def quit(self, code):
        ek.terminate(code)


async def crash(ref):
    with pytest.raises(ValueError, match="boom"):
        await ref.crash()


async def test_the_same_ref_reaches_a_fresh_incarnation(system, autojump_clock):
    counter = await system.spawn(Counter, log := [])
    await counter.add()
    await crash(counter)
    assert await counter.add() == 1
    exit = log[2]
    assert log == ["init", "crash", exit, "init"]
    assert (type(exit), exit.reason) == (ek.Faulted, ek.StopReason.abnormal)
    assert (exit.error.type, exit.error.text) == ("ValueError", "boom")
    assert "in crash" in exit.error.traceback


async def test_the_failing_message_is_dropped_and_the_rest_kept(system, autojump_clock):
    counter = await system.spawn(Counter, log := [])
    for method in (counter.add, counter.crash, counter.add, counter.add):
        ek.try_tell(method)
    assert await counter.add() == 3
    assert log.count("crash") == 1


async def test_a_code_other_than_zero_is_abnormal_and_restarts(system, autojump_clock):
    counter = await system.spawn(Counter, log := [])
    assert await counter.quit(3) is None
    assert await counter.add() == 1
    assert log == ["init", ek.Exited(3), "init"]
    assert log[1].reason == "abnormal"


async def test_wait_does_not_return_at_a_restart(system, autojump_clock):
    counter = await system.spawn(Counter, [])
    ek.try_tell(counter.crash)
    with pytest.raises(trio.TooSlowError), trio.fail_after(100):
        await ek.wait(counter)


async def test_repeated_restarts_back_off(system, autojump_clock):
    @ek.actor
    class Looper:
        async def run(self):
            starts.append(trio.current_time())
            assert len(starts) > 1000, "crash, until it is plain that nothing slows the loop"

    starts = []
    await system.spawn(Looper)
    await trio.sleep(300)
    gaps = [round(b - a, 6) for a, b in itertools.pairwise(starts)]
    assert 10 < len(gaps) < 50
    assert gaps == sorted(gaps)


async def test_good_mail_gets_through_between_bad(system, autojump_clock):
    counter = await system.spawn(Counter, [])
    for _ in range(50):
        await crash(counter)
        assert await counter.add() == 1


async def test_a_restart_that_fails_is_tried_again_while_the_mail_waits(system, autojump_clock):
    counter = await system.spawn(Counter, [], broken := [])
    broken.append(True)
    await crash(counter)
    await ek.tell(counter.add)
    with pytest.raises(ek.NotDelivered):
        await counter.add()
    broken.clear()
    assert await counter.add() == 2


async def test_an_exit_that_could_not_be_injected_in_time_says_so(system, autojump_clock):
    counter = await system.spawn(Counter, [], broken := [])
    broken.append(True)
    await crash(counter)
    await trio.sleep(20)
    with pytest.raises(ek.NotDelivered, match="no exit was injected"):
        await ek.fail(ek.options(counter, timeout=0.001))


async def test_stop_during_a_back_off_ends_the_actor_for_good(system, autojump_clock):
    counter = await system.spawn(Counter, log := [], broken := [])
    broken.append(True)
    await crash(counter)
    await trio.sleep(20)
    await ek.stop(counter)
    log.clear()
    await trio.sleep(100)
    assert log == []
    assert await ek.wait(counter) == ek.Killed("shutdown")


async def test_a_crash_in_on_stop_is_logged_and_hinders_nothing(system, autojump_clock, caplog):
    @ek.actor
    class Clumsy(Counter):
        def on_stop(self, exit):
            raise OSError("dropped it")

    clumsy = await system.spawn(Clumsy, [])
    await crash(clumsy)
    assert await clumsy.add() == 1
    await ek.stop(clumsy)
    assert await ek.wait(clumsy) == ek.Killed("shutdown")
    assert "dropped it" in caplog.text
