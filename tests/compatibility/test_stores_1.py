"""Stores that were written in format 1, by tests/support/kept/stores_1.py, open whole."""

import re
import sys
from datetime import timedelta

import postgres
import pytest
import trio
from kept import KEPT, WRITTEN, command, run_at, stores_1
from kept import app_1 as app

import einkorn as ek
from einkorn.grains.data._shape_rows import read_by_shape
from einkorn.store import GrainStore, verify

FOLDER = KEPT / "stores-1"
SOON, DAYS_LATER = timedelta(seconds=30), timedelta(days=3, hours=1)
ID_OF_VALUES = 9861837191046314637
CRASH = "('rent', 81, 15, 15, '2020-02-20')"


@pytest.fixture(params=["lmdb", "postgres"])
def store(request, tmp_path):
    if request.param == "postgres":
        return stores_1.copy_postgres(FOLDER)
    return stores_1.copy_lmdb(FOLDER, tmp_path)


def host(store, when, *checks):
    async def main():
        classes = [*stores_1.HOSTED, app.KeptInbox]
        provide = {app.KeptWorld: app.KeptWorld(mended=True)}
        async with ek.open_system(store, classes=classes, provide=provide) as system:
            await ek.testing.settle(system)
            for check in checks:
                await check(system)

    run_at(when, main)


def desk(system, name):
    return system.lookup(app.KeptDesk, name)


def test_a_node_finds_everything(store):
    host(store, SOON, names, fields, old_versions, replies, tombstones, marks, mail, parked_mail)
    host(store, DAYS_LATER, timed_mail)


async def names(system):
    keys = [str(stores_1.UUID_KEY), "refs", "values", stores_1.LONG_NAME, 7]
    assert [key async for key in system.keys(app.KeptShelf)] == keys
    for key in (7, stores_1.UUID_KEY, stores_1.LONG_NAME):
        assert (await system.lookup(app.KeptShelf, key).read())[0] == {"key": key}
    assert await system.resolve(app.KeptShelf, "seven") == 7
    assert await system.resolve(app.KeptShelf, "alias") == ID_OF_VALUES
    assert await system.resolve(app.KeptShelf, "values") == ID_OF_VALUES
    assert await system.resolve(app.KeptShelf, "deleted") is not None
    assert await system.lookup(app.KeptShelf, "deleted").read() == ({}, 0, [])

    await system.lookup(app.KeptTill, "values").ring(1)  # older nodes route a new name to this id
    assert await system.resolve(app.KeptTill, "values") == ID_OF_VALUES


async def fields(system):
    shelf = system.lookup(app.KeptShelf, "values")
    await shelf.add_row("new")
    things, count, rows = await shelf.read()
    app.assert_are_the_values(things)
    assert count == 2**64 - 1
    assert rows == [("b", [1, 5]), ((1, 2), [3]), ("a", [4]), ("new", [])]

    refs, *_ = await system.lookup(app.KeptShelf, "refs").read()
    assert (refs["named"], refs["numbered"]) == (shelf, system.lookup(app.KeptShelf, 7))
    with pytest.raises(ek.ActorGone):
        await refs["actor"].greet("Ann")


async def old_versions(system):
    assert await system.lookup(app.KeptWallet, "old").read() == 500
    assert await system.lookup(app.KeptWallet, "migrated").read() == 700


async def replies(system):
    till = system.lookup(app.KeptTill, "till")
    assert await ek.options(till, idempotency_key="answered").ring(5) == 5
    with pytest.raises(ek.KeyReused):
        await ek.options(till, idempotency_key="answered").ring(6)
    with pytest.raises(app.KeptRefusal) as refused:
        await ek.options(till, idempotency_key="refused").refund(8)
    assert (refused.value.args, refused.value.left) == ((8,), 5)
    with pytest.raises(ek.Refusal, match="needs the state") as refused:
        await ek.options(till, idempotency_key=3).audit()
    assert not isinstance(refused.value, ek.RemoteError)
    await ek.tell(ek.options(till, idempotency_key=stores_1.UUID_KEY).ring, 10)
    await ek.testing.settle(system)
    assert await till.ring(0) == 15


async def tombstones(system):
    found = await system.tombstones.list()
    assert [(t.sequence, t.subject, t.method, t.reason, t.error_type) for t in found] == [
        (5, "KeptDesk/retried", "persevere", "abnormal", "ConnectionError"),
        (4, "KeptDesk/parked", "give_up", "abnormal", "ConnectionError"),
        (3, "KeptClerk/2", None, "killed", None),
        (2, "KeptMeter/meter", "read", "abnormal", "ValueError"),
        (1, "KeptLedger/ledger", "crash", "abnormal", "ValueError"),
    ]
    first = found[-1]
    assert (first.spec, first.attempts, first.replayable) == ("KeptLedger", 1, True)
    assert first.error_message == CRASH and first.traceback.endswith(f"ValueError: {CRASH}\n")
    assert WRITTEN <= first.timestamp < WRITTEN + SOON

    with pytest.raises(ValueError, match="rent"):
        await system.lookup(app.KeptLedger, "ledger").crash(system.lookup(app.KeptTill, "till"), 9)
    [again] = await system.tombstones.list(limit=1)
    assert again.sequence > 5
    assert again.input_digest == first.input_digest


async def marks(system):
    """The code version changes with Python's, so under another Python the mark has lapsed."""
    holds = (FOLDER / "python.txt").read_text().strip() == stores_1.this_python()
    assert [mark.subject for mark in await system.quarantine.list()] == ["KeptMeter/meter"] * holds
    meter = system.lookup(app.KeptMeter, "meter")
    with pytest.raises(ek.Quarantined if holds else ValueError):
        await meter.read("twelve")
    assert await meter.read("12") == 12


async def mail(system):
    one, two, values = await system.lookup(app.KeptInbox, "inbox").read()
    assert (one, two) == (1, 2)
    app.assert_are_the_values(values)
    assert await desk(system, "busy").read() == [("task", 1, 0)]
    assert await desk(system, "retried").read() == await desk(system, "reminded").read() == []
    assert system.statistics().backlog == 2


async def parked_mail(system):
    [parked] = await system.parked.list()
    assert (parked.subject, parked.kind, parked.method) == ("KeptDesk/parked", "tell", "give_up")
    assert (parked.arguments, parked.attempts) == ({"what": "parked"}, 1)
    assert (parked.error_type, parked.error_message) == ("ConnectionError", "the world is broken")
    assert await system.parked.retry(parked) == 1
    await ek.testing.settle(system)
    assert await desk(system, "parked").read() == [("parked", 1, 0)]


async def timed_mail(system):
    assert await desk(system, "retried").read() == [("first", 2, 0), ("second", 1, 0)]
    fired = [("once", 1, 0), ("named", 1, 0), ("daily", 1, 2)]
    assert await desk(system, "reminded").read() == fired
    assert await desk(system, "busy").read() == [("task", 1, 0)]
    assert (system.statistics().backlog, system.statistics().parked) == (0, 0)


def test_reminders_are_cancelled_by_their_stored_handles_and_replaced_by_name(store):
    async def change_plans(system):
        reminded = desk(system, "reminded")
        await reminded.cancel("once")
        await reminded.cancel("daily")
        await ek.tell_after(3600, ek.options(reminded, reminder="watchdog").note, "replaced")
        await desk(system, "busy").cancel("task")

    async def check(system):
        assert await desk(system, "reminded").read() == [("replaced", 1, 0)]

    host(store, SOON, change_plans)
    host(store, DAYS_LATER, check)


def test_the_tools_read_it_with_no_node(store, monkeypatch):
    async def read_slots():
        async with GrainStore.open(store) as low:
            return await low.load_slots("KeptShelf", ID_OF_VALUES)

    assert trio.run(read_slots) == {"count": 2**64 - 1}
    old = command(store, "grains", "show", "KeptWallet", "old")
    assert (old["type"], old["version"], old["fields"]) == ("KeptWallet", 1, {"euros": 5})
    reminders = command(store, "reminders", "list", "--reveal")
    assert [(r["arguments"]["what"], r["name"], r["period"]) for r in reminders] == [
        ("once", None, None),
        ("named", "watchdog", None),
        ("daily", None, 86400),
    ]
    [mark] = command(store, "quarantine", "list")
    assert (mark["subject"], mark["scope"], mark["method"]) == (
        "KeptMeter/meter",
        "message",
        "read",
    )
    observed = command(store, "tombstones", "show", "1")["observed"]
    assert observed["state"] == {"title": "str", "pages": "dict"}
    assert observed["message"]["arguments"]["page"] == 9

    monkeypatch.setattr(sys, "path", list(sys.path))  # loading an app changes both
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    replayed = command(store, "tombstones", "replay", "1", "--app", app.__name__, status=1)
    assert (replayed["outcome"], replayed["error_message"]) == ("crashed", CRASH)


def test_a_reader_finds_its_grains_and_leaves_it_as_it_is(store):
    def contents():
        if isinstance(store, str):
            with postgres.shared().connect(store) as connection:
                tables = (
                    "select relname from pg_class where relnamespace = current_schema::regnamespace"
                )
                return sorted(connection.execute(tables).fetchall())
        return (store / "data.mdb").read_bytes()

    async def read():
        async with ek.open_reader(store) as reader:
            row = await reader.find(app.KeptShelf, key="values").first()
            app.assert_are_the_values(row.state.things)
            wallets = await reader.find(app.KeptWallet).list()
            assert [(r.key, *vars(r.state).values()) for r in wallets] == [
                ("migrated", 700),
                ("old", 500),
            ]
            rows = await read_by_shape(reader._source, "KeptShelf")
            for row in await reader._source.read(lambda view: view.scan("KeptShelf", None, 9)):
                assert list(rows.values(row.key, row.slots)) == ["count", "things"]

    before = contents()
    trio.run(read)
    assert contents() == before


def test_a_grain_of_it_is_erased_with_no_node(store):
    assert command(store, "grains", "erase", "KeptMeter", "meter") == {"erased": True}
    assert command(store, "quarantine", "list") == []
    assert "KeptMeter/meter" not in str(command(store, "tombstones", "list"))
    assert command(store, "store", "verify")["ok"]


def test_the_folder_verifies(tmp_path):
    report = verify(stores_1.copy_lmdb(FOLDER, tmp_path))
    assert report.ok, report.problems
    assert (report.tombstones, report.mail, report.parked, report.outcomes) == (5, 9, 1, 5)


def test_a_new_database_has_the_same_tables_and_functions():
    """They live in the database, so a change reaches no existing store unless it is an upgrade."""

    async def do_nothing(system):
        pass

    def definitions(url):
        host(url, SOON, do_nothing)
        schema = stores_1.schema_of(url)
        text = re.sub(r"--.*", "", stores_1.dump(schema, "--schema-only").replace(schema, ""))
        return [" ".join(statement.split()) for statement in text.split(";")]

    assert definitions(postgres.shared().url()) == definitions(stores_1.copy_postgres(FOLDER))
