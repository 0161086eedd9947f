"""A URL that leads to no usable store, by each way in. No error may show its password."""

import sys
import traceback
from functools import partial
from urllib.parse import quote

import postgres
import pytest
import trio
from click.testing import CliRunner

import einkorn as ek
from einkorn._system import _client
from einkorn.cli._main import einkorn as command
from einkorn.store import GrainStore

PASSWORD = "hunter2"
COMMANDS = "cluster status", "cluster drain 1", "grains list", "call A a m", "parked drop --all"
CASES = {
    "a malformed URL": "malformed",
    "a lost slash": "both slashes",
    "a wrong password": "password authentication failed",
    "a wrong database": "does not exist",
    "a database that is down": "cannot connect",
    "a newer schema": "upgrade einkorn",
    "a missing extra": "einkorn[postgres]",
}


async def enter(opening, url, **options):
    async with opening(url, **options):
        pass


def spoil(case, url, sql, folder, monkeypatch):
    match case:
        case "a malformed URL":
            return url.replace("@", "@@")
        case "a lost slash":
            return url.replace("://", ":/")
        case "a wrong password":
            return url.replace("einkorn:", "guarded:")
        case "a wrong database":
            return url.replace("/postgres?", "/absent?")
        case "a database that is down":
            return url.replace(
                *(quote(str(f), safe="") for f in (postgres.shared().folder, folder))
            )
        case "a newer schema":
            trio.run(enter, lambda url: ek.open_system(url, classes=[]), url)
            sql("update einkorn_store set format = format + 1")
        case "a missing extra":
            for name in [name for name in sys.modules if name.startswith("einkorn.store.postgres")]:
                monkeypatch.delitem(sys.modules, name)
            monkeypatch.setitem(sys.modules, "psycopg", None)
    return url


@pytest.mark.parametrize("case", CASES)
def test_the_error_names_the_cause_and_not_the_password(
    case, url, sql, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    url = spoil(case, url.replace("einkorn@", f"einkorn:{PASSWORD}@"), sql, tmp_path, monkeypatch)
    texts = []
    patience = 0.3 if case == "a database that is down" else 3600  # the others fail at once
    for opening in ek.open_system, partial(ek.connect, call_timeout=patience):
        with pytest.raises(ek.StoreError) as raised:
            trio.run(enter, opening, url)
        texts.append("".join(traceback.format_exception(raised.value)))
    for words in COMMANDS:
        result = CliRunner().invoke(command, [*words.split(), "--store", url])
        assert (result.exit_code, len(result.stderr.splitlines())) == (1, 1), result.output
        texts.append(result.output)
    assert [text for text in texts if CASES[case] not in text or PASSWORD in text] == []
    assert PASSWORD not in caplog.text
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("outage", ["nothing listens", "it hangs up", "it is starting"])
async def test_a_client_waits_for_a_database_that_is_down(
    outage, url, nodes, nursery, tmp_path_factory, monkeypatch
):
    await nodes.start(classes=[])
    real, folder, tries = postgres.shared().folder, tmp_path_factory.mktemp("pg"), []
    address, open_roster_reader = folder / ".s.PGSQL.5432", _client.open_roster_reader

    async def turn_away(stream):
        await stream.receive_some()
        if outage == "it is starting":
            fields = b"SFATAL\0C57P03\0Mthe database system is starting up\0\0"
            await stream.send_all(b"E" + (4 + len(fields)).to_bytes(4) + fields)

    async def come_up_for_the_second_try(location):
        if tries:
            address.unlink(missing_ok=True)
            address.symlink_to(real / address.name)
        tries.append(location)
        return await open_roster_reader(location)

    if outage != "nothing listens":
        socket = trio.socket.socket(trio.socket.AF_UNIX)
        await socket.bind(str(address))
        socket.listen()
        await nursery.start(trio.serve_listeners, turn_away, [trio.SocketListener(socket)])
    monkeypatch.setattr(_client, "open_roster_reader", come_up_for_the_second_try)
    async with ek.connect(url.replace(*(quote(str(f), safe="") for f in (real, folder)))):
        assert len(tries) == 2


async def test_a_stored_name_that_no_class_can_have_stops_no_node(url, nodes, caplog):
    async with GrainStore.open(url) as store:
        await store.put_slot("Odd\0One", 1, "n", 7)
    await nodes.start(classes=[])
    assert "no class can be stored as 'Odd\\x00One'" in caplog.text
