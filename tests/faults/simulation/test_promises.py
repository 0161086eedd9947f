"""The engine keeps its promises under the simulator's faults, and is caught when it does not."""

import random

import pytest
from promises import purse
from promises.checkers import CHECKERS
from promises.planted import PLANTED
from promises.workloads import WORKLOADS

import einkorn as ek
from einkorn.testing._simulator import failure_of, plan_faults, run_once, shrink

PARTS = 4  # so that the seeds can be shared out among processes


@pytest.mark.parametrize("part", range(PARTS))
@pytest.mark.parametrize(
    ("workload", "nodes", "quick", "thorough"),
    [
        ("turns", 1, 60, 1000),
        ("turns", 3, 16, 200),
        ("transactions", 1, 20, 200),
        ("transactions", 3, 4, 60),
        ("history", 1, 8, 120),
        ("history", 3, 4, 40),
        ("workflows", 1, 12, 200),
        ("workflows", 3, 4, 60),
        ("indexes", 1, 2, 24),
        ("indexes", 3, 2, 24),
    ],
)
def test_every_checker_passes(workload, nodes, quick, thorough, part, full):
    for seed in range(part, thorough if full else quick, PARTS):
        run = run_once(setup := WORKLOADS[workload](nodes, seed), seed)
        if run.failure is not None:
            raise failure_of(shrink(setup, run), len(run.faults))


FOUND = {
    "a grain with a held ask is evicted for ever": (1, 444),
    "two transactions give way in turn to an ask that follows one": (1, 484),
    "a held call of a transaction is taken for a deadlock": (3, 1),
    "a place is kept for a rerun that has long ended": (3, 245),
    "a told transaction is parked for a call that never began": (3, 645),
    "a told transaction is parked after two deaths by chance": (3, 853),
    "a member is read afresh before the turn ahead of a failed transaction is written": (1, 1063),
    "a transaction spins behind one that waits for its tells": (1, 1474),
    "settle leaves a retry whose node was killed as it stored the failure": (1, 344),
    "in a shutdown, a grain with a held ask leaves and comes back for ever": (1, 2038),
}


@pytest.mark.parametrize("name", FOUND)
def test_a_seed_that_once_failed_passes(name):
    nodes, seed = FOUND[name]
    if (run := run_once(WORKLOADS["transactions"](nodes, seed), seed)).failure is not None:
        raise failure_of(run, len(run.faults))
    assert sum("is undone with its transaction" in line for line in run.trace.lines()) < 500


def test_a_revision_is_found_by_its_number_though_the_clock_was_set_back():
    if (run := run_once(WORKLOADS["history"](1, 124), 124)).failure is not None:
        raise failure_of(run, len(run.faults))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.full] * p.is_slow) for n, p in PLANTED.items()]
)
def test_a_planted_fault_is_caught(name):
    planted = PLANTED[name]
    with planted.in_place():
        for seed in range(200):
            faults = plan_faults(seed, planted.nodes, planted.shown_by)
            run = run_once(WORKLOADS[planted.workload](planted.nodes, seed), seed, faults)
            if getattr(run.failure, "promise", None) in planted.promises:
                return
    pytest.fail("no checker noticed")


def test_each_promise_has_a_checker_and_a_planted_fault_of_its_own():
    promises = list(range(1, 8))
    assert [checker.Broken.promise for checker in CHECKERS] == promises
    assert all(any(p.promises == {promise} for p in PLANTED.values()) for promise in promises)


async def test_the_real_stores_give_the_results_that_the_simulator_checks_for(location):
    script = purse.new_script(30, random.Random(7))
    async with ek.open_system(location, classes=[purse.Purse]) as system:
        assert await purse.results_of(script, system) == purse.expected_of(script, {})
