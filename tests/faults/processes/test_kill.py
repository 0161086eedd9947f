"""A host that dies without warning, and the hosts that come after it."""

import random
import signal
import time
from collections import Counter

import pytest

CALLERS = Counter({"hot": 24, **{f"cold {number}": 1 for number in range(24)}})


def kill_under_load(host, chance):
    host.begin("host", "load", list(CALLERS.elements()))
    host.expect("answered", chance.randint(1, 500))
    time.sleep(chance.uniform(0, 0.05))
    assert host.kill() == -signal.SIGKILL, host.stderr


def read_ledgers(host):
    counts = {name: host.call(name, "read") for name in CALLERS}
    assert all(isinstance(count, int) for count in counts.values()), counts
    return counts


def test_a_kill_loses_no_answered_call_and_leaves_no_half_turn(start, faults, stored, full):
    chance = random.Random(2)
    host = start()
    counts = read_ledgers(host)
    for _ in range(20 if full else 6):
        faults.delay_syncs(chance.choice([0, 0, 1, 5]))
        kill_under_load(host, chance)
        answered = counts | host.highest_answers()
        host = start()
        counts = read_ledgers(host)
        for name, in_flight in CALLERS.items():
            assert answered[name] <= counts[name] <= answered[name] + in_flight, name
    host.finish()
    assert stored(*counts) == list(counts.values())


@pytest.mark.parametrize("syncs_done", [0, 1])
def test_a_kill_within_a_commit_leaves_its_turn_whole_or_absent(start, faults, stored, syncs_done):
    host = start()
    assert host.call("a", "add") == 1
    faults.hold_syncs()
    ticket = host.begin("a", "add")
    faults.wait_until_held()
    for _ in range(syncs_done):
        faults.step()
        faults.wait_until_held()
    host.kill()
    faults.clear()
    assert ticket not in host.heard
    assert stored("a") in ([[1], [2]] if syncs_done else [[1]])


def test_a_second_host_is_told_the_pid_of_the_first(start):
    first = start()
    second = start(ready=False)
    assert second.wait() == 1
    last_line = second.stderr.splitlines()[-1]
    assert "StoreLocked" in last_line and f"process {first.process.pid};" in last_line
    assert first.call("a", "add") == 1
    first.kill()
    assert start().call("a", "add") == 2


def test_times_are_unchanged_under_another_time_zone(start):
    host = start(TZ="EST5EDT,M3.2.0,M11.1.0")
    assert host.call("a", "store_times") is None
    host.kill()
    reloaded, written = start(TZ="JST-9").call("a", "show_times")
    assert reloaded == written
