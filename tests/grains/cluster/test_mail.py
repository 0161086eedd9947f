"""Durable mail between nodes, and the races that only several writers have."""

import time
from dataclasses import replace

import pytest
import trio
from nodes import key_on, keys_on
from postgres import until

import einkorn as ek
from einkorn.grains.cluster import _node
from einkorn.grains.cluster._notices import Notices
from einkorn.store import (
    CancelMail,
    Change,
    GrainAddress,
    NewMail,
    Parked,
    Profile,
    StoredReply,
    open_backend,
)
from einkorn.testing import settle

happened = []


@pytest.fixture(autouse=True)
def nothing_yet():
    happened.clear()


@ek.grain
@ek.retry(attempts=1)
class Tray:
    items: list[object] = ek.field([])

    async def take(self, item):
        happened.append(item)
        if item == "bad" and happened.count(item) == 1:
            raise ValueError(item)
        self.items.append(item)

    async def forward(self, to, items):
        for item in items:
            await ek.tell(to.take, item)

    async def begin(self):
        return await ek.start_task(self._work)

    async def _work(self):
        happened.append("begun")
        try:
            await trio.sleep_forever()
        finally:
            happened.append("ended")

    async def read(self):
        return self.items


CLASSES = [Tray]


@pytest.mark.parametrize("hints", [True, False])
async def test_tells_cross_nodes_once_and_in_order(two, monkeypatch, hints):
    if not hints:
        monkeypatch.setattr(Notices, "hint_at_mail", lambda *_: None)
    here, there = two
    sender, receiver = (here.lookup(Tray, key_on(system, Tray)) for system in two)
    for start in range(0, 600, 100):
        await sender.forward(receiver, list(range(start, start + 100)))
    await until(lambda: len(happened) >= 600)
    await settle(there)
    assert await receiver.read() == happened == list(range(600))
    assert [system.statistics().backlog for system in two] == [0, 0]


async def test_a_reminder_is_set_replaced_and_cancelled_from_other_nodes(three):
    key = key_on(three[0], Tray)
    named = [ek.options(system.lookup(Tray, key), reminder="alarm") for system in three]
    await ek.cancel(await ek.tell_after(1, three[1].lookup(Tray, key).take, "cancelled"))
    await ek.tell_after(1, named[1].take, "replaced")
    await ek.tell_after(1.1, named[2].take, "kept")
    await until(lambda: "kept" in happened)
    assert happened == ["kept"]


async def test_a_task_is_interrupted_from_another_node(two):
    here, there = two
    task = await here.lookup(Tray, key_on(there, Tray)).begin()
    await until(lambda: happened)
    await ek.cancel(task)
    await settle(here)
    assert happened == ["begun", "ended"]


async def test_a_task_is_interrupted_though_the_notice_is_lost(two, monkeypatch):
    monkeypatch.setattr(Notices, "cancel_mail", lambda *_: None)
    monkeypatch.setattr(_node, "_TASKS_PER_POLL", 2)
    here, there = two
    keys = keys_on(there, Tray)
    *others, last = [await here.lookup(Tray, next(keys)).begin() for _ in range(3)]
    await until(lambda: len(happened) == 3)
    await ek.cancel(last)
    await until(lambda: "ended" in happened)
    await there._node.cluster.look_for_mail()
    assert happened == ["begun"] * 3 + ["ended"]
    for task in others:
        await ek.cancel(task)
    await settle(here)
    assert happened == ["begun"] * 3 + ["ended"] * 3


async def test_parked_mail_is_listed_and_retried_from_any_node(two):
    here, there = two
    tray = here.lookup(Tray, key_on(there, Tray))
    await ek.tell(tray.take, "bad")
    await settle(here)
    assert await here.parked.retry(await here.parked.list()) == 1
    await settle(here)
    assert await tray.read() == ["bad"]


async def test_the_calendar_is_the_databases_whatever_this_machine_says(nodes, monkeypatch):
    true_time = time.time
    monkeypatch.setattr(time, "time", lambda: true_time() - 5 * 3600)
    system = await nodes.start()
    assert abs(ek.now().timestamp() - true_time()) < 60
    await nodes.stop(system)
    assert abs(ek.now().timestamp() - time.time()) < 60


@pytest.fixture
async def writers(url):
    backends = [await open_backend(url, "node") for _ in range(2)]
    for name, backend in zip("ab", backends, strict=True):
        await backend.membership.join(Profile(name, "", False, ()))
    await backends[0].membership.claim("A", 1, 64)
    yield backends
    for backend in backends:
        await backend.aclose()


async def together(writers, *batches):
    async with trio.open_nursery() as nursery:
        for backend, batch in zip(writers, batches, strict=True):
            nursery.start_soon(backend.commit, batch)


def letter(key, uid="x", kind="tell"):
    return NewMail(GrainAddress("A", key), bytes(16), uid, kind, b"")


async def test_two_nodes_that_write_to_the_same_new_names_do_not_deadlock(writers, sql):
    deadlocks = "select deadlocks from pg_stat_database where datname = current_database()"
    before = sql(deadlocks)
    for round in range(5):
        post = [letter(f"name {round} {n}") for n in range(300)]
        await together(writers, [Change(sends=post)], [Change(sends=post[::-1])])
    for backend in writers:
        await backend.aclose()  # which reports its statistics
    await until(lambda: not sql("select from pg_stat_activity where application_name ~ 'writes'"))
    assert sql("select count(*) from names") == [(1500,)]
    assert sql(deadlocks) == before


async def test_a_tell_that_reaches_two_nodes_at_once_is_stored_once(writers, sql):
    for round in range(10):
        changes = []
        for id in range(50):
            receipt = StoredReply(GrainAddress("A", id), bytes([round]) * 16, b"", 1, 2)
            changes.append(Change(sends=[letter(id)], replies=[receipt], once=True))
        await together(writers, changes, changes)
    assert sql("select count(*) from mail") == [(500,)]


async def test_parking_a_tick_does_not_revive_a_series_that_another_node_has_cancelled(
    writers, sql
):
    owner, other = writers
    await owner.commit([Change(sends=[series := letter(1, "series", "reminder")])])
    (tick,) = await owner.due_mail("A", 1, 1, 9, 99)
    await other.commit([Change(sends=[CancelMail(series.to, series.stream, series.uid)])])
    await owner.commit([Change("A", 1, park=[Parked(tick, b"")], sends=[replace(series, due=9.0)])])
    assert sql("select count(*) from mail") == [(0,)]
