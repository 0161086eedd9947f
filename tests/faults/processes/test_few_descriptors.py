"""A process that is at its limit of open files."""

import os
import resource
import socket
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import trio
from processes import Child

import einkorn as ek

PROGRAM = Path(__file__).with_name("cramped_host.py")


@pytest.fixture
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("t") / "store"  # short, since it is dialled by hand


def test_opening_works_or_says_why_not_and_leaves_nothing_behind(tmp_path):
    with closing(Child(PROGRAM, tmp_path)) as program:
        assert program.wait() == 0
        attempts = program.heard["attempt"]
        assert len(attempts) == 16, program.stderr
    for pair in zip(attempts[::2], attempts[1::2], strict=True):
        count = 0
        for cramped, leaked, afterwards in pair:
            if isinstance(cramped, str):
                assert cramped.startswith("StoreError") and "too many open files" in cramped
            else:
                assert cramped == (count := count + 1)
            assert (leaked, afterwards) == (0, count := count + 1)
    assert isinstance(attempts[0][0], str) and attempts[-1][0] == 3


def seconds_on_the_cpu(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def use_up_the_descriptors(host, store, crowd):
    pid = host.process.pid
    limit = len(os.listdir(f"/proc/{pid}/fd")) + 5
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, limit))
    for _ in range(30):
        crowd.enter_context(socket.socket(socket.AF_UNIX)).connect(str(store / "host.sock"))
    while "could not be let in" not in host.stderr:
        host.catch_up()


async def test_clients_past_the_limit_wait_while_the_others_are_served(start, store, faults):
    @ek.grain
    class Ledger:
        async def add(self) -> int: ...

    host = start()
    async with ek.connect(store) as early:
        with ExitStack() as crowd:
            use_up_the_descriptors(host, store, crowd)
            assert await early.lookup(Ledger, "a").add() == 1
            assert host.call("a", "crash") == "EinkornError: on request"  # and its tombstone

            spent, began = seconds_on_the_cpu(host.process.pid), time.monotonic()
            with pytest.raises(ek.NotDelivered, match="found no host"):
                async with ek.connect(store, call_timeout=0.5):
                    pass
            assert seconds_on_the_cpu(host.process.pid) - spent < (time.monotonic() - began) / 4

            faults.fail_last_sync()  # after which the store must be opened again
            assert host.call("b", "add").startswith("OutcomeUnknown")
            faults.clear()
            await trio.sleep(0.2)
            outcome = host.call("a", "read")
            assert outcome == 1 or "too many open files" in outcome
        async with ek.connect(store) as late:
            assert await late.lookup(Ledger, "a").add() == 2
    host.finish()
    assert "Too many open files" in host.stderr
    assert host.stderr.count("could not be let in") < 40
