"""What an actor does unasked: `run` and `@ek.on_idle`."""

import pytest
import trio

import einkorn as ek


@ek.actor
class Runner:
    def __init__(self, body, log):
        self.body, self.log = body, log

    def on_start(self):
        self.log.append("start")

    async def run(self):
        await self.body(self)

    def on_stop(self, exit):
        self.log.append(exit)

    async def ping(self):
        return "pong"


@ek.actor
class Idler:
    def __init__(self, log):
        self.log = log

    @ek.on_idle(10)
    def _often(self):
        self.log.append("often")

    @ek.on_idle(25)
    async def _seldom(self):
        self.log.append("seldom")

    async def ping(self):
        pass

    async def work(self, seconds):
        await trio.sleep(seconds)


async def test_run_has_no_deadline_and_is_cancelled_before_on_stop(system, autojump_clock):
    async def body(self):
        try:
            self.log.append("run")
            await trio.sleep_forever()
        finally:
            self.log.append("cancelled")

    runner = await system.spawn(Runner, body, log := [])
    await trio.sleep(100_000)
    assert await runner.ping() == "pong"
    await ek.stop(runner)
    assert log == ["start", "run", "cancelled", ek.Killed("shutdown")]


async def test_run_may_ask_its_own_actor_which_lives_on_when_it_returns(system, autojump_clock):
    async def body(self):
        self.log.append(await ek.ref(self).ping())

    runner = await system.spawn(Runner, body, log := [])
    await trio.sleep(1)
    assert await runner.ping() == "pong"
    assert log == ["start", "pong"]


@pytest.mark.parametrize("error", [ValueError, ek.Refusal])
async def test_raising_in_run_is_a_crash(system, autojump_clock, error):
    async def body(self):
        if len(self.log) == 1:
            raise error

    await system.spawn(Runner, body, log := [])
    await trio.sleep(1)
    assert log[::2] == ["start", "start"]
    assert log[1].error.type == error.__name__


async def test_an_error_in_the_cleanup_of_run_is_not_lost(system, autojump_clock, caplog):
    async def body(self):
        try:
            await trio.sleep_forever()
        finally:
            raise OSError("could not flush")

    runner = await system.spawn(Runner, body, [])
    await trio.sleep(1)
    await ek.stop(runner)
    assert "could not flush" in caplog.text


async def test_run_can_end_its_actor(system, autojump_clock):
    async def body(self):
        ek.terminate()

    assert await ek.wait(await system.spawn(Runner, body, [])) == ek.Exited(0)


async def test_each_idle_hook_repeats_at_its_own_period(system, autojump_clock):
    await system.spawn(Idler, log := [])
    await trio.sleep(41)
    assert log == ["often", "often", "seldom", "often", "often"]


@pytest.mark.parametrize("slow", [False, True])
async def test_mail_puts_off_the_idle_hook(system, autojump_clock, slow):
    idler = await system.spawn(Idler, log := [])
    for _ in range(10):
        await (idler.work(20) if slow else idler.ping())
        await trio.sleep(9)
    assert log == []
    await trio.sleep(2)
    assert log == ["often"]


async def test_idle_hooks_end_with_the_actor(system, autojump_clock):
    await ek.stop(await system.spawn(Idler, log := []))
    await trio.sleep(100)
    assert log == []


async def test_an_idle_hook_is_a_turn_and_its_crash_a_restart(system, autojump_clock):
    @ek.actor
    class Flusher:
        def __init__(self):
            log.append("init")

        @ek.on_idle(10)
        async def _flush(self):
            await trio.sleep(5)
            log.append("flush")
            raise OSError

        async def ping(self):
            log.append("ping")

    log = []
    flusher = await system.spawn(Flusher)
    await trio.sleep(11)
    await flusher.ping()
    await trio.sleep(16)
    assert log == ["init", "flush", "init", "ping", "flush", "init"]
