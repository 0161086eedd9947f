"""Runs the real runtime on a virtual clock, with a seeded schedule, store, network and faults.

Invariant: a run is a function of its seed and its list of faults. All nodes and the scenario are
tasks of one trio loop, and whatever lies between them is a timer of the scheduler.
"""

from ._injector import plan_faults
from ._run import Run, run_once
from ._search import failure_of, search, shrink
from ._world import Setup
