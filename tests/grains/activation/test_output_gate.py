"""Nothing leaves a grain before its commit, and a failed commit or load never pretends."""

import weakref
from contextlib import suppress
from dataclasses import dataclass

import pytest
import trio
from flaky_store import FlakyStore

import einkorn as ek
from einkorn.store import Change


@ek.actor
class Witness:
    def __init__(self, seen):
        self.seen = seen

    async def see(self, value):
        self.seen.append(value)


@ek.grain
class Safe:
    n: int = 0
    blob: bytes = b""

    async def add(self, amount=1):
        self.n += amount
        return self.n

    async def read(self):
        return self.n

    async def refuse(self):
        raise ek.Refusal(self.n)

    async def crash(self):
        raise ZeroDivisionError

    async def add_and_tell(self, witness):
        self.n += 1
        await ek.tell(witness.see, self.n)

    async def tell(self, witness):
        await ek.tell(witness.see, self.n)

    async def ask(self, witness):
        await witness.see(self.n)

    async def copy_to(self, key):
        await ek.lookup(Safe, key).add(self.n)

    async def hang(self):
        self.n += 100
        await ek.committed()

    async def fill(self, byte):
        self.blob = bytes([byte]) * 10_000


@pytest.fixture
def safe(system):
    return system.lookup(Safe, "a")


async def test_no_result_read_or_refusal_gets_out_before_the_commit(safe, store, start):
    with store.holding_commits():
        calls = add, read, refuse = [await start(m) for m in (safe.add, safe.read, safe.refuse)]
        assert not any(call.done for call in calls)
    assert (await add.result(), await read.result()) == (1, 1)
    with pytest.raises(ek.Refusal, match="1"):
        await refuse.result()


async def test_a_crash_is_heard_of_only_once_its_tombstone_is_stored(safe, store, start):
    with store.holding_commits():
        crash = await start(safe.crash)
        assert not crash.done
    with pytest.raises(ZeroDivisionError):
        await crash.result()
    assert await store.count_tombstones() == 1


@pytest.mark.parametrize("fate", ["ok", "fail", "ambiguous"])
async def test_tells_and_awaited_calls_wait_for_the_commit(system, safe, store, start, fate):
    witness = await system.spawn(Witness, seen := [])
    with store.holding_commits():
        for method in safe.add_and_tell, safe.tell, safe.ask:
            await start(method, witness)
        assert seen == []
        store.fates.append(fate)
    await store.quiet()
    assert seen == ([1, 1, 1] if fate == "ok" else [])


async def test_another_grain_never_builds_on_a_failed_commit(system, safe, store, start):
    with store.holding_commits():
        await start(safe.add)
        copy = await start(safe.copy_to, "b")
        store.fates.append("fail")
    with pytest.raises(ek.StoreError):
        await copy.result()
    assert await system.lookup(Safe, "b").read() == 0


async def test_a_slow_commit_holds_up_neither_actors_nor_other_reads(system, safe, store, start):
    witness = await system.spawn(Witness, [])
    with store.holding_commits():
        await start(safe.add)
        await witness.see(1)
        assert await system.lookup(Safe, "b").read() == 0


@pytest.mark.parametrize(
    ("fate", "error", "left"),
    [
        ("fail", ek.StoreError, 1),
        ("ambiguous", ek.OutcomeUnknown, 11),
        ("break", ek.OutcomeUnknown, 11),
    ],
)
async def test_a_failed_commit_fails_the_later_turns_and_the_grain_reloads(
    system, safe, store, start, fate, error, left
):
    await safe.add()
    with store.holding_commits():
        first = await start(safe.add, 10)
        later = [await start(method) for method in (safe.add, safe.read, safe.refuse, safe.hang)]
        queued = await start(safe.read)
        store.fates.append(fate)
    with pytest.raises(error):
        await first.result()
    for call in later:
        with pytest.raises(ek.StoreError):
            await call.result()
    assert await queued.result() == left
    assert await safe.add() == left + 1
    assert system.statistics().store_failures == 1


async def test_a_failed_first_commit_binds_no_name_and_the_next_one_does(system, safe, store):
    store.fates.append("fail")
    with pytest.raises(ek.StoreError):
        await safe.add()
    assert await system.resolve(Safe, "a") is None
    assert await safe.add() == 1
    assert [key async for key in system.keys(Safe)] == ["a"]


async def test_a_failed_commit_spares_the_grains_that_were_not_in_it(system, safe, store, start):
    with store.holding_commits():
        await start(safe.add)
        other = await start(system.lookup(Safe, "b").add)
        store.fates.append("fail")
    assert await other.result() == 1


async def test_a_call_that_is_cancelled_while_it_commits_takes_effect_once(safe, store, start):
    with store.holding_commits():
        call = await start(safe.add)
        call.scope.cancel()
        await call.result()
    assert await safe.read() == 1


async def test_a_commit_that_outlasts_the_deadline_is_an_unknown_outcome(autojump_clock):
    store = await FlakyStore.open(":memory:")
    async with ek.open_system(store) as system:
        with store.holding_commits(), pytest.raises(ek.OutcomeUnknown):
            await system.lookup(Safe, "a").add()
        assert await system.lookup(Safe, "a").read() == 1


async def test_a_grain_does_not_reload_before_its_last_commit_is_settled(safe, store, start):
    with store.holding_commits():
        await start(safe.add)
        stop, add = await start(ek.stop, safe), await start(safe.add)
        assert not stop.done
    assert await add.result() == 2


@pytest.mark.parametrize("fate", ["fail", "break"])
@pytest.mark.parametrize("key", ["a", 1])
async def test_a_failed_load_is_counted_and_never_starts_an_empty_grain(system, store, key, fate):
    safe = system.lookup(Safe, key)
    await safe.add(5)
    await ek.stop(safe)
    store.load_fates.append(fate)
    with pytest.raises(ek.StoreError):
        await safe.add()
    await store.quiet()
    assert (system.statistics().load_failures, system.statistics().active_grains) == (1, 0)
    assert await safe.add() == 6


async def test_state_that_cannot_be_read_stays_untouched_until_it_is_deleted(system, store):
    await store.plant(Change("Safe", 1, version=1, slots={"blob": b"\xc1"}))
    safe = system.lookup(Safe, 1)
    with pytest.raises(ek.SchemaError, match="blob"):
        await safe.add()
    assert (await store.load("Safe", 1)).slots == {"blob": b"\xc1"}
    await system.delete(safe)
    assert await safe.add() == 1


@pytest.mark.parametrize("grains", [1, 20])
async def test_turns_that_end_during_one_commit_share_the_next(system, store, start, grains):
    with store.holding_commits():
        calls = [await start(system.lookup(Safe, n % grains).add) for n in range(20)]
    for call in calls:
        await call.result()
    assert [len(batch) for batch in store.batches] == [1, 19]
    assert (system.statistics().turns, system.statistics().commits) == (20, 2)


@pytest.mark.parametrize("grains", [1, 10])
async def test_new_turns_wait_while_too_much_is_uncommitted(store, start, grains):
    async with ek.open_system(store, max_uncommitted=25_000) as system:
        with store.holding_commits():
            calls = [await start(system.lookup(Safe, n % grains).fill, n) for n in range(10)]
            assert system.statistics().turns == 3
        for call in calls:
            await call.result()


async def test_turns_that_waited_for_room_go_on_after_a_failed_commit(store, start):
    async with ek.open_system(store, max_uncommitted=1) as system:
        with store.holding_commits():
            await start(system.lookup(Safe, 1).add, 10)
            waiting = await start(system.lookup(Safe, 1).add)
            store.fates.append("fail")
        assert await waiting.result() == 1


@pytest.mark.parametrize(
    "bulk", [b"x" * 10_000, ["x" * 100] * 100, [2**70] * 1000], ids=["bytes", "list", "ints"]
)
@pytest.mark.parametrize("way", ["result", "refusal", "attribute", "event", "tell", "reminder"])
async def test_all_that_waits_for_a_commit_counts_as_uncommitted(bulk, way, nursery):
    shown = []

    @ek.grain
    class Archive:
        version: int = 0

        async def revise(self):
            self.version += 1

        async def show(self, witness):
            shown.append(self.version)
            refusal = ek.Refusal(bulk if way == "refusal" else None)
            refusal.evidence = bulk if way == "attribute" else None
            match way:
                case "result":
                    return bulk
                case "event":
                    return await ek.publish("news", bulk)
                case "tell":
                    return await ek.tell(witness.see, bulk)
                case "reminder":
                    return await ek.tell_after(60, witness.see, value=bulk)
            raise ExceptionGroup("", [refusal])

    async def look():
        with suppress(ExceptionGroup):
            await archive.show(witness)

    store = await FlakyStore.open(":memory:")
    async with ek.open_system(store, max_uncommitted=25_000) as system:
        archive, witness = system.lookup(Archive, 1), await system.spawn(Witness, [])
        with store.holding_commits():
            nursery.start_soon(archive.revise)
            await store.quiet()
            for _ in range(20):
                nursery.start_soon(look)
            await store.quiet()
            assert 1 <= len(shown) <= 3
        await ek.testing.settle(system)
        assert shown == [1] * 20


async def test_a_tell_that_waits_for_its_commit_keeps_neither_arguments_nor_result():
    @dataclass(eq=False)
    class Crate:
        label: str = ""

    crates = weakref.WeakSet()

    @ek.grain
    class Dock:
        landed: int = 0

        async def land(self, crate: Crate) -> Crate:
            self.landed += 1
            crates.add(crate)
            return crate

    store = await FlakyStore.open(":memory:")
    async with ek.open_system(store) as system:
        with store.holding_commits():
            for _ in range(10):
                ek.try_tell(system.lookup(Dock, 1).land, Crate())
            await store.quiet()
            assert (system.statistics().turns, len(crates)) == (10, 0)


async def test_reads_that_wait_for_the_ownership_check_are_bounded_too(nursery):
    shown, confirmed = [], trio.Event()

    @ek.grain
    class Gallery:
        async def show(self):
            shown.append(1)
            return b"x" * 10_000

    store = await FlakyStore.open(":memory:")
    store.fenced, store.confirm = True, confirmed.wait
    async with ek.open_system(store, max_uncommitted=25_000) as system:
        for _ in range(20):
            nursery.start_soon(system.lookup(Gallery, 1).show)
        await store.quiet()
        before = len(shown)
        confirmed.set()
        await ek.testing.settle(system)
        assert 1 <= before <= 6
        assert len(shown) == 20


async def test_idle_turns_wait_for_room_too(autojump_clock):
    turns = []

    @ek.grain
    class Doodler(Safe):
        @ek.on_idle(1)
        async def doodle(self):
            turns.append(1)
            await self.fill(len(turns))

    store = await FlakyStore.open(":memory:")
    async with ek.open_system(store, max_uncommitted=25_000) as system:
        await system.lookup(Doodler, 1).read()
        with store.holding_commits():
            await trio.sleep(20)
            assert len(turns) == 3
        await trio.sleep(5)
        assert len(turns) > 5


async def test_a_tell_that_waits_for_room_keeps_its_one_deadline(autojump_clock):
    store = await FlakyStore.open(":memory:")
    async with ek.open_system(store, max_uncommitted=1) as system, trio.open_nursery() as nursery:
        safe = system.lookup(Safe, 1)
        await safe.add()
        commit = store.commit

        async def slow_commit(changes):
            await trio.sleep(8)
            return await commit(changes)

        store.commit = slow_commit
        nursery.start_soon(safe.add)
        await trio.testing.wait_all_tasks_blocked()
        began = trio.current_time()
        with pytest.raises(ek.OutcomeUnknown, match="within 10 s"):
            await ek.tell(ek.options(safe, timeout=10).add)
        assert trio.current_time() - began == 10
        store.commit = commit
