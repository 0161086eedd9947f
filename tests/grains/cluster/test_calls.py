"""Calls to the grains of other nodes."""

from dataclasses import dataclass

import pytest
import trio
from nodes import key_on, keys_on, node_id
from postgres import until

import einkorn as ek
from einkorn.testing import settle


class Short(ek.Refusal):
    def __init__(self, *, by):
        self.by = by


@dataclass
class Parcel:
    contents: tuple[int, ...]
    labels: dict[tuple[int, int], set[str]]


class Doors:
    def __init__(self):
        self.entered, self.open = [], trio.Event()


doors = Doors()


@pytest.fixture(autouse=True)
def shut_doors():
    doors.__init__()


@ek.grain
@ek.mailbox(capacity=2, overflow="reject")
class Booth:
    n: int = 0

    async def add(self, amount=1):
        self.n += amount
        return self.n

    async def echo(self, parcel: Parcel) -> Parcel:
        return parcel

    async def refuse(self):
        self.n += 100
        raise Short(by=3)

    async def crash(self):
        return 1 / 0

    async def linger(self, tag):
        doors.entered.append(tag)
        await doors.open.wait()
        self.n += 1

    async def pass_on(self, route):
        first, *rest = route
        return await (first.pass_on(rest) if rest else first.add())

    async def provoke(self, other):
        await other.crash()

    async def who(self):
        return ek.context().id, ek.context().name


CLASSES = [Booth]


async def test_every_node_reaches_every_grain_and_each_has_one_activation(three):
    for turn, system in enumerate(three, 1):
        assert [await system.lookup(Booth, key).add() for key in range(60)] == [turn] * 60
    active = [system.statistics().active_grains for system in three]
    assert sum(active) == 60 and min(active) >= 10


async def test_values_and_exceptions_keep_their_types(two):
    here, there = two
    booth, parcel = here.lookup(Booth, key_on(there, Booth)), Parcel((1, 2), {(0, 1): {"a"}})
    assert await booth.echo(parcel) == parcel
    with pytest.raises(Short) as refusal:
        await booth.refuse()
    assert refusal.value.by == 3 and await booth.add() == 1
    with pytest.raises(ek.NotSendable):
        await booth.echo(trio.Lock())


async def test_a_crash_is_known_everywhere_by_the_time_that_its_caller_hears(two):
    here, there = two
    near, far = key_on(here, Booth), key_on(there, Booth)
    for _ in range(3):
        with pytest.raises(ZeroDivisionError):
            await here.lookup(Booth, near).provoke(here.lookup(Booth, far))
    newest = (await here.tombstones.list(f"Booth/{far}"))[0]
    assert newest.sender == f"Booth/{near}"
    assert here.tombstones.classify(newest).deadly


async def test_deadlines_say_whether_the_turn_began(two):
    here, there = two
    booth = ek.options(here.lookup(Booth, key_on(there, Booth)), timeout=0.5)
    with pytest.raises(ek.OutcomeUnknown):
        await booth.linger("begun")
    with pytest.raises((ek.NotDelivered, ek.OutcomeUnknown)) as late:
        await booth.linger("queued")
    doors.open.set()
    await settle(here)
    assert doors.entered == ["begun"]
    # Only a stall of the whole process keeps the owner's word from coming in time.
    assert late.type is ek.NotDelivered or "did not answer" in str(late.value)


async def test_a_full_mailbox_refuses_and_a_cancelled_call_is_withdrawn(two, nursery):
    here, there = two
    booth = here.lookup(Booth, key := key_on(there, Booth))
    nursery.start_soon(booth.linger, "first")
    await until(lambda: doors.entered)
    async with trio.open_nursery() as queued:
        for tag in "ab":
            queued.start_soon(booth.linger, tag)
        while (await ek.status(booth)).mailbox_len < 2:
            await trio.sleep(0.01)
        with pytest.raises(ek.MailboxFull):
            await booth.add()
        queued.cancel_scope.cancel()
    while (await ek.status(there.lookup(Booth, key))).mailbox_len:
        await trio.sleep(0.01)
    doors.open.set()
    assert await booth.add(0) == 1 and doors.entered == ["first"]


@pytest.mark.parametrize("hops", ["010", "0120", "0110", "1021", "01212", "10201"])
async def test_a_cycle_within_one_chain_is_a_deadlock_at_once(three, hops):
    names = [keys_on(system, Booth) for system in three]
    keys = [next(names[int(hop)]) for hop in hops[:-1]]
    keys.append(keys[hops.index(hops[-1])])
    first, *route = [three[0].lookup(Booth, key) for key in keys]
    with pytest.raises(ek.Deadlock) as deadlock:
        await first.pass_on(route)
    assert all(f"Booth/{key}." in str(deadlock.value) for key in keys[hops.index(hops[-1]) :])
    assert await first.pass_on(route[:-1]) == 1


async def test_an_idempotency_key_holds_from_whichever_node(three):
    key = key_on(three[0], Booth)
    refs = [ek.options(system.lookup(Booth, key), idempotency_key="once") for system in three]
    assert [await ref.add(5) for ref in refs] == [5, 5, 5]
    with pytest.raises(ek.KeyReused):
        await refs[1].add(6)


async def test_try_tell_reaches_another_node(two):
    here, there = two
    booth = here.lookup(Booth, key_on(there, Booth))
    assert ek.try_tell(booth.add, 7) is ek.Sent.ACCEPTED
    await settle(here)
    assert await booth.add(0) == 7


async def test_an_alias_leads_from_one_node_to_a_grain_on_another(three):
    caller, home, owner = three
    id = next(id for id in range(999) if owner.lookup(Booth, id)._class.placement.is_here(id))
    alias = key_on(home, Booth)
    await caller.lookup(Booth, id).add(10)
    await caller.bind(alias, caller.lookup(Booth, id))
    assert [await system.lookup(Booth, alias).add() for system in three] == [11, 12, 13]
    assert await home.lookup(Booth, alias).who() == (id, alias)
    assert (await ek.status(caller.lookup(Booth, alias))).lifecycle == "running"
    with pytest.raises(ek.NameTaken):
        await owner.bind(alias, owner.lookup(Booth, id + 1))


async def test_the_systems_verbs_reach_another_node(two):
    here, there = two
    booth = here.lookup(Booth, key := key_on(there, Booth))
    await booth.add()
    assert (await here.inspect(booth)).status.lifecycle == "running"
    here.touch(booth, trio.current_time() + 10**6)
    await settle(here)
    assert await there.passivate_idle(trio.current_time() + 10**5) == 0
    await ek.stop(booth)
    assert (await ek.status(booth)).lifecycle == "stopped"
    assert [found async for found in here.keys(Booth)] == [key]
    await here.delete(booth)
    assert await booth.add() == 1


def cut_link(system, peer):
    system._node.cluster.router.links[node_id(peer)].hang_up()


async def test_a_call_whose_answer_is_lost_is_resent_and_has_one_effect(two, nursery):
    here, there = two
    booth, done = here.lookup(Booth, key_on(there, Booth)), trio.Event()

    async def call():
        await booth.linger("once")
        done.set()

    nursery.start_soon(call)
    await until(lambda: doors.entered)
    cut_link(here, there)
    await until(lambda: not here._node.cluster.router.links[node_id(there)].connection)
    doors.open.set()
    await done.wait()
    assert await booth.add(0) == 1 and doors.entered == ["once"]


@pytest.mark.parametrize("resent_to", ["the same node", "another node"])
async def test_a_first_attempt_that_comes_after_its_resend_does_nothing(nodes, two, sql, resent_to):
    here, there = two
    booth = here.lookup(Booth, key_on(there, Booth))
    late = []
    here._node.cluster.router.links[node_id(there)].connection.send = late.append
    async with trio.open_nursery() as nursery:
        nursery.start_soon(booth.add)
        await until(lambda: late)
        if resent_to == "another node":
            sql("update nodes set draining = true where name = %s", node_id(there))
            await nodes.balanced()
        cut_link(here, there)
    if resent_to == "another node":  # and then the shard comes back
        sql("update nodes set draining = (name = %s)", node_id(here))
        await nodes.balanced()
    link = here._node.cluster.router.links[node_id(there)]
    await until(lambda: link.connection)
    link.connection.send(late[0]._replace(number=10**9))
    assert await booth.add(0) == 1  # it follows on the same connection
