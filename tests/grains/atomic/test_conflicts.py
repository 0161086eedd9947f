"""Transactions that want the same grains wait or run again, and their callers see none of it."""

import gc
import random
import weakref

import pytest
import trio
from boxes import Box, Porter, box, counts, crashes, script
from flaky_store import FlakyStore

import einkorn as ek
from einkorn.testing import settle


class Crossing:
    """Each of two transactions takes its own grain, and once `go` is set calls the other's."""

    def __init__(self):
        self.go = trio.Event()
        self.runs = []
        self.cancelled = []
        self.number = script(self._run)

    async def _run(self, grain, other, items=None):
        turn = ek.context()
        self.runs.append((turn.name, turn.message_id, turn.attempt, items and list(items)))
        grain.n += 1
        if items is not None:
            items.append("changed")
        await ek.tell(box("told").note, turn.name)
        try:
            await self.go.wait()
            return await box(other).add(10)
        except BaseException as error:
            self.cancelled.append((turn.name, isinstance(error, Exception)))
            raise


async def test_the_younger_of_two_runs_again_as_it_was_sent(system, start):
    crossing = Crossing()
    older = await start(system.lookup(Box, "a").atomically, crossing.number, "b")
    younger = await start(system.lookup(Box, "b").atomically, crossing.number, "a", ["sent"])
    crossing.go.set()
    assert [await older.result(), await younger.result()] == [10, 11]
    _, first, second = crossing.runs
    assert first == second == ("b", first[1], 1, ["sent"])
    assert crossing.cancelled == [("b", False)]
    await settle(system)
    assert await counts(system, "ab") == [11, 11]
    assert sorted(await system.lookup(Box, "told").read_notes()) == ["a", "b"]
    assert await crashes(system) == []


@pytest.mark.parametrize("key", [None, "k"])
async def test_a_told_one_runs_again_with_no_attempt_used_and_before_the_next_tell(
    system, store, start, key
):
    crossing = Crossing()
    older = await start(system.lookup(Box, "a").atomically, crossing.number, "b")
    b = system.lookup(Box, "b")
    await trio.sleep(0.005)
    await ek.tell(ek.options(b, idempotency_key=key).atomically, crossing.number, "a", ["sent"])
    await ek.tell(b.add, 100)
    while len(crossing.runs) < 2:
        await trio.sleep(0.001)
    crossing.go.set()
    assert await older.result() == 10
    await settle(system)
    _, first, second = crossing.runs
    assert first == second == ("b", first[1], 1, ["sent"])
    assert await counts(system, "ab") == [11, 111]
    assert await crashes(system) == []


async def test_a_keyed_one_runs_again_and_stores_one_reply(system, start):
    crossing, b = Crossing(), ek.options(system.lookup(Box, "b"), idempotency_key="k")
    await start(system.lookup(Box, "a").atomically, crossing.number, "b")
    younger = await start(b.atomically, crossing.number, "a")
    crossing.go.set()
    assert await younger.result() == await b.atomically(crossing.number, "a") == 11
    assert len(crossing.runs) == 3


async def test_one_whose_caller_has_left_does_not_run_again(system, start):
    crossing = Crossing()
    older = await start(system.lookup(Box, "a").atomically, crossing.number, "b")
    (await start(system.lookup(Box, "b").atomically, crossing.number, "a")).scope.cancel()
    await trio.testing.wait_all_tasks_blocked()
    crossing.go.set()
    await older.result()
    await settle(system)
    assert await counts(system, "ab") == [1, 10]


async def hold(self, key, release):
    await box(key).add()
    await release.wait()


async def test_a_joined_grain_serves_nobody_else_until_the_transaction_ends(system, start):
    release = trio.Event()

    async def root(self):
        await hold(self, "b", release)
        raise ek.Refusal

    holder = await start(system.lookup(Box, "a").atomically, script(root))
    reader = await start(system.lookup(Box, "b").read)
    younger = await start(system.lookup(Box, "c").look_at, "b")
    assert not (reader.done or younger.done or holder.done)
    release.set()
    assert [await reader.result(), await younger.result()] == [0, 0]


async def test_an_older_one_does_not_wait_for_a_younger_that_is_stuck(
    autojump_clock, virtual, begin
):
    go, release = trio.Event(), trio.Event()

    async def later(self):
        await go.wait()
        return await box("x").add(10)

    older = await begin(virtual.lookup(Box, "a").atomically, script(later))
    younger = await begin(
        virtual.lookup(Box, "b").atomically, script(lambda s: hold(s, "x", release))
    )
    began = trio.current_time()
    go.set()
    assert (await older.result(), trio.current_time()) == (10, began)
    release.set()
    await younger.result()
    assert await counts(virtual, "x") == [11]


async def test_those_that_wait_for_a_grain_get_it_oldest_first(autojump_clock, virtual, begin):
    release, gates = trio.Event(), {key: trio.Event() for key in "abc"}

    async def later(self):
        await gates[ek.context().name].wait()
        await box("x").note(ek.context().name)

    await begin(virtual.lookup(Box, "h").atomically, script(lambda s: hold(s, "x", release)))
    calls = [await begin(virtual.lookup(Box, key).atomically, script(later)) for key in "abc"]
    for key in "cab":
        await begin(_set, gates[key])
    release.set()
    for call in calls:
        await call.result()
    assert await virtual.lookup(Box, "x").read_notes() == ["a", "b", "c"]


async def test_waiting_for_another_does_not_count_towards_the_timeout(
    autojump_clock, virtual, begin
):
    async def slow(self, seconds):
        await box("x").add()
        await trio.sleep(seconds)

    for held_for in (8, 21):
        await begin(virtual.lookup(Box, "a").patiently, script(slow), held_for)
        await virtual.lookup(Box, "b").atomically(script(slow), 5)
    assert (await counts(virtual, "x"), await crashes(virtual)) == ([4], [])


async def test_one_that_has_outlasted_its_timeout_by_waiting_is_not_kept_in_memory(
    autojump_clock, virtual, begin
):
    async def slow(self, seconds):
        await box("x").add()
        await trio.sleep(seconds)
        return {"a set can have a weak reference"}

    await begin(virtual.lookup(Box, "a").patiently, script(slow), 8)
    result = weakref.ref(await virtual.lookup(Box, "b").atomically(script(slow), 5))
    await trio.sleep(1)
    gc.collect()
    assert result() is None


async def test_transactions_do_not_starve_a_grain_s_own_mail(autojump_clock, virtual, nursery):
    async def slow(self):
        await box("x").add()
        await trio.sleep(1)

    async def keep_busy(key):
        while True:
            await virtual.lookup(Box, key).atomically(number)

    number = script(slow)
    for key in "abc":
        nursery.start_soon(keep_busy, key)
    await trio.sleep(2.5)
    began = trio.current_time()
    await virtual.lookup(Box, "x").read()
    await virtual.lookup(Box, "x").give("y")
    assert trio.current_time() - began < 7
    nursery.cancel_scope.cancel()


@pytest.mark.parametrize("accounts", [2, 10])
async def test_crowds_that_transfer_both_ways_all_finish_and_every_audit_adds_up(system, accounts):
    async def pause(rng):
        for _ in range(rng.randrange(3)):
            await trio.lowlevel.checkpoint()

    async def transfer(self, to, seed):
        self.n -= 1
        await pause(rng := random.Random(seed))
        await box(to).add()
        await pause(rng)
        if seed % 7 == 0:
            raise ek.Refusal

    async def audit(self):
        return sum([await box(key).read() for key in range(accounts)])

    async def caller(seed):
        rng = random.Random(seed)
        for _ in range(4):
            source, to = rng.sample(range(accounts), 2)
            ref, kind = system.lookup(Box, source), rng.randrange(1000)
            if kind % 5 == 1:
                assert await system.lookup(Box, f"auditor {seed}").atomically(audits) == 0
                continue
            try:
                await (ref.give(to) if kind % 2 else ref.atomically(transfers, to, kind))
            except ek.Refusal:
                continue
            expected[source] -= 1
            expected[to] += 1

    transfers, audits, expected = script(transfer), script(audit), [0] * accounts
    async with trio.open_nursery() as nursery:
        for seed in range(32):
            nursery.start_soon(caller, seed)
    assert (await counts(system, range(accounts)), await crashes(system)) == (expected, [])


async def test_sibling_calls_to_one_grain_queue(system):
    async def slow(self, what):
        self.notes.append(what)
        await trio.lowlevel.checkpoint()
        self.notes.append(what)

    async def root(self):
        async with trio.open_nursery() as nursery:
            for what in range(3):
                nursery.start_soon(box("b").play, script(slow), what)

    await system.lookup(Box, "a").atomically(script(root))
    notes = await system.lookup(Box, "b").read_notes()
    assert (notes[::2], sorted(notes)) == (notes[1::2], [0, 0, 1, 1, 2, 2])


# Cycles.


@pytest.mark.parametrize("asked", ["a", "b"])
@pytest.mark.parametrize("closer", ["the transaction", "the ordinary turn"])
@pytest.mark.parametrize("by", ["ask", "tell"])
@pytest.mark.parametrize("method", ["add", "give"])
async def test_in_a_cycle_with_an_ordinary_turn_the_transaction_gives_way(
    autojump_clock, virtual, begin, closer, asked, by, method
):
    gates, runs = {"the transaction": trio.Event(), "the ordinary turn": trio.Event()}, []

    async def root(self):
        runs.append("root")
        await box("b").add()
        await gates["the transaction"].wait()
        await box("x").add()

    async def ordinary(self):
        runs.append("ordinary")
        await gates["the ordinary turn"].wait()
        await (box(asked).add(10) if method == "add" else box(asked).give("y", -10))

    a, began = virtual.lookup(Box, "a"), trio.current_time()
    await (
        begin(a.atomically, script(root))
        if by == "ask"
        else begin(ek.tell, a.atomically, script(root))
    )
    turn = await begin(virtual.lookup(Box, "x").play, script(ordinary))
    for name in sorted(gates, key=lambda name: name == closer):
        await begin(_set, gates[name])
    await turn.result()
    assert await counts(virtual, "abx") == [10 * (asked == "a"), 1 + 10 * (asked == "b"), 1]
    assert (runs, trio.current_time()) == (["root", "ordinary", "root"], began)


async def _set(event):
    event.set()


async def test_it_gives_way_to_a_transaction_that_an_ordinary_turn_waits_for(
    autojump_clock, virtual, begin
):
    go, runs = trio.Event(), []

    async def root(self):
        runs.append("older")
        await box("b").add()
        await go.wait()
        await box("x").add()

    async def younger(self):
        runs.append("younger")
        await box("b").add(10)
        await trio.sleep(1)

    older = await begin(virtual.lookup(Box, "a").atomically, script(root))
    await begin(
        virtual.lookup(Box, "x").play, script(lambda _: box("c").atomically(script(younger)))
    )
    go.set()
    await older.result()
    assert (runs, await counts(virtual, "bx")) == (["older", "younger", "older"], [11, 1])


async def test_it_gives_way_when_taking_a_grain_closes_the_cycle(autojump_clock, virtual, begin):
    release, go = trio.Event(), trio.Event()

    async def root(self):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(box("b").add)
            nursery.start_soon(box("x").add)

    async def ordinary(self):
        await go.wait()
        await box("b").add(10)

    began = trio.current_time()
    await begin(virtual.lookup(Box, "b").play, script(lambda _: release.wait()))
    await begin(virtual.lookup(Box, "x").play, script(ordinary))
    call = await begin(virtual.lookup(Box, "a").atomically, script(root))
    await begin(_set, go)
    release.set()
    await call.result()
    assert (await counts(virtual, "bx"), trio.current_time()) == ([11, 1], began)


async def test_an_ordinary_turn_that_only_waits_causes_no_rerun(autojump_clock, virtual, begin):
    runs = []

    async def root(self):
        runs.append(await box("b").add())
        await box("x").add()

    await begin(virtual.lookup(Box, "x").play, script(lambda _: trio.sleep(5)))
    await begin(virtual.lookup(Box, "a").atomically, script(root))
    assert await virtual.lookup(Box, "y").play(script(lambda _: box("b").read())) == 1
    assert runs == [1]


@pytest.mark.parametrize("ancestor", ["a", "b", "c"])
async def test_a_call_back_to_an_ancestor_is_a_deadlock(system, ancestor):
    async def last(self):
        with pytest.raises(ek.Deadlock, match=f"Box/c.play -> Box/{ancestor}.add"):
            await box(ancestor).add()
        self.n += 1

    middle = script(lambda _: box("c").play(script(last)))
    await system.lookup(Box, "a").atomically(script(lambda _: box("b").play(middle)))
    assert await counts(system, "abc") == [0, 0, 1]


@pytest.mark.parametrize("key", ["a", "b"])
@pytest.mark.parametrize("method", ["read", "atomically"])
async def test_a_call_to_a_joined_grain_by_way_of_an_actor_is_a_deadlock(system, key, method):
    async def call_back(self):
        return await (box(key).read() if method == "read" else box("c").look_at(key))

    async def root(self, porter):
        await box("b").add()
        await porter.play(script(call_back))

    with pytest.raises(ek.Deadlock):
        await system.lookup(Box, "a").atomically(script(root), await system.spawn(Porter))
    assert await counts(system, "b") == [0]


# The order of asks and tells.


@pytest.mark.parametrize("told", ["add", "give", "call back"])
async def test_a_joined_call_follows_its_sender_s_earlier_tells(system, told):
    async def tell(self):
        for _ in range(3):
            if told == "call back":
                await ek.tell(box("b").play, script(call_back))
            else:
                await (ek.tell(box("b").add) if told == "add" else ek.tell(box("b").give, "a", -1))

    async def call_back(self):
        self.n += 1
        await box("a").read()

    a = system.lookup(Box, "a")
    await a.play(script(tell))
    assert await a.look_at("b") == 3
    assert await crashes(system) == []


@pytest.mark.parametrize("ring", ["ab", "abc"])
async def test_told_transactions_that_each_follow_the_next_one_all_run(system, ring):
    async def tell_all(self):
        for key, told in zip(ring, ring[1:] + ring[0], strict=True):
            await box(key).play(script(tell_next), told)

    async def tell_next(self, told):
        await ek.tell(box(told).give, ring[(ring.index(told) + 1) % len(ring)])

    await system.lookup(Box, "first").atomically(script(tell_all))
    with trio.fail_after(30):
        await settle(system)
    assert await counts(system, ring) == [0] * len(ring)
    assert len([key async for key in system.keys(Box)]) == len(ring)
    assert await crashes(system) == []


async def test_it_follows_a_told_transaction_that_is_about_to_begin(autojump_clock):
    async def tell(self):
        await ek.tell(ek.options(box("b"), idempotency_key="k").give, "c", -1)

    async def read_later(self):
        await looks_up_key.wait()
        return await box("b").read()

    async def slow_look_up(*arguments):
        if store.batches and any(change.sends for change in store.batches[-1]):
            looks_up_key.set()
            await trio.sleep(1)
        return await store.real.stored_reply(*arguments)

    looks_up_key, store = trio.Event(), await FlakyStore.open(":memory:")
    store.stored_reply = slow_look_up
    async with ek.open_system(store) as system, trio.open_nursery() as nursery:
        a = system.lookup(Box, "a")
        nursery.start_soon(a.play, script(lambda self: _after(1, tell(self))))
        await trio.sleep(0.5)
        assert await a.atomically(script(read_later)) == 1


async def _after(seconds, call):
    await trio.sleep(seconds)
    await call


async def test_the_system_s_call_timeout_does_not_end_a_wait_for_another(autojump_clock):
    async def slow(self):
        await box("x").add()
        await trio.sleep(3)

    async with ek.open_system(":memory:", call_timeout=1) as system:
        for key in "ab":
            await ek.tell(system.lookup(Box, key).atomically, script(slow))
        await trio.sleep(7)
        assert (await counts(system, "x"), await crashes(system)) == ([2], [])
