"""`einkorn store copy`, as an operator uses it. tests/store has what a copy must keep."""

import os
from contextlib import closing

import postgres
import pytest
import trio
from processes import Child

import einkorn as ek
from einkorn.store import GrainStore

LISTS = "grains list", "tombstones list --reveal", "parked list --reveal", "reminders list --reveal"
PASSWORD = "hunter2"


@ek.grain
class Diary:
    pages: int = 0

    async def write(self) -> int:
        self.pages += 1
        return self.pages


@ek.grain
@ek.persist(aliases=["Diary"], version=2)
class Journal:
    pages: int = 0
    bound: int = 0
    margin: ek.Log[str] = ek.Log()
    ready: trio.Event = ek.consume()

    async def write(self) -> int:
        self.pages += 1
        return self.pages

    async def send_to_binder(self) -> None:
        self.margin.append("sent")
        await ek.start_task(self.bind)

    async def bind(self) -> None:
        await self.ready.wait()
        await ek.tell(ek.ref(self).note_bound)

    async def note_bound(self) -> None:
        self.bound += 1

    async def count(self) -> tuple[int, int]:
        return self.pages, self.bound


@ek.grain
class Inbox:
    seen: list[int] = []

    async def take(self, number: int) -> None:
        self.seen.append(number)

    async def read(self) -> list[int]:
        return self.seen


def hosting(store, ready, *classes):
    return ek.open_system(store, classes=classes, provide={trio.Event: ready}, shutdown_timeout=0.1)


def write_once(system):
    return ek.options(system.lookup(Journal, "mine"), idempotency_key="monday").write()


async def leave_work_undone():
    async with hosting("data", trio.Event(), Diary) as system:
        await system.lookup(Diary, "mine").write()
    async with hosting("data", trio.Event(), Journal) as system:
        assert await write_once(system) == 2
        await system.lookup(Journal, "mine").send_to_binder()
        for number in range(20):
            await ek.tell(system.lookup(Inbox, "in").take, number)
    async with GrainStore.open("data") as store:
        await store.bind("Journal", "also mine", await store.resolve("Journal", "mine"))


async def finish_the_work(store):
    ready = trio.Event()
    ready.set()
    async with hosting(store, ready, Journal, Inbox) as system:
        await ek.tell(system.lookup(Inbox, "in").take, 20)
        await ek.testing.settle(system)
        assert await write_once(system) == 2
        assert await system.lookup(Journal, "also mine").count() == (2, 1)
        assert await system.lookup(Journal, "mine").margin.read() == ["sent"]
        seen = await system.lookup(Inbox, "in").read()
        assert [number for number in seen if number != 20] == list(range(20))
        assert len(seen) == 21
    async with GrainStore.open(store) as grains:
        assert await grains.resolve("Diary", "mine") == await grains.resolve("Journal", "mine")


def with_password(url):
    return url.replace("einkorn@", f"einkorn:{PASSWORD}@")


def test_a_store_goes_to_postgresql_and_back_and_each_copy_is_served(einkorn):
    trio.run(leave_work_undone)
    url, counts = postgres.shared().url(), einkorn.json("store", "verify")
    there = einkorn.json("store", "copy", url)
    back = einkorn.json("store", "copy", "back", "--store", url)
    assert there.pop("destination") == back.pop("source")
    assert there.pop("source") == os.path.realpath("data")
    assert back.pop("destination") == os.path.realpath("back")
    assert there == back == {kind: counts[kind] for kind in there}
    assert all(there.values())
    assert einkorn.json("store", "verify", "--store", "back")["ok"]

    for copy in url, "back":
        for words in map(str.split, LISTS):
            assert einkorn.json(*words, "--store", copy) == einkorn.json(*words)
        replay = "tombstones", "replay", 4, "--app", "desk.py", "--store", copy
        assert einkorn.json(*replay, status=1)["error_type"] == "OverflowError"
        trio.run(finish_the_work, copy)
        with closing(Child("desk.py", copy)) as node:
            node.write(["ask", "Account", "alice", "withdraw", 8, "secret-note"])
            assert node.expect("done") == "Quarantined"
            node.finish()


def test_a_live_source_is_refused(einkorn, start_node):
    node, url = start_node(), postgres.shared().url()
    assert "stop it first" in einkorn.mistake("store", "copy", url)
    assert "there is no store" in einkorn.mistake("grains", "list", "--store", url)
    assert node.ask("Account", "alice", "deposit", 0) == 5


def test_a_destination_that_is_not_empty_is_refused(einkorn):
    url = postgres.shared().url()
    assert "and checked the copy" in einkorn("store", "copy", url).out
    assert "not empty" in einkorn.mistake("store", "copy", url)
    assert "not empty" in einkorn.mistake("store", "copy", "data", "--store", url)
    assert "is a file" in einkorn.mistake("store", "copy", "desk.py", "--store", url)
    assert einkorn.json("grains", "list", "--store", url) == einkorn.json("grains", "list")


def test_a_damaged_source_is_refused(einkorn, store):
    file = store / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"worn out", b"worn oat"))
    assert "checksum" in einkorn.mistake("store", "copy", postgres.shared().url())


def test_no_command_shows_the_password_of_a_store(einkorn):
    url = with_password(postgres.shared().url())
    assert PASSWORD not in "".join(einkorn("store", "copy", url))
    assert PASSWORD not in "".join(einkorn("store", "copy", "back", "--json", "--store", url))
    for words in ("copy", url, url), ("verify", url), (url,):
        assert PASSWORD not in "".join(einkorn("store", *words, status=2))
    for source in "data", url:
        assert PASSWORD not in einkorn.mistake("store", "backup", url, "--store", source)
    for command in (
        *("cluster status", "quarantine list", "parked retry --all"),
        *("store verify", "store backup new", "grains inspect Account alice"),
    ):
        assert PASSWORD not in "".join(einkorn(*command.split(), "--store", url))
    for command in (
        *("store backup data", "store copy data", "tombstones show 99"),
        *("grains stop Account alice", "grains show A a"),
        *("call Account alice deposit 1", "cluster drain 1", "parked drop 999"),
    ):
        assert PASSWORD not in einkorn.mistake(*command.split(), "--store", url)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("einkorn:", "guarded:"), ("/postgres?", "/absent?"), ("://", ":/"), ("@", "@@"), ("=", "=-")],
)
def test_a_bad_url_gets_one_line_without_its_password(einkorn, right, wrong):
    url = with_password(postgres.shared().url()).replace(right, wrong)
    assert PASSWORD not in einkorn.mistake("store", "copy", url)
    assert PASSWORD not in einkorn.mistake("store", "copy", "back", "--store", url)
    assert not os.path.exists("back")
