"""Durable mail, reminders and tasks, when the process dies without warning."""

import random
import signal
import time
from contextlib import closing
from pathlib import Path

import pytest
from processes import Child

from einkorn.store import verify

PROGRAM = Path(__file__).with_name("mail_host.py")


def run(store, *arguments):
    """All that the host said, or None if it killed itself."""
    with closing(Child(PROGRAM, store, *arguments)) as host:
        status = host.wait()
        assert status in (0, -signal.SIGKILL), host.stderr
        return None if status else {topic: values[-1] for topic, values in host.heard.items()}


def test_the_money_adds_up_and_each_transfer_arrives_once_and_in_order(store, full):
    chance, answered = random.Random(4), []
    for seed in range(30 if full else 5):
        with closing(Child(PROGRAM, store, "trade", seed)) as host:
            host.expect("paid", chance.choice([1, 20, 200, 600]))
            time.sleep(chance.uniform(0, 0.02))
            assert host.kill() == -signal.SIGKILL, host.stderr
            answered += map(tuple, host.heard["paid"])
    balances, sent, received, out_of_turn = zip(*run(store, "audit")["accounts"], strict=True)
    assert sum(balances) == 100 * 1000
    assert not any(out_of_turn)
    paid = {(a, int(b)): n for a, counts in enumerate(sent) for b, n in counts.items()}
    assert paid == {(int(a), b): n for b, counts in enumerate(received) for a, n in counts.items()}
    assert len(set(answered)) == len(answered)
    assert all(number <= paid[payer, payee] for payer, payee, number in answered)
    assert verify(store).ok


@pytest.mark.parametrize(("how", "method"), [("tell", "step"), ("task", "_dig")])
def test_what_kills_the_process_is_parked_and_its_neighbours_are_not(store, how, method):
    assert run(store, "lay", how) is None
    said = next(filter(None, (run(store, "clear", 1) for _ in range(8))))
    assert said["parked"] == [["Minefield/0", "ProcessKilled", 4]]
    assert sorted(said["done"][0]) == ["after", "before", f"parked {method}"]
    assert said["done"][1:] == [["slow"]] * 3


@pytest.mark.parametrize(("what", "done"), [("reminder", "rung"), ("task", "dug at attempt 2")])
def test_a_death_in_a_reminder_or_a_task_leaves_one_effect(store, what, done):
    assert run(store, "risk", what) is None
    for _ in range(2):
        assert run(store, "clear", 0)["done"][0] == [done]
