"""The root supervisor: `one_for_one` over every spawned actor, with no budget.

It has no cell and no task. Its children are unrelated, so none waits for another's restart.
"""

from collections import deque
from weakref import WeakKeyDictionary

import trio

from einkorn._core.exits import StartupFailed

from ..actors import _lifecycle as lifecycle
from ..actors._actor import Actor
from ..actors._lifecycle import DOWN, ENDED
from ..actors._restart import wants_restart
from ..declare._supervisor import NO_ARGUMENTS, ChildOptions
from ..turns._turn import Turn
from ._supervisor import Supervisor

_STOPS_PER_STEP = 128
_FAILED_KEPT = 20


class Root:
    """Is the parent of every actor that has no supervisor and no owner."""

    def __init__(self) -> None:
        self.children: dict[Actor, None] = {}
        self.failed = deque[Actor](maxlen=_FAILED_KEPT)  # supervisors that gave up, to be shown
        self._revivable: WeakKeyDictionary[Actor, ChildOptions] = WeakKeyDictionary()

    def adopt(self, child: Actor) -> None:
        self.children[child] = None

    def child_down(self, child: Actor) -> None:
        assert child.exit is not None
        never_ran = isinstance(child.exit, StartupFailed) and child.incarnation == 1
        if never_ran or not wants_restart(child.options.restart, child.exit.reason):
            lifecycle.end(child)
        elif child.runtime.closing:
            self._restart_at_once_or_never(child)
        else:
            lifecycle.restart_after(child, child.restart_delay())

    def child_ended(self, child: Actor) -> None:
        self.children.pop(child, None)
        if isinstance(child, Supervisor) and child.exhausted:
            self.failed.append(child)
        if child.mark is not None:
            self._revivable[child] = child.options
        child.replace_options(NO_ARGUMENTS)  # they may be live resources

    def revive(self, child: Actor) -> Turn:
        """Start again an actor that quarantine ended. No other has kept its arguments."""
        if child.mark is not None or child not in self._revivable:
            raise child.gone_error()
        child.replace_options(self._revivable.pop(child))
        self.children[child] = None
        return lifecycle.start(child)

    def descendants(self) -> list[Actor]:
        return [actor for child in self.children for actor in child.family()]

    def hurry(self) -> None:
        """Wait out no more back-off, as the system is closing."""
        for actor in self.descendants():
            actor.hurry()
        self.hurry_own()

    def hurry_own(self) -> None:
        for child in list(self.children):
            if child.state is DOWN:  # asked late: the end of one may end those that it held
                self._restart_at_once_or_never(child)

    def _restart_at_once_or_never(self, child: Actor) -> None:
        if child.worth_a_last_restart():
            lifecycle.restart(child)
        else:
            lifecycle.end(child)

    async def stop_all(self, in_order_until: float) -> None:
        """Stop the youngest first, as it may need its elders; when time runs short, all at once."""
        await _stop_in_order(list(self.children), in_order_until)
        await _stop_together(list(self.children))
        while self.children:
            await next(iter(self.children)).wait()

    async def stop_those_with_hooks(self, in_order_until: float) -> None:
        """Stop those that must wind down. The others can serve unfinished work to the very end."""
        hooked = [child for child in self.children if child.needs_winding_down()]
        await _stop_in_order(hooked, in_order_until)
        await _stop_together(hooked)
        for child in hooked:
            await child.wait()


async def _stop_together(actors: list[Actor]) -> None:
    """Stop them in quick succession, or their hooks would use up each other's grace."""
    for count, actor in enumerate(actors, 1):
        lifecycle.leave(actor)
        if count % _STOPS_PER_STEP == 0:
            await trio.lowlevel.cancel_shielded_checkpoint()


async def _stop_in_order(actors: list[Actor], until: float) -> None:
    with trio.move_on_at(until):
        for count, actor in enumerate(reversed(actors)):
            lifecycle.leave(actor)
            if actor.state is not ENDED or count % 1024 == 0:
                await actor.wait()
