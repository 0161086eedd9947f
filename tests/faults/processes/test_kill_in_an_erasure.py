"""An erasure that a kill cuts short shows nothing of its grain, and the next host finishes it."""

import os
import signal

import postgres
import pytest
from kept.stores_1 import dump
from people import traces_in
from processes import python, with_support

from einkorn.store import compact, verify

PROGRAM = """
import logging, os, signal, sys
import trio
import einkorn as ek
from einkorn.store import open_backend
from people import NAME, Person, live

async def main(store, commits):
    async def commit_or_die(changes, left=iter(range(int(commits)))):
        if next(left, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        return await commit(changes)

    backend = await open_backend(store, "node", 0.5 if "://" in store else None)
    backend.can_commit_now, commit = lambda: False, backend.commit
    async with ek.open_system(backend) as system:
        if commits == "0":
            print([key async for key in system.keys(Person)])
            while await system.resolve(Person, NAME) is not None:
                await trio.sleep(0.01)
        else:
            await live(system, rows=1100)
            backend.commit = commit_or_die
            await system.erase(system.lookup(Person, NAME))

logging.disable()
trio.run(main, *sys.argv[1:])
"""


def kill_and_start_again(store, commits):
    env = with_support(dict(os.environ))
    python("-c", PROGRAM, store, commits, status=-signal.SIGKILL, env=env)
    assert python("-c", PROGRAM, store, 0, env=env).stdout.strip() == "['bob@example.com']"


@pytest.mark.parametrize("commits", [3, *(pytest.param(n, marks=pytest.mark.full) for n in (1, 9))])
def test_in_a_folder(tmp_path, commits):
    kill_and_start_again(store := tmp_path / "store", commits)
    compact(store)
    assert verify(store).ok and traces_in((store / "data.mdb").read_bytes()) == []


@pytest.mark.full
@pytest.mark.parametrize("commits", [1, 7])
def test_in_postgresql(commits):
    kill_and_start_again(url := postgres.shared().url(), commits)
    assert traces_in(dump(url.partition("?schema=")[2]).encode()) == []
