"""The data behind the views."""

import gc
import shlex
import weakref
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import postgres
import pytest
import trio
from sites import Site

import einkorn as ek
from einkorn.dashboard import _crashes, _views
from einkorn.store import Change, StoredTombstone
from einkorn.tombstones import pack

VIEWS = ("overview", "activity", "supervision", "tombstones", "quarantine", "parked", "nodes")


class Manners:
    pin: str = "state-secret"

    async def touch(self) -> None:
        pass

    async def hang(self, card: str) -> None:
        await trio.sleep_forever()

    @ek.retry(attempts=1)
    async def crash(self, card: object) -> None:
        raise ValueError("no good")


@ek.grain
@ek.tombstone(quarantine=True)
class Ordinary(Manners):
    pass


@ek.grain
@ek.observe(mailbox="none", current_message="none")
class Reticent(Manners):
    pass


@ek.grain
@ek.observe(state="redacted", current_message="full")
class Candid(Manners):
    pass


@ek.actor
class Cog:
    async def jam(self) -> None:
        raise RuntimeError("jammed")

    async def spin(self) -> None:
        pass


@ek.actor
class Holder:
    @ek.accept(Cog)
    def took(self, cog) -> None:
        pass

    async def on_start(self) -> None:
        await ek.spawn(Cog)


@ek.supervisor(max_restarts=5)
class Gearbox:
    cog = ek.child(Cog)
    holder = ek.child(Holder)
    spare = ek.child(Cog, start=False)


@pytest.fixture
async def system():
    async with ek.open_system(":memory:", shutdown_timeout=0) as system:
        yield system


async def crash(grain, card="card-secret", times=1):
    for _ in range(times):
        with suppress(ValueError):
            await grain.crash(card)


def column(rows, *names):
    return [tuple(row[name] for name in names) if names[1:] else row[names[0]] for row in rows]


async def test_the_charts_follow_the_calls(system, site):
    await crash(system.lookup(Ordinary, "warm"))
    data = await site.view("overview", lambda data: any(column(data["samples"], "failed")))
    assert all(any(column(data["samples"], name)) for name in ("calls", "commits", "p50", "p99"))
    assert column(data["latest"], "subject") == ["Ordinary/warm"]


async def test_the_busiest_are_ranked_among_many(system, site):
    cogs = [await system.spawn(Cog) for _ in range(1100)]
    for cog in [*cogs, *[cogs[-1]] * 30, *[cogs[0]] * 10]:
        await cog.spin()
    data = await site.view(
        "activity", lambda data: column(data["busiest"], "subject")[:2] == ["Cog/1100", "Cog/1"]
    )
    assert len(data["busiest"]) == 10
    assert column(data["methods"], "spec", "method") == [("Cog", "spin")]


async def test_a_stuck_turn_and_its_mail_stay_in_sight_as_far_as_observe_allows(system, site):
    async def hang(grain):
        with suppress(ek.EinkornError):
            await grain.hang("card-secret")

    async with trio.open_nursery() as nursery:
        for cls, key, calls in [(Ordinary, 1, 3), (Ordinary, 2, 6), (Reticent, 3, 9)]:
            for _ in range(calls):
                nursery.start_soon(hang, system.lookup(cls, key))
        data = await site.view(
            "activity", lambda data: sum(row["age"] > 0.5 for row in data["longest"]) == 3
        )
        nursery.cancel_scope.cancel()
    fullest = column(data["fullest"], "subject", "waiting", "mostly")
    assert fullest == [("Ordinary/2", 5, ["hang"]), ("Ordinary/1", 2, ["hang"])]
    [reticent] = [row for row in data["longest"] if row["subject"] == "Reticent/3"]
    assert (reticent["method"], reticent["waiting"], reticent["mostly"]) == (None, None, [])
    assert "secret" not in str(data)


async def test_it_lets_go_of_a_grain_that_has_left(system, site):
    await (grain := system.lookup(Ordinary, 1)).touch()
    activation = weakref.ref(grain._existing_cell())
    await ek.stop(grain)
    await site.view("overview", lambda data: data["busiest"])
    gc.collect()
    assert activation() is None


async def test_a_class_can_hide_the_method_that_crashed(system, site):
    await crash(system.lookup(Reticent, 1))
    shown = (await site.view("tombstones/1"))["tombstone"]
    assert (shown["method"], shown["traceback"], shown["error_type"]) == (None, "", "ValueError")
    data = await site.view("overview", lambda data: data["latest"])
    assert column(data["latest"], "method") == [None]


async def test_no_view_shows_arguments_or_state_unless_observe_allows(system, site):
    await crash(ordinary := system.lookup(Ordinary, 1), times=3)
    await ek.tell(ordinary.crash, "mail-secret")
    await ek.testing.settle(system)
    for name in (*VIEWS, *(f"tombstones/{n}" for n in range(1, 5))):
        assert "secret" not in str(await site.view(name))
    assert column((await site.view("quarantine"))["marks"], "subject") == ["Ordinary/1"]
    assert column((await site.view("parked"))["parked"], "method") == ["crash"]

    await crash(system.lookup(Candid, 1), [2**63 - 1, float("nan"), "é"])
    shown = (await site.view("tombstones/5"))["tombstone"]
    assert shown["state"] == [["pin", '"str"']]
    assert shown["arguments"][0][1].startswith(f"[{2**63 - 1}, ")
    assert 'raise ValueError("no good")' in shown["traceback"]


@pytest.mark.parametrize("sequence", ["1", "0", "-1", "x", "²", "9" * 18, "9" * 5000])
async def test_a_tombstone_that_is_not_there_is_none(site, sequence):
    assert (await site.view(f"tombstones/{sequence}"))["tombstone"] is None


async def test_the_tree_shows_supervisors_owners_and_restarts(system, site):
    gearbox = await system.spawn(Gearbox)
    await ek.fail(gearbox.cog)
    [top] = (await site.view("supervision"))["tree"]["children"]
    assert (top["strategy"], top["budget"], top["left"]) == ("one_for_one", 5, 4)
    assert column(top["children"], "lifecycle", "restarts", "last_exit", "count") == [
        ("running", 1, "abnormal", 0),
        ("running", 0, None, 1),
        ("configured", 0, None, 0),
    ]
    assert top["children"][1]["children"][0]["subject"].startswith("Cog/")


async def test_a_wide_tree_is_cut_and_keeps_those_in_trouble(system, site):
    cogs = [await system.spawn(Cog) for _ in range(300)]
    await ek.fail(cogs[-1])
    tree = (await site.view("supervision"))["tree"]
    assert (tree["count"], len(tree["children"])) == (300, 50)
    assert tree["children"][-1]["subject"] == "Cog/300"


async def test_patterns_are_ranked_and_follow_new_crashes_and_pruning(location):
    async def patterns():
        return column((await site.view("tombstones"))["patterns"], "subject", "matches", "deadly")

    async with ek.open_system(location) as system:
        site = Site.of(system)
        await crash(system.lookup(Candid, "a"), times=300)
        await crash(system.lookup(Candid, "b"))
        assert await patterns() == [("Candid/a", 300, True), ("Candid/b", 1, False)]
        await crash(system.lookup(Candid, "b"))
        assert await patterns() == [("Candid/a", 300, True), ("Candid/b", 2, False)]
        await system._node.backend.prune_tombstones(11)
        assert await patterns() == [("Candid/a", 290, True), ("Candid/b", 2, False)]
        await system._node.backend.prune_tombstones(300)
        assert await patterns() == [("Candid/b", 2, False), ("Candid/a", 1, False)]
        await system._node.backend.prune_tombstones(1000)
        assert await patterns() == []


async def test_only_the_newest_tombstones_are_read_and_only_once(system, site, monkeypatch):
    await crash(system.lookup(Candid, 1))
    [real], backend, read = await system.tombstones.list(), system._node.backend, []
    records = (pack(replace(real, subject=f"Candid/{n}"), {}) for n in range(2 * _crashes.RANKED))
    await backend.commit([Change(tombstone=StoredTombstone(record)) for record in records])
    tombstones = backend.tombstones

    async def counting(before, limit):
        read.extend(page := await tombstones(before, limit))
        return page

    monkeypatch.setattr(backend, "tombstones", counting)
    data = await site.view("tombstones")
    assert (len(data["patterns"]), data["ranked"]) == (50, _crashes.RANKED)
    assert len(read) < _crashes.RANKED + 1000
    read.clear()
    await crash(system.lookup(Candid, "new"), times=2)
    assert (await site.view("tombstones"))["patterns"][0]["subject"] == "Candid/new"
    assert len(read) < 1000


async def test_long_lists_of_marks_and_parked_mail_are_cut(system, site, monkeypatch):
    monkeypatch.setattr(_views, "ROWS", 10)
    system.quarantine.configure(threshold=1)
    for key in range(25):
        await ek.tell(system.lookup(Ordinary, key).crash, key)
    await ek.testing.settle(system)
    marks, parked = await site.view("quarantine"), await site.view("parked")
    assert (len(marks["marks"]), marks["more_marks"]) == (10, True)
    assert (len(parked["parked"]), parked["statistics"]["parked"]) == (10, 25)


async def test_a_store_that_fails_is_reported_and_the_dashboard_goes_on(system, site, monkeypatch):
    async def failing(*_):
        raise ek.StoreError("the disk is on fire")

    monkeypatch.setattr(system._node.backend, "tombstones", failing)
    answer = await site.get("api/tombstones")
    assert (answer.status_code, answer.json()["error"]) == (503, "the disk is on fire")
    overview = await site.view("overview")
    assert ("samples" in overview, overview["latest_error"]) == (True, "the disk is on fire")


async def test_the_replay_command_survives_the_shell(tmp_path):
    store = tmp_path / "it's $(here) ; too"
    async with ek.open_system(store) as system:
        site = Site.of(system)
        await crash(system.lookup(Candid, 1))
        command = (await site.view("tombstones/1"))["tombstone"]["replay"]
    assert shlex.split(command) == [
        *("cd", str(Path(__file__).parents[2]), "&&"),  # as its packages have no __init__.py
        *("einkorn", "tombstones", "replay", "1", "--app", __name__, "--store", str(store)),
    ]


async def test_no_view_shows_the_password_of_a_database():
    url = postgres.shared().url(user="einkorn:hunter2")
    async with ek.open_system(url, classes=[Candid]) as system:
        site = Site.of(system)
        await crash(system.lookup(Candid, 1))
        [tombstone] = await system.tombstones.list()
        detail = await site.view(f"tombstones/{tombstone.sequence}")
        assert detail["tombstone"]["replay"].endswith('--store "$EINKORN_STORE"')
        assert "hunter2" not in str([detail, *[await site.view(name) for name in VIEWS]])
