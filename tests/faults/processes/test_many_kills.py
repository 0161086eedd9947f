"""A node with every durable feature in use is killed again and again, and audited each time.

`KILLS=1000 scripts/test -n0 -s tests/faults/processes/test_many_kills.py` sets the number, and
`KILLS_SEED` the load and the moments.
"""

import os
import random
import shutil
import time
from collections import Counter

import pytest
from books import Books

KILLS_TO_A_STORE = 20  # an audit reads all that went before, so the stores are kept small


def wait_for_a_moment_to_kill(bank, chance):
    if chance.random() < 0.2:
        time.sleep(chance.uniform(0, 0.03))  # as it opens the store, or takes over the mail
    else:
        bank.expect("answered", chance.randint(1, 100))
        time.sleep(chance.uniform(0, 0.01))


@pytest.mark.timeout(0)  # each wait has a limit of its own
def test_no_kill_loses_or_doubles_anything(bank, store, full):
    kills = int(os.environ.get("KILLS", 100 if full else 6))
    seed = int(os.environ.get("KILLS_SEED", 0))
    chance, tally = random.Random(seed), Counter()
    for first in range(0, kills, KILLS_TO_A_STORE):
        books = Books(bank, store)
        for life in range(first, min(kills, first + KILLS_TO_A_STORE)):
            bank.faults.delay_syncs(chance.choice([0, 0, 1, 3]))
            books.start_trading(f"{seed}.{life}")
            wait_for_a_moment_to_kill(bank, chance)
            books.kill_and_check()
        tally += books.tally
        shutil.rmtree(store, ignore_errors=True)
    print(dict(tally))
    assert tally["kills"] == kills
    assert all(tally[what] for what in ("answered", "unanswered", "repeats", "mail at a kill"))
