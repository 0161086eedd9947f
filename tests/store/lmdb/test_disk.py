"""Real processes on a disk that is full, failing, slow or stalled."""

import signal

import pytest

from einkorn.store import verify

HOST = """
        faults = DiskFaults.inherited()
        host = await open_backend(folder, "host")
        await host.commit(put(1))
"""


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("fill_disk", "StoreError", "the disk is full"),
        ("fail_syncs", "StoreError", "input/output error"),
        ("fail_last_sync", "OutcomeUnknown", "may or may not be on disk"),
    ],
)
def test_work_goes_on_once_the_disk_has_recovered(folder, start, faults, fault, error, words):
    script = f"""
        reader = await open_backend(folder, "read")
        faults.{fault}()
        crash = Change("New", 1, version=1, tombstone=StoredTombstone(b""))
        for _ in range(2):
            say(await outcome(host.commit([*put(2), crash])))
            say(await get(host), await get(reader), crash.tombstone.sequence)
        faults.clear()
        await host.commit([*put(3), Change("Other", 1, version=2), crash])
        say(await get(reader), (await host.load("Other", 1)).version, crash.tombstone.sequence)
        await host.aclose()
    """
    first, seen, second, seen_again, last = start(HOST + script, faults.env).finish()
    assert first.startswith(error) and words in first and first == second
    assert (seen, seen_again, last) == ("1 1 0", "1 1 0", "3 2 1")
    assert verify(folder).ok


def test_a_write_that_the_system_cuts_short_changes_nothing(folder, start, faults):
    script = """
        import resource
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        say(await outcome(host.commit(put(bytes(200_000)))), await get(host))
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        say(await outcome(host.commit(put(bytes(200_000)))))
    """
    failed, recovered = start(HOST + script, faults.env).finish()
    assert failed.startswith("StoreError") and failed.endswith(" 1") and recovered == "ok"
    assert verify(folder).ok


def test_a_store_that_could_not_be_created_can_be_later(start, faults):
    script = """
        DiskFaults.inherited().fill_disk()
        say(await outcome(open_backend(folder, "host")), os.listdir(folder))
        DiskFaults.inherited().clear()
        say(await outcome(open_backend(folder, "host")))
    """
    failed, recovered = start(script, faults.env).finish()
    assert failed.endswith("the disk is full []") and recovered == "ok"


@pytest.mark.parametrize(
    "clock",
    ["None", "MockClock()", "MockClock(autojump_threshold=0)"],
    ids=["real", "still", "jumping"],
)
def test_a_stalled_sync_holds_the_commit_but_not_the_loop(start, faults, clock):
    script = f"""
        from trio.testing import MockClock
        faults = DiskFaults.inherited()

        async def commit(host):
            await host.commit(put(2))
            say("committed")

        async def scenario():
            host = await open_backend(folder, "host")
            await host.commit(put(1))
            faults.hold_syncs()
            with trio.move_on_after(1e6) as far_deadline:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(commit, host)
                    await trio.to_thread.run_sync(faults.wait_until_held)
                    say("read", await get(host))
                    faults.release_syncs()
            say("read", await get(host), far_deadline.cancel_called)

        trio.run(scenario, clock={clock})
    """
    assert start(script, faults.env).finish() == ["read 1", "committed", "read 2 False"]


@pytest.mark.parametrize(("delay", "clock"), [(0, "None"), (3, "None"), (3, "MockClock()")])
def test_commits_flow_beside_a_busy_loop(start, faults, delay, clock):
    script = f"""
        from trio.testing import MockClock

        async def spin():
            while True:
                await trio.lowlevel.checkpoint()

        async def scenario():
            host = await open_backend(folder, "host")
            async with trio.open_nursery() as nursery:
                for _ in range(100):
                    nursery.start_soon(spin)
                for n in range(20):
                    await host.commit([put(n, id)[0] for id in range(3000 if n == 9 else 100)])
                    await trio.lowlevel.checkpoint()
                nursery.cancel_scope.cancel()
            say(await get(host))

        DiskFaults.inherited().delay_syncs({delay})
        trio.run(scenario, clock={clock})
    """
    assert start(script, faults.env).finish() == ["19"]


def test_ctrl_c_comes_after_the_commit_has_given_its_outcome(start, faults):
    script = """
        import threading

        async def release_after_the_signal():
            await trio.to_thread.run_sync(faults.wait_until_held)
            signal.raise_signal(signal.SIGINT)
            for _ in range(10):
                await trio.lowlevel.checkpoint()
            say("releasing")
            faults.release_syncs()

        faults.hold_syncs()
        trio.lowlevel.spawn_system_task(release_after_the_signal)
        say(await outcome(host.commit(put(2))), await get(host))
        try:
            await trio.lowlevel.checkpoint()
        except KeyboardInterrupt:
            say("interrupted")
        await host.aclose()
        say([thread for thread in threading.enumerate() if thread.name == "einkorn-writer"])
    """
    assert start(HOST + script, faults.env).finish() == ["releasing", "ok 2", "interrupted", "[]"]


@pytest.mark.parametrize("syncs_passed", [0, 1])
async def test_a_kill_in_a_commit_leaves_all_of_it_or_none(
    folder, opened, start, faults, syncs_passed
):
    script = """
        faults.hold_syncs()
        await host.commit([put(2, id)[0] for id in range(500)])
    """
    child = start(HOST + script, faults.env)
    faults.wait_until_held()
    for _ in range(syncs_passed):
        faults.step()
        faults.wait_until_held()
    child.kill()
    assert child.wait() == -signal.SIGKILL
    async with opened(folder) as host:
        assert len(await host.keys("Account", "", None, 1000)) == (500 if syncs_passed else 1)
    assert verify(folder).ok
