"""This measures how long the loop pauses while very many grains are active but idle."""

import gc

import trio

import einkorn as ek

from ._model import Result, Target, Trial, Workload, check
from .durable import Basket
from .growth import CALLERS, Pauses

GRAINS = 500_000
SECONDS_WATCHED = 1.0  # before the full collection, and again after it


async def pauses(trial: Trial, grains: int = GRAINS) -> Result:
    """Write to each grain once, leave them all idle, and force a full garbage collection."""
    waiting, filling, idling = iter(range(grains)), Pauses(), Pauses()
    # An orderly shutdown of so many would only make the trial longer.
    async with ek.open_system(trial.folder, shutdown_timeout=0) as system:

        async def caller() -> None:
            for id in waiting:
                answer = await system.lookup(Basket, id).add({"item": "flour", "amount": 1})
                check("the answer", answer, {"item": "flour", "held": 1})

        async with filling.watched(), trio.open_nursery() as nursery:
            for _ in range(CALLERS):
                nursery.start_soon(caller)
        async with idling.watched():
            await trio.sleep(SECONDS_WATCHED)
            gc.collect()
            await trio.sleep(SECONDS_WATCHED)
        check("the active grains", system.statistics().active_grains, grains)
    return {"idle": 1000 * idling.longest, "filling": 1000 * filling.longest}


WORKLOADS = [
    Workload(
        f"{key}-pause", f"The loop's longest pause {when}", "ms", pauses, once=True, figure=key
    )
    for key, when in [
        ("idle", f"with {GRAINS:,} idle active grains, in a full collection"),
        ("filling", f"while {GRAINS:,} grains become active"),
    ]
]
TARGETS: list[Target] = []
