"""A lone caller's change is committed in its own stack, unless that would hold anyone up."""

from unittest.mock import Mock

import pytest
import trio
import trio.testing

from einkorn._core.errors import NameTaken, StoreError
from einkorn.store import Change, Committer, _commit
from einkorn.store.lmdb import _writer


@pytest.fixture
async def host(folder, opened, nursery, monkeypatch):
    """A store and its committer, for which no disk counts as slow, after one lone commit."""
    monkeypatch.setattr(_writer, "QUICK_SYNC", 60)
    monkeypatch.setattr(_commit, "_HURRY_FOR", 60)
    async with opened(folder) as backend:
        committer = Committer(backend, Mock(), 2**20)
        nursery.start_soon(committer.run)
        await committer.commit("writer", Change("A", 1, "one", version=1))
        await trio.testing.wait_all_tasks_blocked()
        yield backend, committer


def hurry(committer, change):
    settled = []
    committer.submit("writer", change, 0, settled.append)
    committer.hurry()
    return settled


async def test_changes_are_written_and_settled_with_no_step_of_the_loop(host):
    backend, committer = host
    for n in range(3):
        assert hurry(committer, Change("A", 1, slots={"n": n})) == [None]
        assert (await backend.load("A", 1)).slots == {"n": n}
    (taken,), (malformed,) = (
        hurry(committer, c) for c in (Change("A", 2, "one"), Change("A", 1, slots={"n": -1}))
    )
    assert (type(taken), type(malformed)) == (NameTaken, StoreError)
    assert (committer.idle, committer.commits, committer.failures) == (True, 5, 1)


async def test_it_is_left_to_the_task_while_another_can_run(host, nursery):
    _, committer = host
    nursery.start_soon(trio.lowlevel.checkpoint)
    settled = hurry(committer, Change("A", 1, slots={"n": 1}))
    assert settled == []
    await committer.wait_until_idle()
    assert settled == [None]


async def test_it_is_left_to_the_task_once_the_loop_is_due_for_a_step(host, monkeypatch):
    _, committer = host
    assert hurry(committer, Change("A", 1, slots={"n": 1})) == [None]
    monkeypatch.setattr(_commit, "_HURRY_FOR", 0)
    assert hurry(committer, Change("A", 1, slots={"n": 2})) == []
    await committer.wait_until_idle()


def test_a_stalled_disk_neither_holds_the_loop_nor_lets_the_answer_out(start, faults):
    script = """
        from einkorn.store import Committer, _commit
        _commit._HURRY_FOR = 60
        faults, host = DiskFaults.inherited(), await open_backend(folder, "host")
        committer, settled = Committer(host, None, 2**20), []
        async with trio.open_nursery() as nursery:
            nursery.start_soon(committer.run)
            await committer.commit("writer", *put(1))
            faults.hold_syncs()
            committer.submit("writer", *put(2), 0, settled.append)
            committer.hurry()
            faults.wait_until_held()  # with no step of the loop, so the commit began in `hurry`
            committer.submit("writer", *put(3), 0, settled.append)
            for _ in range(10):
                await trio.lowlevel.checkpoint()
            say(settled, await get(host))
            faults.release_syncs()
            await committer.wait_until_idle()
            say(settled, await get(host), committer.commits)
            nursery.cancel_scope.cancel()
    """
    assert start(script, faults.env).finish() == ["[] 1", "[None, None] 3 3"]
