import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


@ek.managed
class Box:
    def __init__(self, log, name, content=None):
        self.note, self.name, self.content = log.append, name, content

    def on_close(self):
        self.note(f"close {self.name}")


@ek.actor
class Helper:
    def __init__(self, log, name="helper"):
        self.log, self.name = log, name
        self.me = ek.ref(self)

    async def hold(self, other):
        self.other = other

    async def work(self, number: int):
        await trio.sleep(1)
        self.log.append(number)

    async def use(self, other):
        await other.work(0)

    def on_stop(self, exit):
        self.log.append(f"stop {self.name}")


@ek.actor
class Boss:
    def __init__(self, log):
        self.log = log

    async def do(self, script: str, *args):
        return await globals()[script](self, *args)

    async def keep(self, thing):
        self.kept = {"deep": [thing]}

    async def drop(self):
        self.kept = None

    async def crash(self):
        raise KeyError


@pytest.fixture
async def stage(system, autojump_clock):
    """A supervised actor to act from, and what has happened once all has settled."""
    log = []

    async def happened():
        await settle(system)
        return log

    return await system.spawn(Boss, log), happened


async def hire(boss):
    return await ek.spawn(Helper, boss.log)


async def hire_and_forget(boss):
    helper = await hire(boss)
    for number in range(3):
        await ek.tell(helper.work, number)
    await trio.sleep(10)
    boss.log.append("turn ends")
    await ek.tell(helper.work, 3)


async def test_it_finishes_its_mail_and_stops_though_it_holds_its_own_ref(stage, autojump_clock):
    boss, happened = stage
    await boss.do("hire_and_forget")
    assert await happened() == [0, 1, 2, "turn ends", 3, "stop helper"]


async def hire_and_keep(boss):
    await boss.keep(await hire(boss))


@pytest.mark.parametrize("how", ["drop", "crash", "stop"])
async def test_an_attribute_holds_it_until_that_goes(stage, how, autojump_clock):
    boss, happened = stage
    await boss.do("hire_and_keep")
    await trio.sleep(3600)
    assert await happened() == []
    await (ek.stop(boss) if how == "stop" else ek.tell(getattr(boss, how)))
    assert await happened() == ["stop helper"]


async def hire_a_cycle(boss):
    first, second = [await ek.spawn(Helper, boss.log, name) for name in "ab"]
    await first.hold(second)
    await second.hold(first)
    await boss.keep(first)


async def test_a_cycle_goes_as_a_whole(stage, autojump_clock):
    boss, happened = stage
    await boss.do("hire_a_cycle")
    assert await happened() == []
    await boss.drop()
    assert sorted(await happened()) == ["stop a", "stop b"]


async def hand_over(boss, other, how):
    helper = await hire(boss)
    await (ek.tell(other.keep, helper) if how == "tell" else other.keep(helper))


@pytest.mark.parametrize("how", ["tell", "ask"])
async def test_a_message_carries_it_to_a_new_holder(system, stage, how, autojump_clock):
    boss, happened = stage
    other = await system.spawn(Boss, [])
    await ek.tell(other.do, "pause")
    await boss.do("hand_over", other, how)
    assert await happened() == []
    await other.drop()
    assert await happened() == ["stop helper"]


async def pause(boss):
    await trio.sleep(5)


async def hire_through(boss, other):
    helper = await other.do("hire")
    await trio.sleep(10)
    await helper.work(1)


async def test_a_result_is_held_by_the_turn_that_asked(system, stage, autojump_clock):
    boss, happened = stage
    await (await system.spawn(Boss, [])).do("hire_through", boss)
    assert await happened() == [1, "stop helper"]


async def send_and_withdraw(boss, other):
    with trio.move_on_after(1):
        await other.keep(await hire(boss))


async def test_a_message_that_never_runs_lets_go(system, stage, autojump_clock):
    boss, happened = stage
    other = await system.spawn(Boss, [])
    await ek.tell(other.do, "pause")
    await boss.do("send_and_withdraw", other)
    assert await happened() == ["stop helper"]


async def test_a_ref_that_reaches_outside_code_keeps_it_until_stop(stage, autojump_clock):
    boss, happened = stage
    helper = await boss.do("hire")
    assert await happened() == []
    await ek.stop(helper)
    assert await happened() == ["stop helper"]


LOG = []


@ek.grain
class Office:
    staff: list[Helper] = []

    async def employ(self):
        self.staff.append(await ek.spawn(Helper, LOG))

    async def delegate(self):
        await ek.tell((await ek.spawn(Helper, LOG)).work, 7)

    async def borrow(self, boss):
        await boss.do("hire")
        raise KeyError


async def test_a_stored_ref_keeps_it_and_a_grains_tell_still_arrives(system, autojump_clock):
    LOG.clear()
    await system.lookup(Office, 1).employ()
    await system.lookup(Office, 1).delegate()
    await settle(system)
    assert LOG == [7, "stop helper"]


async def test_an_ephemeral_field_holds_it_until_the_grain_leaves(system, autojump_clock):
    @ek.grain
    class Desk:
        helper: Helper | None = ek.ephemeral()

        def reconstruct(self):
            self.helper = None

        async def hire(self):
            self.helper = await ek.spawn(Helper, log)

    log = []
    await system.lookup(Desk, 1).hire()
    await trio.sleep(299)
    assert log == []
    await trio.sleep(2)
    assert log == ["stop helper"]


async def test_a_tombstones_recording_keeps_nothing_alive(system, stage, autojump_clock):
    boss, happened = stage
    with pytest.raises(KeyError):
        await system.lookup(Office, 1).borrow(boss)
    assert await happened() == ["stop helper"]


async def test_run_holds_what_it_made_until_it_returns(system, autojump_clock):
    @ek.actor
    class Runner(Boss):
        async def run(self):
            helper = await hire(self)
            await trio.sleep(100)
            await helper.work(1)

    await system.spawn(Runner, log := [])
    await trio.sleep(200)
    assert log == [1, "stop helper"]


async def box_up(boss):
    Box(boss.log, "scratch")
    await boss.keep(Box(boss.log, "kept", await hire(boss)))
    boss.log.append("turn ends")


async def test_managed_objects_and_actors_share_the_heap(system, stage, autojump_clock):
    boss, happened = stage
    await boss.do("box_up")
    assert await happened() == ["turn ends", "close scratch"]
    await boss.drop()
    assert (await happened())[2:] == ["close kept", "stop helper"]
    assert not system.heap.errors


async def test_a_program_that_uses_none_of_this_has_no_heap(system, stage, autojump_clock):
    boss, _ = stage
    await boss.keep(boss)
    assert system._runtime.hooks is None
