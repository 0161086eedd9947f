"""Waiting, in a test, for a system to have done what it can."""

import trio

from einkorn._system import System
from einkorn.supervision import restarts_promptly


async def settle(system: System) -> None:
    """Return when all work that is due has been done: mail, tasks, commits and prompt restarts."""
    host = system._host
    while True:
        await trio.lowlevel.checkpoint()
        await host.until_quiet()
        if restarting := [a for a in host.root.descendants() if restarts_promptly(a)]:
            await restarting[0].until_changed()
        elif not host.clock.has_due():
            return
