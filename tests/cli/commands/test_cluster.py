"""The commands on a postgresql:// URL, with real nodes that live, are killed, or are paused."""

import signal
import socket
import time
from contextlib import closing

import postgres
import pytest
from processes import PATIENCE, Child

from einkorn.store import _open
from einkorn.store.tools import _copy


@pytest.fixture
def store(store, einkorn, monkeypatch):
    """A copy of the folder, in PostgreSQL."""
    einkorn("store", "copy", url := postgres.shared().url())
    monkeypatch.setenv("EINKORN_STORE", url)
    return url


@pytest.fixture
def sql(store):
    with postgres.shared().connect(store) as connection:
        yield connection.execute


@pytest.fixture
def soon_dead(sql, monkeypatch):
    """Call it to spare the command a wait of seconds for nodes that will not beat again."""

    def shorten():
        sql("update nodes set dead_after = 0.2")
        monkeypatch.setattr(_open, "DEAD_AFTER", 0.2)
        monkeypatch.setattr("einkorn.cli._access._THREE_BEATS", 0.2)

    return shorten


def row_of(status, node):
    [row] = [row for row in status["nodes"] if f"process {node.process.pid} " in row["process"]]
    return row


def answer_when(einkorn, condition, *words):
    deadline = time.monotonic() + PATIENCE
    while not condition(answer := einkorn.json(*words, "--timeout", PATIENCE)):
        assert time.monotonic() < deadline, answer
        time.sleep(0.1)
    return answer


def status_when(einkorn, condition):
    return answer_when(einkorn, condition, "cluster", "status")


def shares(status, type):
    return sorted(node["shards"].get(type, 0) for node in status["nodes"])


def change_everything(einkorn):
    assert einkorn.json("tombstones", "prune", "--keep", 10) == {"pruned": 2}
    assert len(einkorn.json("tombstones", "list")) == 10
    assert einkorn.json("quarantine", "clear", "Account", "alice") == {"cleared": 1}
    assert einkorn.json("quarantine", "list") == []
    assert einkorn.json("parked", "drop", "--subject", "Account/carol") == {"dropped": 1}
    assert einkorn.json("grains", "delete", "Account", "alice") == {"deleted": True}
    assert "nothing stored" in einkorn.mistake("grains", "show", "Account", "alice")
    assert [one["subject"] for one in einkorn.json("reminders", "list")] == ["Account/7"]
    assert einkorn.json("parked", "retry", "--all") == {"retried": 1}


def test_a_copied_store_runs_on_three_nodes_under_tls(einkorn, start_node, monkeypatch):
    einkorn("cluster", "certs", "certs")
    monkeypatch.setenv("EINKORN_TLS", "certs")
    nodes = [start_node() for _ in range(3)]
    status_when(einkorn, lambda status: shares(status, "Account") == [21, 21, 22])
    assert [node.ask("Account", 7, "deposit", 1) for node in nodes] == [71, 72, 73]
    assert einkorn.json("call", "Account", 7, "--id", "deposit", 1) == 74
    assert einkorn.json("grains", "inspect", "Account", 7, "--id")["stored_tells"] == {}
    assert einkorn.json("grains", "stop", "Account", 7, "--id") == {"stopped": True}
    assert einkorn.json("grains", "stop", "Account", 7, "--id") == {"stopped": False}
    assert "try Account" in einkorn.mistake("call", "Acount", "a", "deposit", 1)
    assert "stop it first" in einkorn.mistake("store", "copy", "back")

    marks_of_workers = "quarantine", "list", "--class", "Worker"
    for node in nodes:
        node.order("wear out")
    workers = answer_when(einkorn, lambda marks: len(marks) == 3, *marks_of_workers)
    for subject in {mark["subject"] for mark in workers}:
        einkorn("quarantine", "clear", subject)
    assert einkorn.json(*marks_of_workers) == []
    einkorn("tombstones", "prune", "--keep", 12)
    change_everything(einkorn)
    assert einkorn.json("call", "Account", "alice", "deposit", 1) == 1

    assert einkorn.json("quarantine", "list", "--store", "data")  # in spite of the variable
    monkeypatch.delenv("EINKORN_TLS")
    assert "uses TLS" in einkorn.mistake("grains", "delete", "Account", "alice")
    einkorn("cluster", "certs", "others")
    assert "same authority" in einkorn.mistake("quarantine", "list", "--tls", "others")
    assert "lacks ca.pem" in einkorn.mistake("quarantine", "list", "--tls", ".", status=2)
    status = einkorn.json("cluster", "status", "--timeout", PATIENCE)
    assert ["uses TLS" in node["trouble"] for node in status["nodes"]] == [True] * 3
    assert einkorn.json("call", "Account", "alice", "deposit", 1, "--tls", "certs") == 2


def test_with_no_node_the_commands_write_to_the_store(einkorn):
    assert einkorn.json("cluster", "status")["nodes"] == []
    printed = einkorn("cluster", "status")
    assert "No node is running" in printed.err
    assert "Account v1 no owner - 64" in " ".join(printed.out.split())
    for command in "call Account a deposit 1", "grains stop Account a", "cluster drain 1":
        assert "no node is running" in einkorn.mistake(*command.split())
    change_everything(einkorn)


def test_the_rows_of_killed_nodes_are_not_in_the_way(einkorn, start_node, soon_dead):
    first, second = start_node("Account"), start_node("Account")
    status = status_when(einkorn, lambda status: shares(status, "Account") == [32, 32])
    first.kill(), second.kill()
    line = einkorn.mistake("cluster", "drain", row_of(status, first)["id"], "--timeout", 0.2)
    assert "still has 32 shards after 0.2 s" in line
    soon_dead()
    assert "no answer" in einkorn("cluster", "status").out
    assert "no node is running" in einkorn.mistake("call", "Account", "a", "deposit", 1)
    change_everything(einkorn)


def test_nor_is_a_node_that_neither_answers_nor_beats(einkorn, start_node, soon_dead, monkeypatch):
    start_node().process.send_signal(signal.SIGSTOP)
    soon_dead()
    monkeypatch.setattr("einkorn.grains.transport._connection.HANDSHAKE_TIMEOUT", 0.1)
    assert "shows a sign of life" in einkorn.mistake("grains", "stop", "Account", "alice")
    assert einkorn.json("grains", "delete", "Account", "alice") == {"deleted": True}
    assert einkorn.json("cluster", "status")["nodes"] == []


def test_a_class_that_no_node_hosts_can_be_looked_after(einkorn, start_node):
    node = start_node("Glass")
    for command in "call Account alice deposit 1", "grains stop Account alice":
        assert "Account" in einkorn.mistake(*command.split())
    change_everything(einkorn)
    assert node.ask("Glass", "new", "shatter", 1) == "OverflowError"


def test_a_call_finds_the_one_node_that_has_a_class_never_used(
    einkorn, start_node, store, monkeypatch
):
    start_node("Glass")
    [first] = [node["id"] for node in einkorn.json("cluster", "status")["nodes"]]
    monkeypatch.setattr("einkorn.grains.cluster._router.Router.any_node", lambda _: first)
    with open("desk.py") as desk, open("annex.py", "w") as annex:
        annex.write(desk.read().replace("class Dud:", "class Annex:"))
    with closing(Child("annex.py", store)) as other:
        other.expect("ready")
        assert "no power" in einkorn.mistake("call", "Annex", "a", "poke")


def test_a_node_that_beats_is_never_said_to_be_absent(einkorn, start_node, sql, monkeypatch):
    monkeypatch.setattr("einkorn.cli._access._THREE_BEATS", PATIENCE)
    start_node()
    with socket.socket() as deaf:  # as the node's address is, if that is another machine's loopback
        deaf.bind(("127.0.0.1", 0))
        sql("update nodes set address = %s", [f"127.0.0.1:{deaf.getsockname()[1]}"])
        for command in "quarantine list", "grains delete Account alice":
            assert "running, but cannot be reached" in einkorn.mistake(*command.split())


def test_status_and_drain(einkorn, start_node):
    first, second = start_node("Account"), start_node("Account", "Glass")
    first.order("supervise")
    status = status_when(einkorn, lambda status: shares(status, "Account") == [32, 32])
    one, two = row_of(status, first), row_of(status, second)
    assert (one["versions"], two["shards"]) == ({"Account": 1}, {"Account": 32, "Glass": 64})
    [shift] = one["supervisors"]["children"]
    assert (shift["strategy"], shift["count"], two["supervisors"]["count"]) == ("one_for_one", 1, 0)
    shown = " ".join(einkorn("cluster", "status", "--timeout", PATIENCE).out.split())
    assert f"{one['id'][:8]} {one['address']} up 32 {one['process']}" in shown
    assert f"Account v1 {two['id'][:8]} v1 32" in shown
    assert f"of {one['id'][:8]} {shift['subject']}: running, one_for_one Worker/" in shown

    assert "no other node can take over Glass, so nothing" in einkorn.mistake(
        "cluster", "drain", two["address"]
    )
    assert one["address"] in einkorn.mistake("cluster", "drain", "nobody")
    assert "names no node" in einkorn.mistake("cluster", "drain", "")
    assert einkorn.json("cluster", "drain", one["id"][:12]) == {"drained": one["id"], "shards": 32}
    status = einkorn.json("cluster", "status")
    assert (row_of(status, first)["shards"], row_of(status, second)["draining"]) == ({}, False)
    assert first.ask("Account", "alice", "deposit", 1) == 6
    assert "is empty" in einkorn("cluster", "drain", one["id"]).out

    first.process.send_signal(signal.SIGSTOP)
    status = einkorn.json("cluster", "status", "--timeout", 1)
    assert row_of(status, first)["supervisors"] is None
    assert row_of(status, first)["trouble"]


@pytest.mark.parametrize("command", ["cluster status", "cluster drain 1"])
def test_a_folder_or_an_empty_schema_is_no_cluster(einkorn, command):
    assert "postgresql://" in einkorn.mistake(*command.split(), "--store", "data", status=2)
    empty = postgres.shared().url()
    assert "the URL that the program opens" in einkorn.mistake(*command.split(), "--store", empty)


def test_a_backup_is_one_snapshot_although_the_node_goes_on(einkorn, start_node, monkeypatch):
    node, pour = start_node(), _copy._pour

    async def write_and_pour(*arguments):
        node.ask("Account", "alice", "deposit", 1)
        node.ask("Glass", "pane", "shatter", 12)
        await pour(*arguments)

    monkeypatch.setattr(_copy, "_pour", write_and_pour)
    assert einkorn.json("store", "backup", "new")["records"] > 0
    shown = einkorn.json("grains", "show", "Account", "alice", "--store", "new")
    assert shown["fields"]["balance"] == 5
    assert einkorn.json("store", "verify", "--store", "new")["ok"]
    assert einkorn.json("store", "verify")["ok"]


def test_a_backup_that_loses_its_snapshot_is_not_made(einkorn, monkeypatch):
    check = _copy._check

    async def reconnect_and_check(old, *rest):
        old.connection.close()
        return await check(old, *rest)

    monkeypatch.setattr(_copy, "_check", reconnect_and_check)
    assert "its snapshot with it" in einkorn.mistake("store", "backup", "new")
    assert "there is no store" in einkorn.mistake("grains", "list", "--store", "new")


def test_verify_finds_a_backlog_that_disagrees_with_the_mail(einkorn, sql):
    sql("delete from parked")
    printed = einkorn("store", "verify", status=1)
    assert "parked" in printed.out + printed.err


@pytest.mark.parametrize("damage", ["class = class + 99", "number = null, value = null"])
def test_a_row_that_cannot_be_copied_gets_one_line(einkorn, sql, damage):
    sql(f"update slots set {damage}")
    assert "damaged row" in einkorn.mistake("store", "verify")
