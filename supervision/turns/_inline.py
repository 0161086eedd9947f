"""The fast path of an ask: to an idle actor on this loop, whose handler cannot suspend.

It is `Cell.run_in_callers_stack` with the steps around it written out in one frame, since each
call costs a fiftieth of the ask. It takes only the case in which those steps have nothing to
decide; anything else goes the general way, before the turn or after it. The tests in
test_shortcut.py run the same stories through both. `_scopes.py` explains and guards the private
attributes of trio that are read here.
"""

from collections.abc import Awaitable, Callable
from sys import exception
from threading import get_ident
from typing import Any

from trio.lowlevel import current_task, enable_ki_protection

from ..declare._handlers import Method
from ._propagation import PROPAGATED
from ._trio import close_leftovers
from ._turn import CURRENT, RUNNING, Turn

Asker = Callable[..., Awaitable[Any]]


class _BareTurn(Turn):
    """A running ask with no arguments. Its class has the defaults, so that none has to be set."""

    __init__ = object.__init__

    args, kwargs, stage, awaited, one_way = (), {}, RUNNING, True, False
    sender = asker = recipient = result = error = once = held = trip = None
    _caller = _deadline = None


def with_shortcut(method: Method, general: Asker, compose: Callable[..., Turn]) -> Asker:
    spec, shapes = method.spec, method.good_shapes
    cls, name, as_written = spec.cls, method.name, method.as_written

    @enable_ki_protection
    async def ask(ref: Any, /, *args: Any, **kwargs: Any) -> Any:
        runtime, actor, sender = ref._runtime, ref._actor, CURRENT.get()
        task: Any
        if not (
            actor.ready
            and actor.inline_spec is spec
            and getattr(cls, name, None) is as_written  # or a test has patched it
            and actor.idle_watch is None
            and actor.reductions > 1
            and runtime.reductions > 1
            and runtime.collector is None
            and runtime.probe is None
            and not (runtime.closing or runtime.successors or runtime.committer.congested)
            and (sender is None or (sender.cell.reductions > 1 and not sender.cell.transactional))
            and runtime.home.thread == get_ident()
            and not (status := (task := current_task())._cancel_status).effectively_cancelled
            and not task._runner.ki_pending
            and exception() is None
        ):
            return await general(ref, *args, **kwargs)

        (runtime if sender is None else sender.cell).reductions -= 1
        if args or kwargs or sender is not None or 0 not in shapes or PROPAGATED:
            turn = compose(ref, method, args, kwargs, sender)
            turn.stage, turn.recipient = RUNNING, sender
        else:
            turn = _BareTurn()
            turn.handler, turn.ref, turn.verdict = method, ref, None
        turn.cell, actor.turn, actor.ready = actor, turn, False
        try:
            try:
                runtime.context.make().run(next, turn.handle(actor.instance), None)
            finally:
                if task._cancel_status is not status:
                    raise close_leftovers(task, status, turn.label)
        except BaseException as error:
            result, failure = None, actor.wind_up(turn, None, error)
        else:
            result = turn.returned
            if (
                (result is None or runtime.codec.is_own_copy(result))
                and turn.verdict is None
                and runtime.collector is None
                and not (actor.scheduled or actor.outdated)
                and actor.reductions > 1
            ):
                actor.turn, actor.ready = None, True
                actor.reductions -= 1
                runtime.counters.turns += 1
                return result
            turn.returned, failure = None, actor.wind_up(turn, result, None)
        actor.finish_in_callers_stack(turn, result, failure)
        del result, failure  # or the error's traceback and this frame would keep each other alive
        if turn.awaited:  # a crash is answered once its tombstone is on disk
            await turn.wait(ref._options.timeout)
        return turn.outcome()

    return ask
