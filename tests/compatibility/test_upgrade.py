"""The upgrade from format 1, beside real nodes of the release that wrote it, and under kills.

release-1.tar.xz is that release's source, so that these tests need no history:
git archive 1fb28ef src grains store supervision tombstones | xz -9e
"""

import hashlib
import os
import re
import signal
import tarfile
from contextlib import ExitStack, aclosing, closing

import lmdb
import postgres
import pytest
import trio
from disk_faults import DiskFaults
from kept import KEPT, command, stores_1
from processes import ROOT, Child, python

import einkorn as ek
from einkorn.store import Change, GrainStore, Profile, backup, id_for_name, open_backend, verify
from einkorn.store.postgres._definitions import REVISION

FOLDER = KEPT / "stores-1"
NODE = KEPT / "counting_node.py"
OLD_JOIN = "select join_nodes(1, 'old', 3600, false, 'old', 'nowhere', false, '{}', false)"
RECORDED = {1: ("KeptLedger", "ledger"), 2: ("KeptMeter", "meter")}  # by tombstone


@pytest.fixture(scope="session")
def old_release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release-1")
    with tarfile.open(KEPT / "release-1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    env = os.environ | {"PYTHONPATH": str(folder / "src")}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    where = python("-c", "import einkorn.store as s; print(s.__file__)", env=env, cwd=folder)
    assert where.stdout.startswith(str(folder))
    return env


@pytest.fixture
def url():
    return stores_1.copy_postgres(FOLDER)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "store").mkdir()
    return stores_1.copy_lmdb(FOLDER, tmp_path / "store")


@pytest.fixture(params=["folder", "url"])
def store(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def start():
    with ExitStack() as children:

        def start(store, env=None, dead_after=1):
            return children.enter_context(closing(Child(NODE, store, dead_after, env=env)))

        yield start


def add(node, amount):
    count = len(node.heard.get("total", ()))
    node.write(amount)
    return node.expect("total", count + 1)


def sql(url, statement):
    with postgres.shared().connect(url) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def format_of(store):
    if isinstance(store, str):
        return sql(store, "select format from einkorn_store")[0][0]
    with lmdb.open(str(store), readonly=True, lock=False) as env, env.begin() as txn:
        return int.from_bytes(txn.get(b"\0format")[7:11])


def contents(store):
    if isinstance(store, str):
        return stores_1.dump(stores_1.schema_of(store))
    return (store / "data.mdb").read_bytes()


async def write_nothing(store):
    async with aclosing(await open_backend(store, "guest")) as backend:
        await backend.commit([])


def assert_whole(store):
    found = command(store, "store", "verify")
    assert (found["ok"], found["tombstones"], found["parked"]) == (True, 5, 1)


def test_a_running_old_node_stops_the_upgrade_and_a_dead_one_does_not(store, start, old_release):
    old = start(store, old_release)
    assert add(old, 5) == 5
    refusal = start(store, dead_after=60).expect("refused")  # a slow old node is not a dead one
    assert refusal.startswith("StoreLocked") and f"process {old.process.pid}" in refusal
    assert "cannot be upgraded to format 2" in refusal
    assert add(old, 5) == 10 and format_of(store) == 1

    old.kill()
    new = start(store)
    assert add(new, 1) == 11
    new.finish()
    assert format_of(store) == 2
    assert_whole(store)

    before = contents(store)
    assert "upgrade einkorn" in start(store, old_release).expect("refused")
    assert contents(store) == before


def test_a_backup_beside_an_old_node_keeps_the_commit_that_it_began_with(
    folder, start, old_release
):
    old, copy = start(folder, old_release), folder.with_name("copy")
    assert add(old, 5) == 5
    backup(folder, copy, lambda done, total: done or [add(old, 1) for _ in range(20)])
    assert verify(copy).problems == [] and format_of(copy) == 1
    assert add(start(copy, old_release), 0) == 5


def test_an_old_node_that_was_paused_through_the_upgrade_stays_out(url, start, old_release):
    old = start(url, old_release)
    assert add(old, 5) == 5
    old.process.send_signal(signal.SIGSTOP)
    new = start(url)
    assert add(new, 1) == 6
    old.process.send_signal(signal.SIGCONT)
    trio.run(postgres.until, lambda: "upgraded the store" in old.stderr + str(old.heard))
    assert add(new, 1) == 7
    assert sql(url, "select revision from nodes") == [(REVISION,)]


async def test_an_old_join_that_waited_for_the_upgrade_fails(url):
    def join():
        with pytest.raises(Exception, match="revision"):
            sql(url, OLD_JOIN)

    with postgres.shared().connect(url) as blocker:
        blocker.execute("begin; lock table tombstones")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(write_nothing, url)
            await postgres.until(lambda: len(waiting(url)) == 1)
            nursery.start_soon(trio.to_thread.run_sync, join)
            await postgres.until(lambda: len(waiting(url)) == 2)
            blocker.execute("commit")


async def test_an_old_node_that_joins_just_before_the_upgrade_stops_it(url):
    async def upgrade():
        with pytest.raises(ek.StoreLocked, match="cannot be upgraded"):
            await write_nothing(url)
        nursery.cancel_scope.cancel()

    with postgres.shared().connect(url) as old:
        old.execute(f"begin; {OLD_JOIN}")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(upgrade)
            await postgres.until(lambda: waiting(url))
            old.execute("commit")
            while old.execute("select beat(1)").fetchone()[0]:
                await trio.sleep(0.05)
            pytest.fail("the old node was removed")
    assert format_of(url) == 1


async def test_the_nodes_that_a_restored_dump_lists_do_not_hold_the_upgrade_up(url):
    sql(url, f"{OLD_JOIN}; update pulses set place = 'the original'")
    await write_nothing(url)
    assert (format_of(url), sql(url, "select id from nodes")) == (2, [])


def waiting(url):
    return sql(url, "select pid from pg_stat_activity where wait_event_type = 'Lock'")


async def test_several_new_nodes_may_start_at_once(url):
    async def join(name):
        backend = stack[name] = await open_backend(url, "node", 1)
        won.append(await backend.put_shape("A", name.encode(), None))
        await backend.membership.join(Profile(name, "nowhere", False, ()))

    stack, won = {}, []
    try:
        late = stack["late"] = await open_backend(url, "node", 1)  # it has seen format 1
        async with trio.open_nursery() as nursery:
            for name in "abc":
                nursery.start_soon(join, name)
        assert list(await late.shapes()) == ["A"]
        await late.membership.join(Profile("late", "nowhere", False, ()))
        assert sorted((await late.membership.roster()).nodes) == ["a", "b", "c", "late"]
        assert sorted(won) == [False, False, True]
    finally:
        for backend in stack.values():
            await backend.aclose()


def test_what_only_reads_changes_nothing(store, tmp_path):
    async def read():
        async with GrainStore.open(store) as low:
            assert await low.resolve("KeptShelf", "seven") == 7
        async with aclosing(await open_backend(store, "node")) as node:  # one that is then refused
            assert await node.shapes() == {} and await node.aliases()
            assert await node.pending_mail("KeptInbox", 9) == 3
            assert await node.id_with_state("KeptShelf", "seven") == 7
        with pytest.raises(ek.EinkornError, match="no host"):
            async with ek.connect(store, call_timeout=0.05):
                pass

    before = contents(store)
    trio.run(read)
    assert_whole(store)
    command(store, "store", "backup", str(tmp_path / "backup"))
    for words in "tombstones list --reveal", "parked list", "grains list KeptShelf":
        assert command(store, *words.split())
    assert contents(store) == before

    command(store, "store", "copy", str(tmp_path / "copy"))
    assert (format_of(store), format_of(tmp_path / "copy")) == (1, 2)
    assert_whole(tmp_path / "copy")


def test_a_copy_begins_again_over_one_that_the_old_release_left_unfinished(folder, url):
    sql(url, "update einkorn_store set format = 0")
    command(folder, "store", "copy", url)
    assert format_of(url) == 2
    assert_whole(url)


async def test_a_delete_drops_the_recordings_that_format_1_stored(store):
    async def recorded():
        return [n for n in range(1, 6) if (await backend.tombstone(n)).recording]

    async with aclosing(await open_backend(store, "guest")) as backend:
        before = await recorded()
        for count, (type, name) in enumerate(RECORDED.values(), 1):
            await backend.commit([Change(type, id_for_name(name), erase=True)])
            assert await recorded() == before[count:]
    assert before[:2] == list(RECORDED)
    await trio.to_thread.run_sync(assert_whole, store)


@pytest.mark.parametrize(("syncs_passed", "format"), [(0, 1), (1, 2)])
def test_a_kill_in_a_folder_s_upgrade_leaves_one_format_or_the_other(
    folder, start, tmp_path, syncs_passed, format
):
    faults = DiskFaults.build(tmp_path / "faults")
    (folder / "lock.mdb").touch()  # or the first sync would be the folder's
    faults.hold_syncs()
    node = start(folder, faults.env)
    node.write(1)
    faults.wait_until_held()
    for _ in range(syncs_passed):
        faults.step()
        faults.wait_until_held()
    node.kill()
    assert format_of(folder) == format
    assert_whole(folder)
    trio.run(write_nothing, folder)
    assert format_of(folder) == 2 and verify(folder).ok


@pytest.mark.parametrize(
    ("held_at", "session_dies"),
    [("einkorn_store", True), ("tombstones", True), ("backlog", True), ("backlog", False)],
)
def test_a_kill_in_a_schema_s_upgrade_leaves_one_format_or_the_other(
    url, start, held_at, session_dies
):
    """The upgrade is held at its start, in its middle or near its end, by a lock that it needs."""
    before = contents(url)
    reading = {"einkorn_store": "select from einkorn_store", "backlog": "select from backlog"}
    with postgres.shared().connect(url) as blocker:
        blocker.execute(f"begin; {reading.get(held_at, 'lock tombstones in row exclusive mode')}")
        node = start(url)
        trio.run(postgres.until, lambda: waiting(url))
        node.kill()
        if session_dies:
            sql(url, f"select pg_terminate_backend({waiting(url)[0][0]})")
            trio.run(postgres.until, lambda: not waiting(url))
        blocker.execute("commit")
    if session_dies:
        assert contents(url) == before
    trio.run(write_nothing, url)
    assert format_of(url) == 2
    assert_whole(url)


def test_a_later_revision_replaces_the_functions_and_keeps_the_data(url):
    async def shapes(put):
        async with aclosing(await open_backend(url, "host")) as backend:
            assert await backend.put_shape(put, b"shape", None)
            return list(await backend.shapes())

    trio.run(shapes, "A")
    sql(url, "create function own() returns int language sql as 'select 1'")
    sql(url, "create view watched as select tells from backlog")
    definitions = stores_1.dump(stores_1.schema_of(url), "--schema-only")
    sql(url, "create function claim_all(text) returns int language sql as 'select 1'")
    sql(url, "drop function put_shape; update einkorn_store set revision = revision - 1")
    assert sorted(trio.run(shapes, "B")) == ["A", "B"]
    assert stores_1.dump(stores_1.schema_of(url), "--schema-only") == definitions

    sql(url, "update einkorn_store set revision = revision + 1")
    with pytest.raises(ek.StoreError, match="newer einkorn"):
        trio.run(shapes, "C")


def test_a_role_that_cannot_upgrade_is_told_why_and_changes_nothing(url):
    role = schema = stores_1.schema_of(url)
    sql(url, f"create role {role} login; grant usage on schema {schema} to {role}")
    sql(url, f"grant all on all tables in schema {schema} to {role}")
    before = contents(url)
    with pytest.raises(ek.StoreError, match=r"not upgraded.*must be owner"):
        trio.run(write_nothing, postgres.shared().url(schema, role))
    assert contents(url) == before


def test_the_revision_is_raised_with_each_change_to_the_sql():
    """Otherwise the change reaches no store that exists. Raise `REVISION`, then mend this line."""
    scripts = sorted((ROOT / "store/postgres/sql").glob("*.sql"))
    words = re.sub(r"--.*", "", "".join(path.read_text("utf-8") for path in scripts)).split()
    digest = hashlib.sha256(" ".join(words).encode()).hexdigest()[:12]
    assert (REVISION, digest) == (11, "4729bd542d49")
