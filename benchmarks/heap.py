"""The heap: the cost of a drop must not grow with what stays alive."""

import random
from functools import partial
from time import perf_counter

import einkorn as ek

from ._model import Target, Trial, Workload, check

FAN_OUT = 4
BATCH = 200


@ek.managed
class Branch:
    def __init__(self) -> None:
        self.leaf: Leaf | None = None


@ek.managed
class Leaf:
    closed = 0

    def on_close(self) -> None:
        Leaf.closed += 1


def grow_tree(heap: ek.Heap, size: int) -> list[Branch]:
    """Each branch also points back at its parent, so the whole tree is one cycle."""
    with heap.scope():
        branches = [Branch() for _ in range(size)]
        for number, branch in enumerate(branches[1:]):
            parent = branch.parent = branches[number // FAN_OUT]
            setattr(parent, f"child_{number % FAN_OUT}", branch)
        heap.roots["tree"] = branches[0]
    return branches


async def drop_leaves(trial: Trial, size: int) -> float:
    heap = ek.Heap()
    branches = grow_tree(heap, size)
    drops, spent = 0, 0.0
    while spent < trial.seconds:
        chosen = random.sample(branches, BATCH)
        with heap.scope():
            for branch in chosen:
                branch.leaf = Leaf()
        start = perf_counter()
        for branch in chosen:
            branch.leaf = None
        spent += perf_counter() - start
        drops += BATCH
        check("leaves closed", Leaf.closed, drops)
    return spent / drops * 1e6


WORKLOADS = [
    Workload(name, f"Drop and close a leaf among {size:,}", "µs", partial(drop_leaves, size=size))
    for name, size in {"drop-2k": 2_000, "drop-200k": 200_000}.items()
]
TARGETS = [Target("drop-200k", over="drop-2k", under=3)]
