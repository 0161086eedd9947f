"""A seed is a whole history, in any process."""

import os

from processes import python, with_support
from promises.workloads import WORKLOADS

from einkorn.testing._simulator import run_once


def test_a_seed_gives_the_same_trace_in_another_process_with_other_hashes(full):
    seeds = 20 if full else 1
    there = python(
        *("-m", "promises", str(seeds), "--trace"),
        env=with_support(os.environ | {"PYTHONHASHSEED": "12345"}),
    )
    runs = [
        run_once(setup_for(nodes, seed), seed)
        for seed in range(seeds)
        for setup_for in WORKLOADS.values()
        for nodes in (1, 3)
    ]
    assert there.stdout.splitlines() == [line for run in runs for line in run.trace.lines()]
    assert len({tuple(run.trace.lines()) for run in runs}) == len(runs)


def test_importing_einkorn_does_not_import_the_simulator():
    assert (
        "simulat"
        not in python(
            "-c", "import sys, einkorn; print(set(sys.modules) - {'einkorn.testing._simulate'})"
        ).stdout
    )
