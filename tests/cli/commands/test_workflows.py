"""`einkorn workflows`, and what `verify`, `backup` and `copy` do with runs under way."""

from collections import Counter
from contextlib import aclosing, contextmanager
from datetime import datetime, timedelta

import postgres
import pytest
import trio

import einkorn as ek
from einkorn.grains.mail._streams import handle_stream
from einkorn.grains.workflows import find_run
from einkorn.store import CancelMail, Change, DropRecord, GrainAddress, PutRecord, open_backend

RAN = Counter()


def effect(name, value):
    RAN[name] += 1
    return value


def charge():
    if not RAN["the bank is back"]:
        raise ConnectionError("the bank is [b]away\x1b[2J")
    return effect("charge", "charged")


@ek.grain
class Trip:
    approved: bool = False

    async def start(self, method: str, word: str = "") -> ek.Task:
        return await ek.start_task(getattr(self, method), word)

    async def approve(self) -> None:
        self.approved = True

    @ek.workflow
    async def _book(self, word: str) -> list[str]:
        async with ek.semaphore("desks", 2):
            seats = [await ek.step("seat", effect, "seat", f"secret {n}") for n in range(3)]
            await ek.wait_until(lambda: self.approved, name="approval")
        return [*seats, await ek.step("ticket", effect, "ticket", "ticket")]

    @ek.workflow
    async def _rest(self, word: str) -> None:
        try:
            await ek.step(word, effect, "rest", word)
            await ek.sleep(timedelta(days=2), name=word)
        except ek.Interrupted:
            await ek.step("clean up", effect, "clean up", None)
            raise

    @ek.workflow
    @ek.retry(attempts=2, backoff=0.001)
    async def _pay(self, word: str) -> str:
        await ek.step("quote", effect, "quote", 5)
        return await ek.step("charge", charge)


@contextmanager
def hosting(store, classes=(Trip,)):
    with ek.blocking.open_system(store, classes=classes) as system:
        yield system
        system.call(ek.testing.settle, system)


@pytest.fixture(params=["folder", pytest.param("url", marks=pytest.mark.full)])
def place(request, monkeypatch):
    monkeypatch.setenv("EINKORN_STORE", store := "trips" if request.param == "folder" else url())
    return store


def url():
    return postgres.shared().url()


def start_three(store, word="nap"):
    """Leave one run that waits for a condition, one that sleeps and one that is parked."""
    RAN.clear()
    with hosting(store) as system:
        starts = ("rome", "_book"), (7, "_rest"), ("oslo", "_pay")
        tasks = [system.call(system.lookup(Trip, key).start, name, word) for key, name in starts]
        with pytest.raises(ek.WorkflowFailed):
            system.call(ek.result, tasks[2])
    return [task._uid for task in tasks]


def result(system, key, id):
    return system.call(ek.result, ek.Task(system.lookup(Trip, key), id))


def test_runs_are_listed_with_what_they_wait_for_and_shown_with_their_steps(einkorn, place):
    ids = book, rest, pay = start_three(place)
    rows = einkorn.json("workflows", "list")
    assert [row["id"] for row in rows] == ids
    assert [(row["subject"], row["method"], row["state"], row["waits_for"]) for row in rows] == [
        ("Trip/rome", "_book", "waiting", ["approval"]),
        ("Trip/7", "_rest", "waiting", ["nap"]),
        ("Trip/oslo", "_pay", "parked", []),
    ]
    began, until = (datetime.fromisoformat(rows[1][name]) for name in ("began", "until"))
    assert (rows[0]["until"], (until - began).days) == (None, 2)
    assert rows[2]["error"].startswith("ConnectionError: the bank is")
    for words, expected in [
        (("--state", "parked"), [pay]),
        (("--subject", "Trip/7"), [rest]),
        (("--class", "Other"), []),
        (("-n", 1), [book]),
    ]:
        assert [row["id"] for row in einkorn.json("workflows", "list", *words)] == expected
    assert "the oldest 1 of 3" in einkorn("workflows", "list", "-n", 1).err

    quote, charge = einkorn.json("workflows", "show", pay)["steps"]
    assert (quote["name"], quote["status"], quote["attempts"]) == ("quote", "done", 1)
    assert (charge["status"], charge["attempts"], charge["error"]) == (
        "failed",
        2,
        rows[2]["error"],
    )
    assert f"einkorn parked retry {rows[2]['parked_as']}" in einkorn("workflows", "show", pay).out
    for words in (), ("--json",):
        assert "secret" not in einkorn("workflows", "show", book, *words).out
        assert "secret 2" in einkorn("workflows", "show", book, "--reveal", *words).out

    with hosting(place) as system:
        system.call(system.lookup(Trip, "rome").approve)
        returned = result(system, "rome", book)
        shown = einkorn.json("workflows", "show", book, "--reveal")
        assert (shown["state"], shown["result"]) == ("done", returned)
        assert "secret" not in einkorn("workflows", "show", book).out
        assert einkorn.json("workflows", "cancel", book) == {"cancelled": False}
        assert [row["id"] for row in einkorn.json("workflows", "list")] == [rest, pay]


@pytest.mark.parametrize("node", ["hosts it", "hosts another class", "is not running"])
def test_a_cancelled_run_cleans_up_once(einkorn, place, node):
    _, rest, pay = start_three(place)

    def cancel():
        for id in rest, pay:
            printed = einkorn("workflows", "cancel", id)
            assert ("No node is running" in printed.err) == (node == "is not running")

    if node == "is not running":
        cancel()
    elif node == "hosts another class":
        with hosting(place, classes=()):
            cancel()
    with hosting(place) as system:
        if node == "hosts it":
            cancel()
        with pytest.raises(ek.WorkflowFailed, match="was cancelled"):
            result(system, 7, rest)
    assert [einkorn.json("workflows", "show", id)["state"] for id in (rest, pay)] == [
        "cancelled"
    ] * 2
    assert (RAN["rest"], RAN["clean up"], RAN["quote"]) == (1, 1, 1)


def test_what_is_changed_with_no_node_shows_at_once(einkorn, place):
    book, rest, pay = start_three(place)
    einkorn("grains", "delete", "Trip", "id:7")
    einkorn("parked", "retry", "--all")
    states = {row["id"]: row["state"] for row in einkorn.json("workflows", "list")}
    assert states == {book: "waiting", pay: "running"}
    assert einkorn.json("store", "verify")["ok"]
    for id in rest, "nonsense", "\udcff":
        for command in "show", "cancel":
            assert "there is no workflow" in einkorn.mistake("workflows", command, id)


def test_users_text_stays_text(einkorn, awkward):
    _, rest, pay = start_three("data", awkward)
    for words in ["list"], ["show", rest, "--reveal"], ["show", pay]:
        shown = einkorn("workflows", *words).out
        assert "\\x1b[2J" in shown
        assert shown.replace("\n", "").isprintable()


def test_a_backup_and_a_copy_each_way_resume_the_runs_and_repeat_no_step(einkorn):
    book, rest, pay = start_three("trips")
    listed, there, restored = einkorn.json("workflows", "list", "--store", "trips"), url(), url()
    with hosting("trips"):
        einkorn("store", "backup", "backup", "--store", "trips")
    einkorn("store", "copy", there, "--store", "trips")
    einkorn("store", "copy", "back", "--store", there)
    einkorn("store", "backup", "backup of a url", "--store", there)
    einkorn("store", "copy", restored, "--store", "backup of a url")
    for copy in "backup", there, "back", restored:
        assert einkorn.json("store", "verify", "--store", copy)["ok"]
        assert einkorn.json("workflows", "list", "--store", copy) == listed
        RAN.clear()
        RAN["the bank is back"] = 1
        with hosting(copy) as system:
            system.call(system.lookup(Trip, "rome").approve)
            assert result(system, "rome", book) == ["secret 0", "secret 1", "secret 2", "ticket"]
            einkorn("parked", "retry", "--all", "--store", copy)
            assert result(system, "oslo", pay) == "charged"
            einkorn("workflows", "cancel", rest, "--store", copy)
        assert dict.fromkeys(["the bank is back", "ticket", "charge", "clean up"], 1) == RAN
        assert einkorn.json("store", "verify", "--store", copy)["ok"]


def records(*writes):
    return Change(records_of="Trip", records=writes)


def without_its_row(keys, id):
    return Change(sends=[CancelMail(GrainAddress("Trip", keys.id), handle_stream(id, None), id)])


DAMAGE = {
    "use number 2 of its step 'seat' is missing": lambda keys, _: records(DropRecord(keys.step(2))),
    "a record of a workflow is damaged": lambda keys, _: records(PutRecord(keys.step(1), b"\x90")),
    "of a workflow is damaged": lambda keys, _: records(PutRecord(keys.head, b"?")),
    "nothing would resume it": without_its_row,
}


@pytest.mark.parametrize("problem", DAMAGE)
def test_verify_finds_a_run_that_could_not_go_on(einkorn, problem):
    async def damage(id):
        async with aclosing(await open_backend("trips", "guest")) as store:
            _, keys, _ = await find_run(store, id)
            assert not await store.commit([DAMAGE[problem](keys, id)])

    trio.run(damage, start_three("trips")[0])
    [found] = einkorn.json("store", "verify", "--store", "trips", status=1)["problems"]
    assert problem in found
