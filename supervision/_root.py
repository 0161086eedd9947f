"""The root supervisor: `one_for_one` over every spawned actor, with no budget.

It has no cell and no task. Its children are unrelated, so none waits for another's restart.
"""

from typing import TYPE_CHECKING

import trio

from einkorn._core.exits import StartupFailed

from ._lifecycle import State
from ._restart import NO_ARGUMENTS, wants_restart

if TYPE_CHECKING:
    from ._actor import Actor
    from ._host import Host


class Root:
    def __init__(self, host: "Host") -> None:
        self._host = host
        self.children: dict[Actor, None] = {}

    def child_down(self, child: "Actor") -> None:
        assert child.exit is not None
        never_ran = isinstance(child.exit, StartupFailed) and child.incarnation == 1
        if never_ran or not wants_restart(child.plan.restart, child.exit.reason):
            child.end()
        elif self._host.closing:
            self._restart_for_its_mail(child)
        elif delay := child.restart_delay():
            child.set_timer(delay, child.restart)
        else:
            child.restart()

    def child_ended(self, child: "Actor") -> None:
        self.children.pop(child, None)
        child.plan = NO_ARGUMENTS  # they may be live resources, and nothing can revive it

    def descendants(self) -> "list[Actor]":
        return list(self.children)

    def hurry(self) -> None:
        """The system is closing: wait out no more back-off."""
        for child in [child for child in self.children if child.state is State.DOWN]:
            self._restart_for_its_mail(child)

    def _restart_for_its_mail(self, child: "Actor") -> None:
        # Accepted work may yet call it. Only a crash that used up a message cannot loop.
        if not self._host.closed and (child.crashed_by_mail or child.streak <= 1):
            child.restart()
        else:
            child.end()

    async def stop_all(self, in_order_until: float) -> None:
        """Stop the youngest first, as it may need its elders; when time runs short, all at once."""
        with trio.move_on_at(in_order_until):
            for count, child in enumerate(reversed(list(self.children))):
                child.leave()
                if child.state is not State.ENDED or count % 1024 == 0:
                    await child.wait()
        for child in list(self.children):
            child.leave()
        while self.children:
            await next(iter(self.children)).wait()
