"""A large Table is read, cleared, migrated and deleted in short steps, and always as a whole."""

import base64
import gc
from contextlib import contextmanager
from dataclasses import dataclass

import pytest
import trio
from flaky_store import FlakyStore
from steps import counting_steps

import einkorn as ek
from einkorn.grains import describe_slots
from einkorn.store import MemoryBackend

LONGEST_STEP = 25_000  # calls; some 10 ms
LARGE = 1500


@dataclass(frozen=True)
class Seat:
    number: int


def release(**persist):
    @ek.grain
    @ek.reloadable("message")
    @ek.persist(**persist)
    @ek.observe(state="full")
    class Ledger:
        entries: ek.Table[int | Seat, int] = ek.Table()
        total: int = 0

        async def fill(self, start: int, stop: int, seats: bool = False) -> None:
            self.entries.update((Seat(n) if seats else n, n) for n in range(start, stop))
            self.total += stop - start

        async def ends(self) -> tuple:
            last = next(reversed(self.entries.items()), None)
            return len(self.entries), next(iter(self.entries.items()), None), last

        async def put(self, pairs: dict[int, int]) -> None:
            self.entries.update(pairs)

        async def pop(self, key: int | Seat) -> int:
            return self.entries.pop(key)

        async def pop_and_crash(self, key: int, clear: bool = False) -> None:
            del self.entries[key]
            if clear:
                self.entries.clear()
                self.entries[-1] = len(list(self.entries))
            raise ValueError(len(self.entries))

        async def start_over(self, by_assignment: bool = False) -> None:
            if by_assignment:
                self.entries = {}
            else:
                self.entries.clear()
            self.entries[7] = -7

    return Ledger


def doubled(version, fields):
    fields["entries"].update(zip(fields["entries"], range(0, 2 * fields["total"], 2), strict=True))
    return fields


async def filled(system, cls, size, seats=False):
    ledger = system.lookup(cls, 1)
    for start in range(0, size, 5000):
        await ledger.fill(start, min(size, start + 5000), seats)
    return ledger


def whole(size, factor=1):
    return size, (0, 0), (size - 1, factor * (size - 1))


async def stored(store):
    return (await store.real.load("Ledger", 1)).slots


@pytest.fixture
def size(full):
    return 30_000 if full else 4000


@contextmanager
def in_short_steps(store):
    store.batches.clear()
    gc.disable()  # or a step could free what earlier tests have left
    try:
        with counting_steps() as steps:
            yield
    finally:
        gc.enable()
    assert steps.longest < LONGEST_STEP
    assert steps.freed < 20_000
    assert all(sum(len(one.slots or ()) for one in batch) < 600 for batch in store.batches)


async def test_nothing_in_the_life_of_a_large_table_holds_the_loop(system, store, size):
    ledger = await filled(system, release(), size)
    with in_short_steps(store):
        await ek.stop(ledger)
        resting = (await system.inspect(ledger)).state
        assert await ledger.ends() == whole(size)
        for clear in (False, True):
            with pytest.raises(ValueError):
                await ledger.pop_and_crash(size // 2, clear)
            assert await ledger.ends() == whole(size)
        active = (await system.inspect(ledger)).state
        await ledger.start_over(by_assignment=True)
        await ek.testing.settle(system)
    assert (resting["total"], active["total"], active["entries"]["$entries"]) == (size,) * 3
    assert "$left out" in resting["entries"]
    assert len(await stored(store)) == 3
    await ek.stop(ledger)
    assert await ledger.ends() == (1, (7, -7), (7, -7))


async def test_nor_does_its_migration_or_its_deletion(system, store, size):
    ledger = await filled(system, release(), size)
    new = release(version=2, migrate=doubled)
    await ek.stop(ledger)
    await system.reload(new)
    with in_short_steps(store):
        assert await ledger.ends() == whole(size, 2)
        await ek.testing.settle(system)
    assert len(await stored(store)) == size + 2
    with in_short_steps(store):
        await system.delete(ledger)
        assert await ledger.ends() == (0, None, None)
    assert await store.find_remains() is None


async def test_a_call_that_waits_for_a_deletion_reads_no_page_for_each_batch(
    system, store, monkeypatch
):
    async def load(backend, type, id, after="", limit=None):
        limits.append(limit)
        return await real_load(backend, type, id, after, limit)

    ledger, limits = await filled(system, release(), 12_000), []
    real_load = type(store.real).load
    await system.delete(ledger)
    monkeypatch.setattr(type(store.real), "load", load)
    assert await ledger.ends() == (0, None, None)
    assert 1 in limits
    assert len([limit for limit in limits if limit != 1]) == 2


async def test_a_migration_rewrites_no_entry_of_a_table_that_it_leaves_alone(system, store):
    ledger = await filled(system, release(), LARGE)
    await ledger.pop(5)
    store.batches.clear()
    await system.reload(release(version=2, migrate=lambda _, fields: fields | {"total": 1}))
    assert await ledger.ends() == (LARGE - 1, *whole(LARGE)[1:])
    assert [list(one.slots) for batch in store.batches for one in batch if one.slots] == [["total"]]


async def test_a_table_that_a_migration_carries_along_unread_is_whole_when_it_returns(system):
    @ek.grain
    @ek.reloadable("message")
    @ek.persist(version=2, migrate=lambda _, fields: fields)
    class Ledger:
        total: int = 0

        async def count(self) -> int:
            return self.total

    ledger = await filled(system, release(), 3)
    await system.reload(Ledger)
    assert await system.lookup(Ledger, 1).count() == 3
    await system.reload(release(version=2))
    assert await ledger.ends() == whole(3)


async def test_an_active_grain_is_migrated_in_place(system, store):
    ledger = await filled(system, release(), LARGE)
    await system.reload(release(version=2, migrate=doubled))
    assert await ledger.pop(9) == 18
    await ledger.fill(LARGE, LARGE + 1)
    await ek.testing.settle(system)
    await ek.stop(ledger)
    assert await ledger.ends() == (LARGE, (0, 0), (LARGE, LARGE))
    assert len(await stored(store)) == LARGE + 2


@pytest.mark.parametrize("commits", [1, 4])
@pytest.mark.parametrize("goes_on", [False, True])
async def test_a_migration_that_breaks_off_leaves_the_old_entries(commits, goes_on):
    memory, old, new = MemoryBackend(), release(), release(version=2, migrate=doubled)
    async with ek.open_system(memory, classes=[old]) as system:
        await filled(system, old, LARGE)
    async with ek.open_system(store := await FlakyStore.open(memory), classes=[new]) as system:
        store.fates.extend(["ok"] * commits + ["fail"] * 99)
        with pytest.raises(ek.StoreError):
            await system.lookup(new, 1).ends()
    slots = (await memory.load("Ledger", 1)).slots
    assert len(slots) > LARGE + 2
    assert describe_slots(slots)["entries"] == [[n, n] for n in range(LARGE)]
    cls = new if goes_on else old
    async with ek.open_system(memory, classes=[cls]) as system:
        await system.lookup(cls, 1).fill(LARGE, LARGE + 1)
        await ek.testing.settle(system)
        await ek.stop(system.lookup(cls, 1))
        assert await system.lookup(cls, 1).pop(9) == (18 if goes_on else 9)
        assert await system.lookup(cls, 1).ends() == (LARGE, (0, 0), (LARGE, LARGE))
    assert len((await memory.load("Ledger", 1)).slots) == LARGE + 2


async def test_a_clear_whose_tidying_breaks_off_stays_whole_and_is_finished(system, store):
    ledger = await filled(system, release(), LARGE)
    store.fates.extend(["ok", "ok", "fail"])
    await ledger.start_over()
    await ek.testing.settle(system)
    assert 3 < len(slots := await stored(store)) < LARGE
    assert describe_slots(slots) == {"entries": [[7, -7]], "total": LARGE}
    assert (await system.inspect(ledger)).state["entries"] == {"7": -7}
    await ledger.fill(0, 2)
    await ek.testing.settle(system)
    await ek.stop(ledger)
    assert await ledger.ends() == (3, (7, -7), (1, 1))
    assert len(await stored(store)) == 5


@ek.grain
class Draft:
    lines: ek.Table[int, int] = ek.Table()
    is_spent: bool = False

    async def on_activate(self) -> None:
        if self.is_spent:
            ek.delete_self()

    async def write(self, count: int) -> int:
        self.lines.update((n, n) for n in range(count))
        return len(self.lines)

    async def clear(self, is_spent: bool) -> None:
        self.lines.clear()
        self.is_spent = is_spent


async def test_the_tidying_takes_nothing_of_a_grain_that_has_begun_afresh(store):
    async with ek.open_system(store) as system:
        await (draft := system.lookup(Draft, 1)).write(LARGE)
        store.fates.extend(["ok", "fail"])
        await draft.clear(is_spent=True)
        await ek.testing.settle(system)
        await draft.write(LARGE)
        await ek.testing.settle(system)
        await ek.stop(draft)
        assert await draft.write(0) == LARGE


async def test_nor_does_it_bring_back_what_that_grain_has_cleared(store):
    async def late_load(type, id, after="", limit=None):
        page = await load(type, id, after, limit)
        if after == "lines/0":  # the first page behind a gap
            late.append(arrives := trio.Event())
            await arrives.wait()
        return page

    async with ek.open_system(store) as system:
        await (draft := system.lookup(Draft, 1)).write(LARGE)
        store.fates.extend(["ok", "fail"])
        await draft.clear(is_spent=True)
        await ek.testing.settle(system)
        load, store.load, late = store.load, late_load, []
        await draft.write(0)
        await store.quiet()
        await draft.write(LARGE)
        await draft.clear(is_spent=False)
        for arrives in late:
            arrives.set()
            await store.quiet()
        store.load = load
        await ek.stop(draft)
        assert await draft.write(0) == 0


async def test_states_that_differ_only_by_two_swapped_values_are_told_apart(system):
    ledger = await filled(system, release(), 3000)
    checksums = set()
    for pairs in ({1: 5, 2: 6}, {1: 6, 2: 5}):
        await ledger.put(pairs)
        checksums.add((await system.inspect(ledger)).state["entries"]["$checksum"])
    assert len(checksums) == 2


async def test_the_collector_has_next_to_nothing_of_a_large_table_to_visit():
    def visits():
        gc.collect()
        return len(gc.get_objects())

    async with ek.open_system(":memory:") as system:
        ledger = await filled(system, release(), LARGE, seats=True)
        before = visits()
        await ledger.fill(LARGE, 2 * LARGE, True)
        assert visits() - before < LARGE // 10
        await ek.stop(ledger)
        assert await ledger.pop(Seat(2000)) == 2000
        assert await ledger.ends() == (2 * LARGE - 1, (Seat(0), 0), (Seat(2999), 2999))
        with pytest.raises(KeyError):
            await ledger.pop(Seat(2000))


async def test_a_crash_after_a_clear_replays():
    async with ek.open_system(memory := MemoryBackend()) as system:
        ledger = await filled(system, cls := release(), LARGE)
        with pytest.raises(ValueError):
            await ledger.pop_and_crash(700, clear=True)
    recording = base64.b64encode((await memory.tombstone(1)).recording).decode()
    with pytest.raises(ValueError, match=r"^1\b"):
        await trio.to_thread.run_sync(ek.testing.replay, cls, recording)


@ek.grain
class Alarm:
    rung: int = 0

    async def set(self, count: int) -> None:
        for _ in range(count):
            await ek.tell_after(1000, self.ring)

    async def ring(self) -> int:
        self.rung += 1
        return self.rung


async def test_a_deletion_that_a_host_did_not_finish_is_finished_by_the_next(location):
    async with ek.open_system(store := await FlakyStore.open(location)) as system:
        await system.lookup(Alarm, 1).set(400)
        store.fates.extend(["ok", *["fail"] * 99])
        await system.delete(system.lookup(Alarm, 1))
        assert await store.reminders(None, 9) == []
        assert await store.find_remains() == ("Alarm", 1)
    async with ek.open_system(store := await FlakyStore.open(location)) as system:
        await ek.testing.settle(system)
        assert await store.find_remains() is None
        assert await store.mail_types() == []
