"""The plugin behind `--on-asyncio`, by which the tests' grains and actors run on asyncio.

Many handlers wait for a trio event or sleep, only so that their test can hold them there. Those
waits are made to work from asyncio too. The tests that need more of trio are listed, and left out.
"""

import sys
from pathlib import Path

import trio

import einkorn as ek
from einkorn.supervision import from_any_task

NEED_TRIO = Path(__file__).parents[1] / "aio" / "need_trio.txt"


def pytest_configure():
    ek.grain, ek.actor = ek.aio.grain, ek.aio.actor
    waits = {trio: ("sleep", "sleep_forever", "sleep_until"), trio.Event: ("wait",)}
    for owner, names in waits.items():
        for name in names:
            setattr(owner, name, from_any_task(getattr(owner, name)))
    for name in ("checkpoint", "checkpoint_if_cancelled"):
        setattr(trio.lowlevel, name, only_for_tests(getattr(trio.lowlevel, name)))


def only_for_tests(checkpoint):
    """The engine keeps trio's own, so that it fails if it comes to one in an asyncio task."""
    from_anywhere = from_any_task(checkpoint)

    def choose():
        is_engine = sys._getframe(1).f_globals["__name__"].startswith("einkorn.")
        return checkpoint() if is_engine else from_anywhere()

    return choose


def listed():
    """Return the ids of the tests that need trio."""
    lines = (line.partition("#")[0].strip() for line in NEED_TRIO.read_text().splitlines())
    return [f"tests/{line}" for line in lines if line]


def pytest_collection_modifyitems(config, items):
    names = set(listed())
    left_out = [item for item in items if names & {item.nodeid, item.nodeid.partition("[")[0]}]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
