"""Closures, handles, pools and exits."""

import asyncio
import errno
import functools
import gc
import os
import signal
import sys
import time
import weakref
from pathlib import Path

import pytest
import trio

import einkorn as ek

KILLED = ek.Killed(ek.StopReason.killed)


def test_a_closure_runs_in_a_child_on_a_copy_of_what_it_captured(tmp_path):
    seen = ["before"]

    def work(fork):
        seen.append("child")
        (tmp_path / "out").write_text(repr((seen, fork.index, fork.parent.pid, os.getpid())))
        return 7

    handle = ek.forks.single(work)
    seen.append("after")
    assert handle.wait() == handle.wait() == ek.Exited(0)
    assert (tmp_path / "out").read_text() == repr((["before", "child"], 0, os.getpid(), handle.pid))
    assert seen == ["before", "after"]
    assert (handle.state, handle.exit_code, handle.alive) == ("exited", 0, False)


async def exit_later(code, fork):
    await trio.to_thread.run_sync(int)
    async with trio.open_nursery():
        sys.exit(code)


@pytest.mark.parametrize("fn", [functools.partial(exit_later, 3), lambda f: exit_later(3, f)])
async def test_an_async_closure_gets_a_loop_of_its_own(fn):
    await trio.to_thread.run_sync(int)  # an idle worker thread, which the child will not have
    assert await ek.wait(ek.forks.single(fn)) == ek.Exited(3)


@pytest.mark.parametrize("start", [ek.forks.single, ek.forks.detach])
def test_raising_gives_faulted_with_the_traceback(start, capfd):
    def work(fork):
        raise ValueError("no café")

    handle = start(work)
    exit = handle.wait()
    assert isinstance(exit, ek.Faulted) and str(exit.error) == "ValueError: no café"
    assert "in work" in exit.error.traceback
    assert (handle.state, handle.exit_code) == ("exited", 1)
    assert "ValueError: no café" in capfd.readouterr().err


def test_a_huge_error_is_shortened_and_does_not_block_the_child():
    def work(fork):
        raise ValueError("\udc80" + "\N{EAR OF RICE}" * 1_000_000)

    assert ek.forks.single(work).wait().error.text.startswith("\udc80\N{EAR OF RICE}")


@pytest.mark.parametrize("leave, given, code", [
    (sys.exit, None, 0), (sys.exit, 4, 4), (sys.exit, -1, 255), (sys.exit, "why", 1),
    (os._exit, 5, 5),
])  # fmt: skip
def test_an_exit_code_comes_through(leave, given, code):
    assert ek.forks.single(lambda fork: leave(given)).wait() == ek.Exited(code)


def test_kill_ends_a_child_and_a_second_kill_does_nothing(sleeper):
    handle = sleeper()
    assert (handle.state, handle.exit_code, handle.alive) == ("running", None, True)
    for _ in range(2):
        handle.kill()
        assert (handle.state, handle.exit_code, handle.alive) == ("killed", -signal.SIGKILL, False)
    assert handle.wait() == KILLED


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
async def test_a_signal_kills_a_child_whatever_the_parent_does_with_it(number, sleeper):
    with trio.open_signal_receiver(number):
        handle = sleeper()
        os.kill(handle.pid, number)
        assert await ek.wait(handle) == KILLED
    assert handle.exit_code == -number


def test_a_pool_numbers_its_children():
    pool = ek.forks.multiple(4, lambda fork: sys.exit(fork.index))
    assert pool.wait_all() == [ek.Exited(code) for code in range(4)]
    assert len({handle.pid for handle in pool}) == len(pool) == 4


def test_a_pool_counts_the_living_and_kills_them_all():
    pool = ek.forks.multiple(3, lambda fork: time.sleep(100 * fork.index))
    try:
        pool[0].wait()
        assert pool.alive_count == 2
    finally:
        pool.kill_all()
    assert pool.alive_count == 0
    assert pool.wait_all() == [ek.Exited(0), KILLED, KILLED]


def descriptors():
    gc.collect()
    return sorted(os.listdir("/proc/self/fd"))


def test_a_pool_that_cannot_be_completed_leaves_nothing(monkeypatch):
    real_fork, pids, before = os.fork, [], descriptors()

    def fork_twice():
        if len(pids) == 2:
            raise OSError(errno.EAGAIN, "no more processes")
        pids.append(real_fork())
        return pids[-1]

    monkeypatch.setattr(os, "fork", fork_twice)
    with pytest.raises(OSError, match="no more processes"):
        ek.forks.multiple(3, lambda fork: time.sleep(100))
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids)
    assert descriptors() == before


async def test_many_tasks_can_wait_and_cancelling_one_leaves_the_child_alone(sleeper):
    before, handle, exits = descriptors(), sleeper(), []

    async def wait():
        exits.append(await ek.wait(handle))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(wait)
        nursery.start_soon(wait)
        with trio.move_on_after(0.01):
            await wait()
        assert handle.alive and not exits
        handle.kill()
    assert exits == [KILLED, KILLED]
    assert descriptors() == before


@pytest.mark.parametrize("start", [ek.forks.single, ek.forks.detach])
def test_a_child_that_nobody_waits_for_leaves_no_zombie(start):
    entry = Path(f"/proc/{start(lambda fork: None).pid}")
    deadline = time.monotonic() + 20
    while entry.exists() and time.monotonic() < deadline:
        time.sleep(0.005)
    assert not entry.exists()


def test_descriptors_stay_level_and_no_child_holds_those_of_its_siblings():
    before = descriptors()

    def count_then_wait(fork):
        count = len(os.listdir("/proc/self/fd"))
        time.sleep(0.1)  # so that the next sibling is made while this one lives
        sys.exit(count - len(before))

    assert set(ek.forks.multiple(20, count_then_wait).wait_all()) == {ek.Exited(1)}
    assert descriptors() == before


def test_a_child_does_not_finalize_the_parent_s_garbage(tmp_path):
    class Knot:
        pass

    gc.disable()
    try:
        knot = Knot()
        knot.itself = knot
        weakref.finalize(knot, (tmp_path / "finalized").touch)
        del knot
        assert ek.forks.single(lambda fork: gc.collect()).wait() == ek.Exited(0)
        assert not (tmp_path / "finalized").exists()
    finally:
        gc.enable()
    gc.collect()
    assert (tmp_path / "finalized").exists()


def test_a_child_cannot_use_the_handle_of_a_sibling(sleeper):
    sibling = sleeper()
    for use in (sibling.kill, sibling.wait, lambda: sibling.alive):
        exit = ek.forks.single(lambda fork, use=use: use()).wait()
        assert f"belongs to process {os.getpid()}" in exit.error.text
    assert sibling.alive


def generator(fork):
    yield


@pytest.mark.parametrize("n, error", [
    (0, ValueError), (-1, ValueError), (2.0, TypeError), (True, TypeError), ("2", TypeError),
])  # fmt: skip
def test_a_pool_needs_a_whole_number_of_children(n, error):
    with pytest.raises(error, match="number of children in a pool"):
        ek.forks.multiple(n, print)


@pytest.mark.parametrize(
    "start", [ek.forks.single, ek.forks.detach, functools.partial(ek.forks.multiple, 2)]
)
def test_what_cannot_be_run_is_refused_in_the_parent(start):
    for fn, cause in [
        (None, "takes a function"),
        (lambda: None, r"calls fn\(fork\)"),
        (generator, "generator"),
        (exit_later(0, None), "not a call of it"),
    ]:
        with pytest.raises(TypeError, match=cause):
            start(fn)


async def test_waiting_for_a_pool_says_how_to():
    pool = ek.forks.multiple(1, lambda fork: None)
    pool.wait_all()
    with pytest.raises(TypeError, match="for handle in pool"):
        await ek.wait(pool)


def test_auto_close_is_switched_only_from_main_and_only_by_a_bool():
    with pytest.raises(RuntimeError, match="only from __main__"):
        ek.forks.set_auto_close(False)
    with pytest.raises(TypeError, match="True or False"):
        ek.forks.set_auto_close("no")


def test_asyncio_can_wait_for_a_fork():
    handle = ek.forks.single(lambda fork: time.sleep(0.05))
    assert asyncio.run(ek.wait(handle)) == ek.Exited(0)
