"""The end of an actor's incarnation: its tasks, its children, `on_stop`, its tombstones."""

from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import ActorGone
from einkorn._core.exits import Faulted
from einkorn._core.failures import ErrorInfo

from ..declare._supervisor import DEFAULT_GRACE
from ..turns._turn import Ending, Turn
from ._lifecycle import State
from ._outcomes import bury
from ._restart import STABLE_AFTER

if TYPE_CHECKING:
    from ._actor import Actor


async def wind_down(actor: "Actor") -> None:
    actor.clear_timer()
    if actor.opening is not None:  # it was stopped before it could begin
        actor.opening.message.answer(None, actor.gone_error())
        actor.opening = None
    if actor.runner is not None:
        actor.runner.cut(ActorGone(f"{actor.subject} is stopping"))
        await actor.until(lambda: actor.runner is None)
    await _stop_tasks(actor)
    await _stop_brood(actor)
    await actor.stop_children()
    if actor.started_at is not None and "on_stop" in actor.spec.hooks and not actor.runtime.closed:
        await _run_on_stop(actor, actor.hook_turn(actor.spec.hooks["on_stop"], actor.exit))
    await _stop_tasks(actor)  # any that on_stop began
    if actor.unburied:
        await actor.until(lambda: not actor.unburied)
    await _stop_brood(actor)  # any that were spawned meanwhile
    go_down(actor)


async def _stop_brood(actor: "Actor") -> None:
    if actor.brood is not None:
        await actor.brood.stop()


async def _stop_tasks(actor: "Actor") -> None:
    while actor.agenda is not None and actor.agenda.tasks:
        for task in actor.agenda.tasks.values():
            task.interrupt()
        await actor.until_changed()


async def _run_on_stop(actor: "Actor", turn: Turn) -> None:
    actor.set_timer(actor.grace or DEFAULT_GRACE, actor.cut_short)
    failure = await actor.run_hook(turn)
    if failure is None or isinstance(failure.error, Ending):
        return
    if failure.crashed:
        bury(actor, turn, Faulted(ErrorInfo.of(failure.error)), None)
    else:
        actor.runtime.log.warning("%s did not finish: %s", turn.label, ErrorInfo.of(failure.error))


def go_down(actor: "Actor") -> None:
    lived = 0.0 if actor.started_at is None else trio.current_time() - actor.started_at
    actor.streak = 1 if lived >= STABLE_AFTER else actor.streak + 1
    actor.instance = actor.started_at = None
    actor.watch_idleness(False)
    if actor.leaving == "flow":
        actor.leaving = False  # it crashed while draining, and its `run` starts over
    if actor.runtime.collector is not None:
        actor.runtime.collector.look_again(actor)
    actor.enter(State.DOWN)
    if actor.gone:
        actor.end()
    else:
        actor.parent.child_down(actor)
