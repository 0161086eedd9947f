"""A cycle of asks fails at once, and nothing else is taken for one."""

import pytest
import trio

import einkorn as ek


@ek.actor
@ek.raises(ek.Deadlock)
@ek.mailbox(capacity=2)
class Node:
    async def ping(self):
        return "pong"

    async def relay(self, path, pause=0):
        await trio.sleep(pause)
        return await path[0].relay(path[1:]) if path else "end"

    async def ping_other(self, other):
        return await other.ping()

    async def fan_out(self, paths):
        async with trio.open_nursery() as nursery:
            for path in paths:
                nursery.start_soon(path[0].relay, path[1:], 1)

    async def tell_back(self, other):
        await ek.tell(other.relay, [ek.ref(self)])
        await trio.sleep(1)

    async def give_up_on(self, other):
        with trio.move_on_after(1):
            await other.relay([ek.ref(self)], 2)
        await trio.sleep(5)


async def nodes(system, count):
    return [await system.spawn(Node) for _ in range(count)]


@pytest.mark.parametrize("length", [1, 2, 3, 300])
async def test_a_chain_that_comes_back_names_its_path(system, autojump_clock, length):
    ring = await nodes(system, length)
    with trio.fail_after(0.001), pytest.raises(ek.Deadlock) as caught:
        await ring[0].relay([*ring[1:], ring[0]])
    assert str(caught.value).count(".relay") == length + 1
    assert await ring[0].relay(ring[1:]) == "end"


async def test_asking_oneself_is_a_deadlock_for_a_handler_with_no_await(system, autojump_clock):
    node = await system.spawn(Node)
    with pytest.raises(ek.Deadlock):
        await node.ping_other(node)


@pytest.mark.parametrize("length", [2, 5])
@pytest.mark.parametrize("full", [False, True])
async def test_a_cycle_of_independent_callers_costs_one_ask(system, autojump_clock, length, full):
    async def call(node, other):
        try:
            outcomes.append(await node.relay([other], 1))
        except ek.Deadlock:
            outcomes.append("deadlock")

    ring, outcomes = await nodes(system, length), []
    async with trio.open_nursery() as nursery:
        for index, node in enumerate(ring):
            nursery.start_soon(call, node, ring[index - 1])
        await trio.sleep(0.5)
        for node in ring * 2 * full:
            ek.try_tell(node.ping)
    assert sorted(outcomes) == ["deadlock"] + ["end"] * (length - 1)


async def test_a_cycle_through_a_handlers_own_task_is_found(system, autojump_clock):
    a, b, c = await nodes(system, 3)
    with pytest.RaisesGroup(ek.Deadlock):
        await a.fan_out([[b], [c, a]])


async def test_a_cycle_through_on_start_is_found(system, autojump_clock):
    @ek.actor
    class Child:
        def __init__(self, parent):
            self.parent = parent

        async def on_start(self):
            await self.parent.ping()

    @ek.actor
    class Parent(Node):
        async def hire(self):
            await ek.spawn(Child, ek.ref(self))

    with pytest.raises(ek.Deadlock, match="on_start"):
        await (await system.spawn(Parent)).hire()


async def test_a_diamond_is_no_cycle(system, autojump_clock):
    a, b, c, d = await nodes(system, 4)
    await a.fan_out([[b, d], [c, d], [d], [b, c]])


@pytest.mark.parametrize("method", ["tell_back", "give_up_on"])
async def test_an_actor_that_is_not_waiting_may_be_asked(system, autojump_clock, caplog, method):
    a, b = await nodes(system, 2)
    await getattr(a, method)(b)
    await trio.sleep(10)
    assert system.statistics().turns == 3
    assert not caplog.records


async def test_an_ask_that_was_answered_is_waited_for_no_more(system, autojump_clock):
    a, b = await nodes(system, 2)
    for _ in range(10):
        assert [await a.relay([b]), await b.relay([a])] == ["end", "end"]


async def test_a_task_that_the_turn_does_not_wait_for_may_ask_its_actor(system, autojump_clock):
    @ek.actor
    class Server(Node):
        async def run(self):
            async with trio.open_nursery() as self.nursery:
                await trio.sleep_forever()

        async def begin(self):
            self.nursery.start_soon(self._report)
            await trio.sleep(1)

        async def _report(self):
            try:
                log.append(await ek.ref(self).ping())
            except ek.Deadlock:
                log.append("false alarm")

    log = []
    server = await system.spawn(Server)
    await trio.sleep(1)
    await server.begin()
    await trio.sleep(1)
    assert log == ["pong"]
