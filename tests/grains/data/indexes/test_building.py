"""An index follows the state and the code: it is built, distrusted and dropped as they change."""

import random

import pytest
import trio
from flaky_store import FlakyStore
from indexing import at, check_exact, ready, traces
from releases import sack

import einkorn as ek
from einkorn.grains.data.indexes import _build, _duplicates, _keeper
from einkorn.store import GrainStore

FIELDS = "n: int = 0; mail: str | None = None"
BY_N, UNIQUE = "@ek.index('n')\n", "@ek.index('mail', unique=True)\n"


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(_keeper, "_PAGE", 4)
    monkeypatch.setattr(_keeper, "_PAGES_BETWEEN_SAVES", 2)


async def run(location, cls, puts=()):
    """Open a system, set fields by id or delete, and return its indexes once it has settled."""
    async with ek.open_system(location, classes=[cls]) as system:
        for id, fields in dict(puts).items():
            ref = system.lookup(cls, id)
            await (system.delete(ref) if fields is None else ref.put(**fields))
        return await settled(system, cls)


async def settled(system, cls):
    wanted = len(cls.__einkorn__.indexes)
    with trio.fail_after(60):
        while True:
            await ek.testing.settle(system)
            if len(found := await ready(system._node.backend, cls)) == wanted:
                await check_exact(system._node.backend, cls)
                return found
            await trio.sleep(0.02)


def downwards(count):
    return {id: {"n": -id} for id in range(count)}


async def test_entries_commit_with_the_turn(system, store, release):
    cls = release(BY_N + sack(FIELDS)).Sack
    refs = [system.lookup(cls, id) for id in range(4)]
    for ref, n in zip(refs, (2, 1, 2, 0), strict=True):
        await ref.put(n=n)
    assert await settled(system, cls) == {"n": [3, 1, 0, 2]}
    await refs[3].put(n=9)
    assert await ready(store, cls) == {"n": [1, 0, 2, 3]}
    with pytest.raises(ek.Refusal):
        await refs[0].run("self.n = -1; raise ek.Refusal")
    await system.delete(refs[2])
    assert await ready(store, cls) == {"n": [1, 0, 3]}


async def test_a_new_classs_index_is_ready_with_its_first_grain_and_not_stored_before(
    tmp_path, release
):
    cls = release(BY_N + UNIQUE + sack(FIELDS)).Sack
    async with ek.open_system(tmp_path, classes=[cls]) as system:
        await system.lookup(cls, 1).get("n")
        assert await system._node.backend.types() == []
        await system.lookup(cls, 1).put(mail="a")
        assert await ready(system._node.backend, cls) == {"n": [1], "mail": [1]}


async def test_an_index_is_built_and_goes_again(location, release):
    await run(location, release(sack(FIELDS)).Sack, downwards(20))
    assert await at(location, traces, "Sack") == []
    assert await run(location, release(BY_N + sack(FIELDS)).Sack) == {"n": [*range(19, -1, -1)]}
    assert await run(location, release(UNIQUE + sack(FIELDS)).Sack) == {"mail": [*range(20)]}
    assert len(await at(location, traces, "Sack")) == 2 * 20 + 1
    await run(location, release(sack(FIELDS)).Sack, {3: None})
    assert await at(location, traces, "Sack") == []


@pytest.mark.parametrize("seed", range(2))
async def test_an_index_that_is_built_under_writes_and_reloads_ends_exact(location, release, seed):
    plain, chance = release(sack(FIELDS)).Sack, random.Random(seed)
    await run(location, plain, {id: {"n": -id, "mail": str(id)} for id in range(40)})
    model = {id: -id for id in range(40)}

    async def write(ids):
        for _ in range(12):
            ref = system.lookup(plain, id := chance.choice(ids))
            if (step := chance.random()) < 0.2:
                await system.delete(ref)
                model.pop(id, None)
            elif step < 0.4:
                await ek.stop(ref)
            else:
                model[id] = chance.randrange(9)
                await ref.put(n=model[id])

    async with ek.open_system(location, classes=[plain]) as system:
        async with trio.open_nursery() as nursery:
            for first in range(8):
                nursery.start_soon(write, range(first, 48, 8))
            for indexes in (BY_N, "", BY_N + UNIQUE):
                await system.lookup(plain, 99).get("n")
                await system.reload(cls := release(indexes + sack(FIELDS)).Sack)
        assert (await settled(system, cls))["n"] == sorted(model, key=lambda id: (model[id], id))


async def test_a_build_goes_on_where_it_was_stopped(tmp_path, release, monkeypatch):
    await run(tmp_path, release(sack(FIELDS)).Sack, downwards(60))
    cls, seen, original = release(BY_N + sack(FIELDS)).Sack, [], _keeper.Reconciling
    halfway = trio.Event()

    def watch(grain_class, indexes, ids):
        seen.extend(ids)
        if 30 in ids:
            halfway.set()
        return original(grain_class, indexes, ids)

    monkeypatch.setattr(_keeper, "Reconciling", watch)
    async with ek.open_system(tmp_path, classes=[cls]):
        await halfway.wait()
    assert await at(tmp_path, ready, cls) == {}
    seen.clear()
    assert await run(tmp_path, cls) == {"n": [*range(59, -1, -1)]}
    assert 24 <= min(seen) <= 40


async def test_a_build_outlasts_failed_commits(tmp_path, release, monkeypatch):
    await run(tmp_path, release(sack(FIELDS)).Sack, downwards(20))
    cls, store, commits = release(BY_N + sack(FIELDS)).Sack, await FlakyStore.open(tmp_path), []

    async def commit(changes):
        commits.append(changes)
        if len(commits) in (3, 5):
            raise ek.StoreError("the disk is full")
        return await store.real.commit(changes)

    monkeypatch.setattr(store, "commit", commit)
    assert await run(store, cls) == {"n": [*range(19, -1, -1)]}
    await store.aclose()


async def test_a_new_default_moves_the_grains_that_lack_the_field(location, release):
    await run(location, release(sack("x: int = 0")).Sack, {1: {"x": 1}})
    first = release(BY_N + sack("x: int = 0; n: int = 1")).Sack
    assert await run(location, first, {2: {"n": 5}}) == {"n": [1, 2]}
    second = release(BY_N + sack("x: int = 0; n: int = 9")).Sack
    assert await at(location, ready, second) == {}
    assert await run(location, second) == {"n": [2, 1]}


async def test_a_default_that_no_grain_needs_may_differ_in_each_process(location, release):
    def started_at(second):
        return release(
            BY_N + sack(f"x: int = 0; n: datetime = datetime(2030, 1, 1, 0, 0, {second})")
        )

    await run(location, release(sack("x: int = 0")).Sack, {1: {"x": 1}})
    await run(location, started_at(1).Sack, {2: {"x": 1}})
    assert await at(location, ready, started_at(2).Sack) == {}
    await run(location, started_at(3).Sack, {1: {"x": 2}})  # which stores the field
    assert await at(location, ready, started_at(4).Sack) == {"n": [2, 1]}


async def test_a_reload_with_a_new_default_moves_a_grain_that_has_just_migrated(system, release):
    old = release(sack("x: int = 0")).Sack
    await system.lookup(old, 1).put(x=1)
    persist = "version=2, migrate=lambda v, f: f | {'x': 2}"
    for default, order in ((1, [1, 2]), (9, [2, 1])):
        await system.reload(
            cls := release(BY_N + sack(f"x: int = 0; n: int = {default}", persist)).Sack
        )
        await system.lookup(cls, 2).put(n=5)
        assert await settled(system, cls) == {"n": order}
        assert await system.lookup(cls, 1).get("n") == default


@pytest.mark.parametrize(
    ("earlier", "later", "value"),
    [
        ("@dataclass\nclass V:\n a: int", "@dataclass(order=True)\nclass V:\n a: int", "V(1)"),
        (
            "@dataclass(order=True)\nclass V:\n a: int\n b: int",
            "@dataclass(order=True)\nclass V:\n b: int\n a: int",
            "V(a=1, b=2)",
        ),
        ("class V(enum.Enum):\n A = 'a'", "class V(enum.StrEnum):\n A = 'a'", "V.A"),
    ],
)
async def test_an_index_finds_a_value_whose_class_now_compares_otherwise(
    tmp_path, release, earlier, later, value
):
    body = "@ek.index('v')\n" + sack("v: V | None = None")
    async with ek.open_system(tmp_path, classes=[cls := release(earlier, body).Sack]) as system:
        await system.lookup(cls, 1).run(f"self.v = {value}")
    new = release(later, body)
    async with ek.open_system(tmp_path, classes=[new.Sack]) as system:
        query = system.find(new.Sack, v=eval(value, vars(new)))
        assert await query.count() == 1
        await settled(system, new.Sack)
        assert await query.count() == 1


@pytest.mark.parametrize(
    ("earlier", "values", "index", "written"),
    [
        (
            "@dataclass\nclass V:\n a: int = 0",
            "@dataclass\nclass V:\n a: int = 0\n n: int = {}",
            "v__n",
            "V(0, 5)",
        ),
        ("class V(enum.Enum):\n A = 1\n B = 5", "class V(enum.Enum):\n A = {}\n B = 5", "v", "V.B"),
    ],
)
async def test_so_does_a_change_in_a_value_class(
    tmp_path, release, earlier, values, index, written
):
    async def store(cls, id, value):
        async with ek.open_system(tmp_path, classes=[cls]) as system:
            await system.lookup(cls, id).run(f"self.v = {value}")

    body = sack("v: V | None = None")
    await store(release(earlier, body).Sack, 1, "V(1)")
    first = release(values.format(1), f"@ek.index('{index}')\n" + body).Sack
    await store(first, 2, written)
    assert await run(tmp_path, first) == {index: [1, 2]}
    second = release(values.format(9), f"@ek.index('{index}')\n" + body).Sack
    assert await run(tmp_path, second) == {index: [2, 1]}


async def test_an_index_has_what_a_migration_will_give(location, release):
    await run(location, release(BY_N + sack("n: int = 0")).Sack, {1: {"n": 1}, 2: {"n": 5}})
    for change, order in (("-f['n']", [2, 1]), ("f['n'] + 1", [1, 2])):
        persist = f"version=2, migrate=lambda v, f: {{'n': {change}}}"
        cls = release(BY_N + sack("n: int = 0", persist)).Sack
        assert await run(location, cls) == {"n": order}
    assert await run(location, cls, {1: {}, 3: {"n": 3}}) == {"n": [1, 3, 2]}


async def test_a_migration_that_makes_values_up_has_them_claimed(system, store, release):
    old = release(sack(FIELDS)).Sack
    await system.lookup(old, 1).put(n=1)
    await ek.stop(system.lookup(old, 1))
    persist = "version=2, migrate=lambda v, f: f | {'mail': uuid.uuid4().hex}"
    await system.reload(cls := release("import uuid", UNIQUE + sack(FIELDS, persist)).Sack)
    await system.lookup(cls, 2).put(mail="a")
    mail = await system.lookup(cls, 1).get("mail")
    await settled(system, cls)
    with pytest.raises(ek.Duplicate):
        await system.lookup(cls, 2).put(mail=mail)


async def test_values_that_a_migration_makes_up_each_time_can_be_ordered(tmp_path, release):
    await run(tmp_path, release(sack("x: int = 0")).Sack, {id: {"x": 1} for id in range(6)})
    persist = "version=2, migrate=lambda v, f: f | {'n': next(CLOCK)}"
    cls = release("CLOCK = iter(range(999))", BY_N + sack("x: int = 0; n: int = 0", persist)).Sack
    async with ek.open_system(tmp_path, classes=[cls]) as system:
        await ek.testing.settle(system)
        query = system.find(cls).order_by("-n")
        assert (await query.explain()).index == ("n",)
        assert len((await query.page(2)).rows) == 2


async def test_a_renamed_field_keeps_its_index(location, release):
    await run(location, release(BY_N + sack("n: int = 0")).Sack, downwards(3))
    cls = release("@ek.index('m')\n" + sack("m: int = 0", "renamed={'n': 'm'}")).Sack
    assert await at(location, ready, cls) == {"m": [2, 1, 0]}
    assert await run(location, cls, {2: {"m": 5}}) == {"m": [1, 0, 2]}


@pytest.mark.parametrize("boundary", ["message", "idle", "supervised_restart"])
async def test_a_reload_builds_it_for_the_grains_in_memory(system, release, boundary):
    reloadable = f"@ek.reloadable('{boundary}')\n"
    old = release(reloadable + sack(FIELDS)).Sack
    for id in range(6):
        await system.lookup(old, id).put(n=-id, mail=str(id))
    await system.reload(cls := release(reloadable + BY_N + UNIQUE + sack(FIELDS)).Sack)
    assert (await settled(system, cls))["n"] == [5, 4, 3, 2, 1, 0]
    await system.lookup(cls, 5).put(n=1, mail="x")
    await system.lookup(cls, 4).put(mail="5")
    assert (await settled(system, cls))["n"] == [4, 3, 2, 1, 0, 5]


async def test_a_first_name_moves_a_grain_among_its_ties(system, release):
    cls, high = release(BY_N + sack(FIELDS)).Sack, 2**63
    for id in (high + 1, high + 2):
        await system.lookup(cls, id).put(n=1)
    await system.bind("z", system.lookup(cls, high + 1))
    assert await settled(system, cls) == {"n": [high + 2, high + 1]}


async def test_a_write_with_no_class_ends_the_trust_until_the_next_host(location, release):
    cls = release(BY_N + sack("n: ek.u64 = 0")).Sack
    await run(location, cls, {1: {"n": 1}, 2: {"n": 2}})
    async with GrainStore.open(location) as store:
        await store.put_slot("Sack", 1, "n", 3)
    assert await at(location, ready, cls) == {}
    assert await run(location, cls) == {"n": [2, 1]}


async def test_a_grain_that_cannot_be_read_keeps_queries_scanning_and_stops_no_turn(
    location, release
):
    await run(location, release(sack(FIELDS)).Sack, {1: {"n": 0, "mail": "a"}, 2: {"n": 1}})
    cls = release(UNIQUE + sack(FIELDS, "version=2, migrate=lambda v, f: f | {'n': 1 // f['n']}"))
    async with ek.open_system(location, classes=[cls.Sack]) as system:
        await system.lookup(cls.Sack, 2).put(mail="b")
        assert await ready(system._node.backend, cls.Sack) == {}
        await system.delete(system.lookup(cls.Sack, 1))
        assert await settled(system, cls.Sack) == {"mail": [2]}


# Unique values that were stored before their index.


async def test_a_turn_that_sets_the_fields_waits_for_the_build(location, release):
    await run(location, release(sack(FIELDS)).Sack, {id: {"mail": str(id)} for id in range(30)})
    cls = release(UNIQUE + sack(FIELDS)).Sack
    async with ek.open_system(location, classes=[cls]) as system:
        with pytest.raises(ek.Duplicate):
            await system.lookup(cls, 28).put(mail="29")
        await settled(system, cls)


@pytest.mark.parametrize("most_left", [1, 100])
async def test_values_that_changed_hands_unseen_are_claimed_anew(
    tmp_path, release, monkeypatch, most_left
):
    monkeypatch.setattr(_build, "_MOST_LEFT", most_left)
    await run(
        tmp_path, release(UNIQUE + sack(FIELDS)).Sack, {n: {"mail": str(n)} for n in range(9)}
    )
    persist = "version=2, migrate=lambda v, f: f | {'mail': str(8 - int(f['mail']))}"
    cls = release(UNIQUE + sack(FIELDS, persist)).Sack
    assert await run(tmp_path, cls) == {"mail": [*range(8, -1, -1)]}


TWINS = {id: {"mail": mail} for id, mail in enumerate("abcdefgc")}


@pytest.mark.parametrize("in_memory", [2, 100])
async def test_stored_duplicates_refuse_the_start_and_a_reload(
    location, release, monkeypatch, in_memory
):
    monkeypatch.setattr(_duplicates, "_MOST_CLAIMS_IN_MEMORY", in_memory)
    monkeypatch.setattr(_duplicates, "_PAGE", 2)
    await run(location, plain := release(sack(FIELDS)).Sack, TWINS)
    cls, problem = release(UNIQUE + sack(FIELDS)).Sack, "Sack/2 and Sack/7 have the same mail"
    with pytest.raises(ek.SchemaError, match=problem):
        await run(location, cls)
    async with ek.open_system(location, classes=[plain]) as system:
        with pytest.raises(ek.SchemaError, match=problem):
            await system.reload(cls)
        await system.lookup(cls, 0).put(mail="b")
    assert await at(location, traces, "Sack") == []


async def test_duplicates_that_a_build_finds_fail_only_the_turns_that_set_the_fields(
    location, release, caplog
):
    await run(location, release(sack(FIELDS)).Sack, TWINS)
    cls = release(BY_N + UNIQUE + sack(FIELDS)).Sack
    async with ek.open_system(location) as system:
        with pytest.raises(ek.SchemaError, match=r"Sack/[27] and Sack/[27] have the same mail"):
            await system.lookup(cls, 0).put(mail="z")
        for id in (2, 7):
            await system.lookup(cls, id).put(n=1)
        await ek.testing.settle(system)
        assert "cannot be built" in caplog.text and not await system.tombstones.list()
        await system.lookup(cls, 2).put(mail="y")
        await system.lookup(cls, 0).put(mail="z")
        with pytest.raises(ek.Duplicate):
            await system.lookup(cls, 0).put(mail="c")
        await settled(system, cls)


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("@ek.index", "needs the names of fields"),
        ("@ek.index()", "1 to 8 fields"),
        ("@ek.index(['n'])", "as text"),
        ("@ek.index('-n')", "both orders, so write 'n'"),
        ("@ek.index('n', 'n')", "twice"),
        ("@ek.index('n', uniq=True)", "uniq is not one of its fields"),
        ("@ek.index('n', unique='yes')", "unique must be"),
        ("@ek.index('m')", "'m', which is no durable field of Sack: it can have n, key"),
        ("@ek.index('t')", "is a Table"),
    ],
)
def test_a_wrong_index_is_refused_as_it_is_declared(release, line, problem):
    source = sack("n: int = 0; t: ek.Table[int, int] = ek.Table()")
    for declared in (f"{line}\n{source}", source.replace("class", f"{line}\nclass")):
        with pytest.raises(ek.DeclarationError, match=problem):
            release(declared)


async def test_a_wrong_path_is_refused_at_the_start(release):
    cls = release("@dataclass\nclass V:\n a: int = 0", "@ek.index('v__b')\n" + sack("v: V = V()"))
    with pytest.raises(ek.DeclarationError, match="no field 'b'"):
        await run(":memory:", cls.Sack)
