"""What a caller outside any turn finds at the moment when it hears of an exit."""

import pytest
import trio

import einkorn as ek


@ek.actor
class Part:
    def __init__(self, stop_takes=0):
        self.count, self.stop_takes = 0, stop_takes

    async def add(self):
        self.count += 1
        return self.count

    async def crash(self):
        raise KeyError

    async def quit(self):
        ek.terminate()

    async def on_stop(self, exit):
        await trio.sleep(self.stop_takes)


@ek.supervisor(strategy="one_for_all", max_restarts=1)
class Machine:
    left = ek.child(Part)
    right = ek.child(Part)


async def test_the_supervisor_has_already_acted(location):
    async with ek.open_system(location) as system:
        machine = await system.spawn(Machine)
        await machine.left.add()
        with pytest.raises(KeyError):
            await machine.right.crash()
        assert await machine.left.add() == 1
        assert (await ek.status(machine)).counts["running"] == 2
        with pytest.raises(KeyError):
            await machine.right.crash()
        assert (await ek.status(machine)).state == "failed"


async def test_an_actor_that_ended_itself_has_stopped(system):
    part = await system.spawn(Part)
    await part.quit()
    assert (await ek.status(part)).lifecycle == "stopped"


async def test_a_slow_hook_does_not_keep_the_caller_waiting(system, autojump_clock):
    part = await system.spawn(Part, stop_takes=3)
    with pytest.raises(KeyError):
        await part.crash()
    assert trio.current_time() == 0
