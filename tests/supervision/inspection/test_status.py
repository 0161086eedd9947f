"""`ek.status`, `system.inspect`, the statistics and the watchdog."""

import dataclasses
import logging
import threading

import pytest
import trio
from trees import Diary, Leaf, leaf, tree

import einkorn as ek


def pick(record, names):
    return tuple(getattr(record, name) for name in names.split())


def vault(declare, **levels):
    @declare
    @ek.observe(**levels)
    @ek.mailbox(capacity=7)
    @ek.reductions(limit=9)
    class Vault:
        secret: str = "none yet"

        async def keep(self, secret: str) -> None:
            self.secret = secret

        async def hold(self, password: str) -> None:
            await trio.sleep(1000)

        async def consult(self, other) -> None:
            await other.nap(5)

        async def crash(self) -> None:
            raise ValueError("on request")

    return Vault


@pytest.fixture(params=[ek.actor, ek.grain], ids=["actor", "grain"])
def make(request, system):
    async def make(**levels):
        cls = vault(request.param, **levels)
        return await system.spawn(cls) if request.param is ek.actor else system.lookup(cls, "v")

    return make


async def test_status_at_rest_and_after_a_crash(autojump_clock, system, make):
    ref = await make()
    await ref.keep("hunter2")
    await ek.testing.settle(system)
    status = await ek.status(ref)
    assert status.name.startswith("Vault/")
    assert pick(status, "lifecycle incarnation restarts last_exit") == ("running", 1, 0, None)
    assert pick(status, "task_state schedule_reason yields") == (None, "none", 0)
    assert pick(status, "mailbox_len mailbox_capacity arena_max_bytes") == (0, 7, None)
    assert pick(status, "reduction_limit reductions_remaining") == (9, 8)
    assert "hunter2" not in repr(status)
    with pytest.raises(dataclasses.FrozenInstanceError):
        status.restarts = 1
    with pytest.raises(ValueError, match="on request"):
        await ref.crash()
    await ek.testing.settle(system)
    status = await ek.status(ref)
    assert pick(status, "lifecycle incarnation restarts") == ("running", 2, 1)
    assert status.last_exit.error.type == "ValueError"


async def test_status_does_not_queue_behind_a_busy_turn(autojump_clock, system, make):
    ref, other = await make(), await system.spawn(Leaf, Diary(), "other")
    ek.try_tell(ref.consult, other)
    ek.try_tell(ref.hold, "x")
    await trio.sleep(1)
    busy = "task_state schedule_reason mailbox_len"
    assert pick(await ek.status(ref), busy) == ("blocked", "message", 1)
    await trio.sleep(10)
    assert pick(await ek.status(ref), busy) == ("running", "message", 0)


async def test_status_shows_a_spent_budget(system):
    @ek.actor
    @ek.reductions(limit=2)
    class Busy:
        async def work(self):
            pass

    ref, seen = await system.spawn(Busy), set()
    for _ in range(100):
        ek.try_tell(ref.work)
    while (status := await ek.status(ref)).mailbox_len:
        seen.add(pick(status, "task_state schedule_reason reductions_remaining"))
    assert {("ready", "message", 2), ("budget_exhausted", "reduction_yield", 0)} <= seen
    assert status.yields == 50


async def test_status_of_a_supervisor_and_its_children(autojump_clock, system):
    diary = Diary()
    members = {name: leaf(diary, name, restart="temporary") for name in "abc"}
    members |= {"d": leaf(diary, "d"), "e": leaf(diary, "e", start=False)}
    root = await system.spawn(tree(members, max_restarts=3))
    await root.a.terminate(0)
    await ek.fail(root.b)
    await ek.fail(root.d)
    status = await ek.status(root)
    assert pick(status, "state strategy exhausted failure") == ("running", "one_for_one", 0, None)
    assert pick(status, "restarts max_restarts restarts_remaining") == (1, 3, 2)
    assert [pick(child, "name restart task_state incarnation") for child in status.children] == [
        ("a", "temporary", "completed", 1),
        ("b", "temporary", "cancelled", 1),
        ("c", "temporary", None, 1),
        ("d", "permanent", None, 2),
        ("e", "permanent", None, 0),
    ]
    counts = {"configured": 1, "running": 2, "stopped": 1, "failed": 1, "quarantined": 0}
    assert status.counts == counts
    await ek.stop(root)
    assert (await ek.status(root)).state == "stopped"


@pytest.mark.parametrize(
    ("level", "state", "message"),
    [
        ("none", None, None),
        ("redacted", {"secret": "str"}, {"method": "hold", "arguments": {"password": "str"}}),
        ("full", {"secret": "s3"}, {"method": "hold", "arguments": {"password": "pw"}}),
    ],
)
async def test_inspect_shows_what_is_allowed(autojump_clock, system, make, level, state, message):
    ref = await make(mailbox="none", state=level, current_message=level)
    await ref.keep("s3")
    ek.try_tell(ref.hold, "pw")
    await trio.sleep(4)
    seen = await system.inspect(ref)
    assert pick(seen, "mailbox state current_message") == (None, state, message)
    assert (seen.stack is None) == (level == "none")


async def test_a_handler_that_never_returns_can_be_seen_and_killed(autojump_clock, system):
    """Restate 5196."""
    ref = system.lookup(vault(ek.grain), "v")
    ek.try_tell(ref.hold, "pw")
    ek.try_tell(ref.keep, "next")
    await trio.sleep(4)
    seen = await system.inspect(ref)
    assert pick(seen, "mailbox state turn_age") == ({"keep": 1}, None, 4)
    assert seen.current_message == {"method": "hold"}
    assert "await trio.sleep(1000)" in seen.stack
    await ek.stop(ref, "killed")
    await ek.testing.settle(system)
    assert (system.statistics().turns, trio.current_time()) == (2, 4)
    [tombstone] = await system.tombstones.list()
    assert pick(tombstone, "method reason") == ("hold", "killed")
    assert "await trio.sleep(1000)" in tombstone.traceback


async def test_looking_at_a_stored_grain_does_not_activate_it(location):
    @ek.grain
    @ek.observe(state="full")
    class Shelf:
        n: int = 0
        books: ek.Table[str, int] = ek.Table({"first": 1})

        async def bump(self) -> None:
            self.n += 1

    async with ek.open_system(location) as system:
        await system.lookup(Shelf, "old").bump()
        statistics = system.statistics()
        assert pick(statistics, "active_grains turns commits store_failures") == (1, 1, 1, 0)
    async with ek.open_system(location) as system:
        for name, n in [("old", 1), ("new", 0)]:
            seen = await system.inspect(system.lookup(Shelf, name))
            assert seen.state == {"n": n, "books": {"first": 1}}
            assert pick(seen.status, "name lifecycle") == (f"Shelf/{name}", "stopped")
        assert set(dataclasses.astuple(system.statistics())) == {0}


@pytest.mark.parametrize("method", ["block", "block_later"])
async def test_the_watchdog_names_the_line_that_blocks(system, caplog, monkeypatch, method):
    logged = threading.Lock()
    logged.acquire()
    monkeypatch.setattr(
        logging.getLogger("einkorn"), "filters", [lambda record: not logged.release()]
    )

    @ek.actor
    class Hog:
        async def block(self):
            logged.acquire(timeout=60)

        async def block_later(self):
            await trio.lowlevel.checkpoint()
            logged.acquire(timeout=60)

    hog = await system.spawn(Hog)
    await ek.testing.settle(system)
    await getattr(hog, method)()
    while not caplog.messages:
        await trio.lowlevel.checkpoint()
    [line] = caplog.messages
    assert f".{method} has blocked the event loop" in line
    assert f"at {__file__}:" in line
    assert "logged.acquire(timeout=60)" in line


async def test_inspect_shows_a_field_that_still_has_its_default(system, make):
    ref = await make(state="full")
    with pytest.raises(ValueError, match="on request"):
        await ref.crash()
    await ek.testing.settle(system)
    assert (await system.inspect(ref)).state == {"secret": "none yet"}
