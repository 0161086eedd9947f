"""URLs, modes, the making of the schema, and who may host."""

import os
import signal
import socket
import sys
from pathlib import Path
from urllib.parse import quote

import postgres
import pytest
import trio
from processes import Child, python

import einkorn as ek
from einkorn.store import Change, GrainStore, StoredTombstone, open_backend, verify

PUT = [Change("A", 1, version=1, slots={"n": 1})]


async def refusal(url, mode="host"):
    with pytest.raises(ek.StoreError) as raised:
        await open_backend(url, mode)
    error = raised.value
    while error is not None:
        assert "hunter" not in repr(error)
        error = error.__cause__ or error.__context__
    return str(raised.value)


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("me:hunter2@{host}/x?hunter=2", "malformed"),
        ("me:a@hunter2@{host}/x", "malformed"),
        ("me:1/hunter2@{host}/x", "malformed"),
        ("me:hunter%zz@{host}/x", "malformed"),
        ("me:hunter%ff@{host}/x", "malformed"),
        ("me:hunter2@{host}/x\0", "malformed"),
        ("{host}:hunter2/x", "malformed"),
        ("{host}/x?password=a&hunter2", "malformed"),
        ("me:hunter2@{host}/x?schema=a%22b", "one schema"),
        ("me:hunter2@{host}/x?schema=", "one schema"),
        ("me:hunter2@{host}/x?schema=a&schema=b", "one schema"),
        ("me:hunter2@{host}/x?connect_timeout=soon", "connect_timeout"),
        ("me:hunter2@{host}/x?sslmode=perhaps", "sslmode"),
        ("me:hunter2@{host}/x?password=hunter2", "cannot connect to .*/x.schema=einkorn"),
    ],
)
async def test_a_wrong_url_is_explained_without_its_password(rest, words, tmp_path):
    url = "postgresql://" + rest.format(host=quote(str(tmp_path), safe=""))
    with pytest.raises(ek.StoreError, match=words):
        raise ek.StoreError(await refusal(url))


async def test_a_wrong_password_or_database_is_named(sql):
    sql("create role guarded login superuser password 'p@ss/word'")
    server = postgres.shared()
    assert "password authentication failed" in await refusal(server.url(user="guarded:hunter2"))
    assert '"nope" does not exist' in await refusal(server.url().replace("/postgres?", "/nope?"))
    async with GrainStore.open(server.url(user="guarded:p%40ss%2Fword")) as store:
        await store.put_slot("A", 1, "n", 1)


async def test_a_server_that_never_answers_is_given_up():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"postgres://me:hunter2@127.0.0.1:{mute.getsockname()[1]}/x?connect_timeout=1"
        assert "no answer in 1 s" in await refusal(url)


def test_psycopg_is_imported_only_on_use_and_its_absence_gives_the_install_line(url):
    script = f"""if True:
        import sys, trio, einkorn.cli
        assert "psycopg" not in sys.modules
        sys.modules["psycopg"] = None
        trio.run(einkorn.store.open_backend, {url!r}, "host")
    """
    assert 'pip install "/path/to/einkorn[postgres]"' in python("-c", script, status=1).stderr


async def test_a_newer_format_and_a_foreign_schema_are_left_alone(url, opened, sql):
    async with opened(url):
        sql("update einkorn_store set format = 3")
    for mode in "host", "guest", "read":
        assert "has format 3" in await refusal(url, mode)
    sql("drop table einkorn_store")
    assert "not einkorn's" in await refusal(url)


async def test_another_isolation_level_is_refused(url):
    option = quote("-c default_transaction_isolation=serializable")
    assert "read committed" in await refusal(f"{url}&options={option}")


async def test_a_role_needs_no_more_than_a_schema_of_its_own(opened, sql):
    sql("create role modest login; create schema modest authorization modest")
    async with opened(postgres.shared().url("modest", "modest")) as backend:
        assert await backend.commit(PUT) == {}
    assert "permission denied" in await refusal(postgres.shared().url(user="modest"))


async def test_those_who_start_together_make_one_store_and_one_hosts_it(url):
    hosts, locked = [], []

    async def start():
        try:
            hosts.append(await open_backend(url, "host"))
        except ek.StoreLocked as error:
            locked.append(str(error))

    async with trio.open_nursery() as nursery:
        for _ in range(6):
            nursery.start_soon(start)
    for host in hosts:
        await host.aclose()
    assert (len(hosts), len(locked)) == (1, 5)
    assert all(f"process {os.getpid()} on {socket.gethostname()}" in text for text in locked)


async def test_reading_creates_and_changes_nothing(url, opened):
    for _ in range(2):
        assert (await refusal(url, "read")).startswith("there is no store at postgresql://")
    async with opened(url) as host, opened(url, "read") as reader:
        await host.commit(PUT)
        assert (await reader.load("A", 1)).slots == {"n": 1}
        with pytest.raises(ek.StoreError, match="reading only"):
            await reader.commit(PUT)
    with pytest.raises(ek.StoreError, match="closed"):
        await reader.load("A", 1)


async def test_a_guest_reads_beside_a_host_and_writes_only_without_one(url, opened):
    async with GrainStore.open(url) as guest:
        async with opened(url, dead_after=1) as host:
            await host.commit(PUT)
            assert await guest.get_slot("A", 1, "n") == 1
            with pytest.raises(ek.StoreLocked):
                await guest.put_slot("A", 1, "n", 2)
        await guest.put_slot("A", 1, "n", 3)
        assert "in use by process" in await refusal(url)


async def test_the_command_line_reads_a_url(url, opened):
    async with opened(url) as host:
        await host.commit([Change("Account", 7, version=1, slots={"n": 41})])
        command = [sys.executable, "-m", "einkorn", "grains", "show", "Account", "7", "--id"]
        shown = await trio.run_process([*command, "--store", url], capture_stdout=True)
    assert b"41" in shown.stdout


async def test_what_suits_only_the_other_kind_of_store_is_refused(url, folder):
    with pytest.raises(ek.StoreError, match="needs a store in a folder"):
        verify(url)
    with pytest.raises(ValueError, match="only for a store at a postgresql"):
        async with ek.open_system(folder, dead_after=5):
            pass
    with pytest.raises(ValueError, match="dead_after"):
        ek.open_system(url, dead_after=0)
    assert not folder.exists()


async def test_reads_that_wait_together_share_round_trips(url, opened):
    async def check(id):
        assert (await backend.load("A", id)).slots == {"n": id}
        assert await backend.resolve("A", f"name {id}") == id

    async with opened(url) as backend:
        await backend.commit([Change("A", id, f"name {id}", slots={"n": id}) for id in range(1000)])
        before = backend.reader.round_trips
        async with trio.open_nursery() as nursery:
            for id in range(1000):
                nursery.start_soon(check, id)
        assert backend.reader.round_trips - before <= 8


async def test_a_test_run_that_is_killed_leaves_no_server_behind():
    script = f"""if True:
        import json, sys
        sys.path.append({str(Path(postgres.__file__).parent)!r})
        import postgres
        print(json.dumps(["folder", str(postgres.shared().folder)]), flush=True)
        input()
    """
    run = Child("-c", script)
    try:
        folder = Path(run.expect("folder"))
        server = Path("/proc", (folder / "data/postmaster.pid").read_text().split()[0])
        assert server.stat().st_uid != 0
        assert run.kill() == -signal.SIGKILL
        await postgres.until(lambda: not folder.exists() and not server.exists())
    finally:
        run.close()


async def test_a_store_works_in_a_database_that_publishes_its_changes(url, opened, sql):
    async with opened(url) as backend:
        tables = sql("select tablename from pg_tables where schemaname = current_schema()")
        name = url.rpartition("schema=")[2]
        sql(f"create publication {name} for table {', '.join(table for (table,) in tables)}")
        assert await backend.commit([*PUT, Change(tombstone=StoredTombstone(b"r", b"c"))]) == {}


@pytest.mark.parametrize("wish", ["", "&target_session_attrs=any"])
async def test_a_writer_never_connects_to_a_server_that_is_read_only(url, opened, wish):
    """As a standby is, whose state may be old."""
    async with opened(url) as backend:
        await backend.commit(PUT)
    standby = f"{url}{wish}&options=-c%20default_transaction_read_only%3Don"
    for mode in ("node", "guest"):
        assert "cannot connect" in await refusal(standby, mode)
    async with opened(standby, "read") as backend:
        assert (await backend.load("A", 1)).slots == {"n": 1}
