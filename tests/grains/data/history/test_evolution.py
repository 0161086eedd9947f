"""History follows a class through new versions and names, and through code that keeps none."""

import pytest
import trio
from chronicles import revisions, take
from releases import call, sack

import einkorn as ek
from einkorn.store import MemoryBackend
from einkorn.testing import settle


def kept(fields, persist="", **more):
    return "@ek.history(keep=1000)\n" + sack(fields, persist, **more)


async def test_a_renamed_field_and_class_keep_their_history(location, release):
    old = release(kept("funds: int = 0; rows: ek.Table[int, int] = ek.Table()")).Sack
    async with ek.open_system(location, classes=[old]) as system:
        await system.lookup(old, "a").put(funds=1, rows={1: 1})
        cursor = (await anext(system.changes(old))).cursor
        await system.lookup(old, "a").put(funds=2)
    persist = "aliases=['Sack'], renamed={'funds': 'balance', 'rows': 'lines'}"
    fields = "balance: int = 0; lines: ek.Table[int, int] = ek.Table(); added: str = 'new'"
    new = release(kept(fields, persist, called="Bag")).Bag
    async with ek.open_system(location, classes=[new]) as system:
        await (bag := system.lookup(new, "a")).put(balance=3, lines={})
        assert [one.changes for one in await revisions(system, bag)] == [
            {"balance": (0, 1), "lines": ({}, {1: 1})},
            {"balance": (1, 2)},
            {"balance": (2, 3), "lines": ({1: 1}, {})},
        ]
        found = await take(system.changes(new, after=cursor), 2)
        assert [(one.state.balance, one.state.added) for one in found] == [(2, "new"), (3, "new")]
        await system.restore(bag, 1)
        assert (await bag.get("balance"), await bag.get("lines")) == (1, {1: 1})


@pytest.mark.parametrize("rows", [2, pytest.param(1100, marks=pytest.mark.full)])
async def test_earlier_states_are_migrated_and_a_migration_is_a_revision(location, release, rows):
    fields = "n: int = 0; rows: ek.Table[int, int] = ek.Table()"
    old = release(kept(fields)).Sack
    async with ek.open_system(location, classes=[old]) as system:
        await system.lookup(old, "a").put(n=1, rows=dict.fromkeys(range(rows), 1))
        cursor = (await anext(system.changes(old))).cursor
        await system.lookup(old, "a").put(n=2)
        await system.lookup(old, "a").run("self.rows[0] = 5")
    migrate = "lambda v, f: {'n': f['n'] * 100 + f['rows'][0], 'rows': {-k: 7 for k in f['rows']}}"
    new = release(kept(fields, f"version=2, migrate={migrate}")).Sack
    async with ek.open_system(location, classes=[new]) as system:
        ref = system.lookup(new, "a")
        assert await ref.get("n") == 205
        found = await take(system.changes(new, after=cursor), 3)
        assert [(one.kind, one.state.n) for one in found] == [
            ("ask", 201),
            ("ask", 205),
            ("migration", 205),
        ]
        assert found[-1].changes["n"] == (2, 205)
        await settle(system)
        await system.restore(ref, 1)
        assert (await ref.get("n"), await ref.get("rows")) == (101, {-k: 7 for k in range(rows)})
        assert [(await system.state_at(ref, n)).n for n in range(1, 6)] == [101, 201, 205, 205, 101]


async def test_a_value_whose_class_is_gone_is_described(location, release):
    point = "@dataclass\nclass Point:\n    x: int\n"
    old = release(point, kept("n: int = 0; at: Point | None = None"), module="gone")
    await call(location, old.Sack, "run", "self.at = Point(1)")
    new = release(kept("n: int = 0"), module="gone").Sack
    async with ek.open_system(location, classes=[new]) as system:
        [revision] = await revisions(system, system.lookup(new, "a"))
    assert revision.changes["at"][1] in ({"$class": "Point", "x": 1}, old.Point(1))


async def test_history_begins_when_a_node_first_runs_it(location, release):
    await call(location, release(sack("n: int = 0")).Sack, "put", n=1)
    before, cls = ek.now(), release(kept("n: int = 0")).Sack
    await trio.sleep(0.01)
    async with ek.open_system(location, classes=[cls]) as system:
        ref, opened = system.lookup(cls, "a"), ek.now()
        assert (await anext(system.changes(cls))).number == 0
        await ref.put(n=2)
        assert (await system.state_at(ref, opened)).n == 1
        with pytest.raises(LookupError, match="the class's history begins at"):
            await system.state_at(ref, before)


async def test_code_without_history_leaves_a_gap_and_the_feed_gives_a_snapshot(location, release):
    cls = release(kept("n: int = 0")).Sack
    async with ek.open_system(location, classes=[cls]) as system:
        for key in "ab":
            await system.lookup(cls, key).put(n=1)
        cursor = (await take(system.changes(cls), 2))[-1].cursor
    plain = release(sack("n: int = 0")).Sack
    await call(location, plain, "put", n=2)
    await call(location, plain, "run", "ek.delete_self()", key="b")
    cls = release(kept("n: int = 0")).Sack
    async with ek.open_system(location, classes=[cls]) as system:
        await (ref := system.lookup(cls, "a")).put(n=3)
        assert [one.kind for one in await revisions(system, ref)] == ["ask", "unrecorded", "ask"]
        assert (await system.state_at(ref, 2)).n == 2
        with pytest.raises(LookupError, match=r"code without @ek\.history changed it"):
            await system.state_at(ref, 1)
        found = await take(system.changes(cls, after=cursor), 3)
    assert [(one.key, one.kind, one.state and one.state.n, one.deleted) for one in found] == [
        ("a", "snapshot", 2, False),
        ("b", "snapshot", None, True),
        ("a", "ask", 3, False),
    ]


async def test_a_consumer_that_starts_before_the_history_misses_nothing(tmp_path, release):
    plain, cls = release(sack("n: int = 0")).Sack, release(kept("n: int = 0")).Sack
    async with ek.open_system(tmp_path, classes=[plain]):
        pass
    async with ek.open_reader(tmp_path) as reader:
        early = reader.changes(cls)
        with trio.move_on_after(0.1):
            await anext(early)
        await call(tmp_path, plain, "put", n=1)
        cursor = (await anext(reader.changes(cls))).cursor
        await call(tmp_path, plain, "put", n=2)  # of which the feed knows nothing
        await call(tmp_path, cls, "put", n=3)
        found = await anext(early)
        assert (found.kind, found.state.n, (await anext(early)).state.n) == ("snapshot", 2, 3)
        with pytest.raises(ek.Lagged, match="before any node kept"):
            await anext(reader.changes(cls, after=cursor))


async def test_history_that_no_code_keeps_ends_when_it_has_expired(release, autojump_clock):
    store, cls = MemoryBackend(), release(kept("note: str = ''")).Sack
    async with ek.open_system(store, classes=[cls]) as system:
        await system.lookup(cls, "a").put(note="private")
        cursor = (await anext(system.changes(cls))).cursor
    plain = release(sack("note: str = ''")).Sack
    async with ek.open_system(store, classes=[plain]) as system:
        await system.lookup(plain, "a").put(note="a")
        await trio.sleep(1002)
        records = await store.records("Sack", b"\1", b"\xff", 99)
        await system.lookup(plain, "a").put(note="b")
        assert await store.records("Sack", b"\1", b"\xff", 99) == records
        assert not any(b"private" in value for _, value in records)
    cls = release(kept("note: str = ''")).Sack
    async with ek.open_system(store, classes=[cls]) as system:
        with pytest.raises(ek.Lagged, match="interrupted"):
            await anext(system.changes(cls, after=cursor))
        with pytest.raises(LookupError):
            await system.state_at(system.lookup(cls, "a"), 2)


async def test_old_code_that_starts_does_not_end_a_history_that_has_just_begun(
    release, autojump_clock
):
    store, plain = MemoryBackend(), release(sack("n: int = 0")).Sack
    async with ek.open_system(store, classes=[plain]) as system:
        await system.lookup(plain, "a").put(n=1)
    async with ek.open_system(store, classes=[cls := release(kept("n: int = 0")).Sack]) as system:
        cursor = (await anext(system.changes(cls))).cursor
    async with ek.open_system(store, classes=[plain := release(sack("n: int = 0")).Sack]) as system:
        await settle(system)
        await system.lookup(plain, "a").put(n=2)
    async with ek.open_system(store, classes=[cls := release(kept("n: int = 0")).Sack]) as system:
        with trio.fail_after(1):
            assert (await anext(system.changes(cls, after=cursor))).state.n == 2


async def test_a_reload_can_bring_history(system, release):
    plain = release(sack("n: int = 0")).Sack
    await system.lookup(plain, "a").put(n=1)
    await system.reload(cls := release(kept("n: int = 0")).Sack)
    await (ref := system.lookup(cls, "a")).put(n=2)
    assert [one.changes for one in await revisions(system, ref)] == [{"n": (1, 2)}]
