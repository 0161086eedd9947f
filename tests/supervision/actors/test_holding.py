"""The less direct ways in which an unowned actor is held, and is not."""

import gc
import weakref
from contextlib import suppress

import pytest
import trio

import einkorn as ek
from einkorn.supervision.actors._actor import Actor
from einkorn.testing import settle

LOG = []


@ek.managed
class Crate:
    def __init__(self, content):
        self.content = content


@ek.grain
class Ledger:
    lines: list[int] = []
    clerk: object = ek.ephemeral()

    def reconstruct(self):
        self.clerk = None

    async def do(self, script: str):
        return await globals()[script](self)


class Redirect(ek.Refusal):
    pass


@ek.actor
class Clerk:
    deputy: object = ek.expose(None)

    def __init__(self, name="clerk", friend=None):
        self.name, self.friend = name, friend

    async def do(self, script: str, *args):
        return await globals()[script](self, *args)

    async def note(self, what):
        LOG.append(what)

    async def ignore(self, what):
        pass

    def on_stop(self, exit):
        if exit.reason == "shutdown":
            LOG.append(f"stop {self.name}")


@pytest.fixture
async def boss(system, autojump_clock):
    LOG.clear()
    return await system.spawn(Clerk, "boss")


async def happened(system):
    await settle(system)
    return LOG


async def hire(me):
    me.friend = me.deputy = await ek.spawn(Clerk)


async def drop(me):
    me.friend = me.deputy = None


async def crash(me):
    raise KeyError


async def greet_friend(me):
    await me.friend.note("hello")


async def keep_a_handle(me, kind):
    helper = await ek.spawn(Clerk, "a")
    await helper.do("befriend_self")
    if kind == "grain":
        me.handle = ek.lookup(Ledger, 1)
    elif kind == "reminder":
        me.handle = await ek.tell_after(10**6, ek.lookup(Ledger, 1).do, "drop")
    else:
        me.handle = ek.context() if kind == "context" else ek.context().children


async def befriend_self(me):
    me.friend = ek.ref(me)


@pytest.mark.parametrize("kind", ["grain", "reminder", "context", "children"])
async def test_a_handle_into_the_runtime_holds_nothing_else(system, boss, kind, autojump_clock):
    await boss.do("keep_a_handle", kind)
    assert await happened(system) == ["stop a"]


async def hire_a_pair(me):
    me.friend = await ek.spawn(Clerk, "a", await ek.spawn(Clerk, "b"))


async def crash_friend(me):
    await ek.tell(me.friend.do, "crash")
    await me.friend.do("greet_friend")


async def test_what_it_was_started_with_is_still_there_at_a_restart(system, boss, autojump_clock):
    await boss.do("hire_a_pair")
    await boss.do("crash_friend")
    assert await happened(system) == ["hello"]
    await boss.do("tell_friend", "drop")
    assert await happened(system) == ["hello", "stop b"]


async def greet_friend_later(me):
    await trio.sleep(5)
    await greet_friend(me)


async def test_its_last_message_holds_what_it_holds(system, boss, autojump_clock):
    await boss.do("hire_a_pair")
    await boss.do("tell_friend", "greet_friend_later")
    await boss.do("drop")
    await trio.sleep(10)
    assert LOG[0] == "hello"
    assert sorted(LOG[1:]) == ["stop a", "stop b"]


async def tell_friend(me, script):
    await ek.tell(me.friend.do, script)


async def hire_a_clerk(me):
    me.clerk = await ek.spawn(Clerk)


async def last_word(me):
    clerk, me.clerk = me.clerk, None
    me.lines.append(1)
    await ek.tell(clerk.note, "farewell")


async def test_a_grains_last_tell_arrives_though_the_turn_dropped_the_ref(location):
    LOG.clear()
    async with ek.open_system(location) as system:
        await system.lookup(Ledger, 1).do("hire_a_clerk")
        await system.lookup(Ledger, 1).do("last_word")
    assert LOG == ["farewell", "stop clerk"]


async def redirect(me):
    raise Redirect(await ek.spawn(Clerk))


async def follow_redirect(me, other):
    try:
        await other.do("redirect")
    except Redirect as refusal:
        await trio.sleep(1)
        await refusal.args[0].note("hello")


async def test_a_refusal_carries_it_as_a_result_does(system, boss, autojump_clock):
    await boss.do("follow_redirect", await system.spawn(Clerk))
    assert await happened(system) == ["hello", "stop clerk"]


async def test_a_ref_that_is_read_through_a_view_is_received(system, boss, autojump_clock):
    await boss.do("hire")
    deputy = ek.view(boss).deputy
    await boss.do("drop")
    assert await happened(system) == []
    await deputy.note("hello")


async def remind_with_a_ref(me):
    return await ek.tell_after(5, me.ignore, await ek.spawn(Clerk))


@pytest.mark.parametrize("end", ["fires", "cancelled"])
async def test_a_reminder_holds_its_arguments_until_it_is_over(system, boss, end, autojump_clock):
    reminder = await boss.do("remind_with_a_ref")
    await trio.sleep(4)
    assert LOG == []
    await (trio.sleep(2) if end == "fires" else ek.cancel(reminder))
    assert await happened(system) == ["stop clerk"]


async def announce(me):
    await ek.publish("staff", await ek.spawn(Clerk))


async def test_a_ref_on_the_bus_reaches_its_subscriber_alive(system, boss, autojump_clock):
    async with system.subscribe("staff") as events:
        await boss.do("announce")
        assert await happened(system) == []
        await (await anext(aiter(events))).note("hello")


async def keep_only_the_list(me):
    me.friend = Crate([await ek.spawn(Clerk, "a")]).content


async def add_to_the_list(me):
    me.friend.append(await ek.spawn(Clerk, "b"))
    me.friend.append(Crate(None))


async def test_a_tracked_list_outlives_the_object_that_it_came_from(system, boss, autojump_clock):
    await boss.do("keep_only_the_list")
    await boss.do("add_to_the_list")
    assert await happened(system) == []
    await boss.do("drop")
    assert sorted(await happened(system)) == ["stop a", "stop b"]


async def unpack(me, value):
    content = Crate(value).content
    await ek.tell(me.note, content)
    return content


@pytest.mark.parametrize("value", [[1, [2]], {"a": {3}}, {(1, 2): []}, {1, 2}])
async def test_a_tracked_container_is_sent_as_a_plain_one(system, boss, value, autojump_clock):
    result = await boss.do("unpack", value)
    [told] = await happened(system)
    assert result == told == value
    assert type(result) is type(told) is type(value)


async def give_away_the_list(me):
    return Crate([await ek.spawn(Clerk)]).content


async def test_a_ref_in_a_tracked_container_is_received(system, boss, autojump_clock):
    [clerk] = await boss.do("give_away_the_list")
    assert await happened(system) == []
    await clerk.note("hello")


async def hire_a_chain(me, length):
    for _ in range(length):
        me.friend = await ek.spawn(Clerk, "link", me.friend)


async def test_a_long_chain_goes_at_once(system, boss, autojump_clock):
    await boss.do("hire_a_chain", 3000)
    assert await happened(system) == []
    await boss.do("drop")
    assert len(await happened(system)) == 3000


@pytest.mark.parametrize("how", ["crash", "delete", "idle", "shutdown"])
async def test_what_reconstruct_made_is_closed_when_the_grain_lets_go(how, autojump_clock):
    made, closed = [], []

    @ek.managed
    class Handle:
        def __init__(self):
            made.append(1)

        def on_close(self):
            closed.append(1)

    @ek.grain
    class Desk:
        handle: object = ek.ephemeral()

        def reconstruct(self):
            self.handle = Handle()

        async def use(self, how: str):
            if how == "crash":
                raise ek.Refusal
            if how == "delete":
                ek.delete_self()

    async with ek.open_system(":memory:") as system:
        with suppress(ek.Refusal):
            await system.lookup(Desk, 1).use(how)
        if how != "shutdown":
            await trio.sleep(301 if how == "idle" else 1)
            assert len(closed) == 1
    assert made == closed


async def hire_and_crash(me):
    await hire_a_clerk(me)
    raise KeyError


async def test_a_rollback_lets_go_of_what_was_in_an_ephemeral_field(system, boss, autojump_clock):
    with pytest.raises(KeyError):
        await system.lookup(Ledger, 1).do("hire_and_crash")
    assert await happened(system) == ["stop clerk"]


@ek.actor
class Failing:
    async def run(self):
        raise ConnectionError

    async def ignore(self, what):
        pass


async def leave_mail_for_the_failing(me, found):
    """The mail is all that holds them, and it waits out a back-off."""
    first, second = await ek.spawn(Failing), await ek.spawn(Failing)
    await trio.sleep(1)
    await ek.tell(first.ignore, second)
    found.append(first)


async def test_stopping_one_that_only_its_waiting_mail_holds(system, boss):
    await boss.do("leave_mail_for_the_failing", ek.move(found := []))
    await ek.stop(found[0])
    assert await ek.wait(found[0]) == ek.Killed(ek.StopReason.shutdown)


async def test_a_shutdown_ends_one_that_only_the_mail_of_another_holds(autojump_clock):
    async with ek.open_system(":memory:") as system:
        boss = await system.spawn(Clerk, "boss")
        await boss.do("leave_mail_for_the_failing", ek.move(found := []))
    assert (await ek.status(found[0])).task_state == "completed"


async def test_a_run_keeps_nothing_of_those_that_have_ended(system, autojump_clock):
    @ek.actor
    class Acceptor:
        async def run(self):
            for _ in range(500):
                clerk = await ek.spawn(Clerk)
                cells.add(clerk._existing_cell())
                await ek.stop(clerk)
            await trio.sleep_forever()

    cells = weakref.WeakSet()
    await system.spawn(Acceptor)
    await trio.sleep(1)
    gc.collect()
    assert len(cells) < 100


async def set_reminders(me):
    await ek.spawn(Clerk)
    for number in range(100):
        await ek.tell_after(5, me.ignore, [number])


async def test_reminders_that_hold_no_actor_cost_no_look_each(system, boss, monkeypatch):
    looks, holdings = [], Actor.holdings
    monkeypatch.setattr(Actor, "holdings", lambda actor: looks.append(1) or holdings(actor))
    await boss.do("set_reminders")
    assert len(looks) < 10
