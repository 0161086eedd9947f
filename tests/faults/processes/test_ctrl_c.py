"""A real SIGINT, wherever it lands. `stored` checks that none of them leaves a tombstone."""

import random
import signal
import time
from contextlib import closing

import postgres
import pytest


def assert_interrupted(host):
    # Python ends by the signal only for a bare KeyboardInterrupt; for a group it exits with 1.
    assert host.wait() == -signal.SIGINT, host.stderr
    assert host.stderr.splitlines()[-1] == "KeyboardInterrupt"


def begin_turn(host, method, *arguments):
    """Take ledger "a" to 1, and then halfway through another turn."""
    assert host.call("a", "add") == 1
    ticket = host.begin("a", method, *arguments)
    host.expect("in turn")
    return ticket


def begin_sleep(host, seconds):
    ticket = begin_turn(host, "sleep", seconds)
    host.catch_up()  # or the signal might land in the handler, before it sleeps
    return ticket


def test_when_idle(start, stored):
    host = start()
    assert host.call("a", "add") == 1
    host.press_ctrl_c()
    assert_interrupted(host)
    assert stored("a") == [1]


def test_a_spinning_turn_is_rolled_back(start, stored):
    host = start()
    ticket = begin_turn(host, "spin")
    host.press_ctrl_c()
    assert_interrupted(host)
    assert host.expect(ticket).startswith("SystemClosed")
    assert stored("a") == [1]


def test_a_sleeping_turn_may_finish(start, stored):
    host = start()
    ticket = begin_sleep(host, 0.5)
    host.press_ctrl_c()
    assert_interrupted(host)
    assert host.expect(ticket) == 2
    assert stored("a") == [2]


def test_a_turn_that_sleeps_past_the_shutdown_timeout_is_rolled_back(start, stored):
    host = start(shutdown_timeout=0.2)
    ticket = begin_sleep(host, 3600)
    host.press_ctrl_c()
    assert_interrupted(host)
    assert host.expect(ticket).startswith("SystemClosed")
    assert "Ledger/a" in host.stderr
    assert stored("a") == [1]


def test_a_second_press_does_not_wait_for_the_shutdown_timeout(start, stored):
    host = start()
    running = begin_sleep(host, 3600)
    queued = host.begin("a", "add")
    host.catch_up()
    host.press_ctrl_c()
    host.expect("leaving")
    time.sleep(0.1)
    host.press_ctrl_c()
    assert_interrupted(host)
    assert all(host.expect(ticket).startswith("SystemClosed") for ticket in (running, queued))
    assert stored("a") == [1]


@pytest.mark.parametrize("presses", [1, 2, 3])
def test_a_commit_is_finished_and_its_caller_answered(start, faults, stored, presses):
    host = start()
    assert host.call("a", "add") == 1
    faults.hold_syncs()
    ticket = host.begin("a", "add")
    faults.wait_until_held()
    for _ in range(presses):
        host.press_ctrl_c()
        host.expect("leaving")
        time.sleep(0.1)
    faults.release_syncs()
    assert_interrupted(host)
    assert host.expect(ticket) == 2
    assert stored("a") == [2]


@pytest.mark.parametrize("presses", [1, 2])
def test_under_load_exactly_the_answered_calls_are_stored(start, faults, stored, full, presses):
    chance = random.Random(presses)
    faults.delay_syncs(2)  # so that the shutdown lasts long enough for a second press
    answered = dict.fromkeys("abcdefgh", 0)
    for _ in range(20 if full else 3):
        host = start()
        host.begin("host", "load", list(answered) * 6)
        host.expect("answered", chance.randint(1, 500))
        for _ in range(presses):
            time.sleep(chance.uniform(0, 0.01))
            host.press_ctrl_c()
        assert_interrupted(host)
        answered |= host.highest_answers()
        assert stored(*answered) == list(answered.values())


def wait_for_a_blocked_commit(sql):
    query = "select from pg_locks where not granted and relation = 'slots'::regclass"
    while not sql.execute(query).fetchall():
        time.sleep(0.01)


def test_on_postgresql(start, full):
    cases = [("commit", 2), ("commit", 1), ("turn", 1), ("idle", 1)]
    for moment, presses in cases if full else cases[:1]:
        interrupt_a_node(start, moment, presses)


def interrupt_a_node(start, moment, presses):
    url = postgres.shared().url()
    host = start(store=url)
    with closing(postgres.shared().connect(url)) as sql:
        if moment == "turn":
            ticket = begin_turn(host, "spin")
        else:
            assert host.call("a", "add") == 1
        with sql.transaction():
            if moment == "commit":
                sql.execute("lock table slots in exclusive mode")
                ticket = host.begin("a", "add")
                wait_for_a_blocked_commit(sql)
            for _ in range(presses):
                host.press_ctrl_c()
                host.expect("leaving")
                time.sleep(0.1)
        assert_interrupted(host)
        assert sql.execute("select from tombstones").fetchall() == []
    if moment != "idle":
        assert str(host.expect(ticket)).startswith("2" if moment == "commit" else "SystemClosed")
    assert start(store=url).call("a", "read") == 1 + (moment == "commit")
