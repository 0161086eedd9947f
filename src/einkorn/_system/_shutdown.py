"""Shuts a node down: finishes the accepted work, runs the hooks, commits, answers everyone.

One stuck turn must not cost every other grain and actor its hook, so each stage waits for the one
before it only until its share of `shutdown_timeout` is used up. Time in which hooks keep
finishing is not counted: see `_headway.py`.
"""

import math

import trio

from einkorn._core.failures import chain_after, leaves
from einkorn.supervision import Cell, Runtime

from ._headway import Headway
from ._node import Node

_SHARDS_BY = 0.4  # those that are left are freed at the end
_MAIL_BY = 0.1  # durable mail that is not delivered by then is safe in the store
_GRAINS_BY = 0.5  # passivating early does no harm: a call brings the grain back
_ACTORS_BY = 0.9  # an actor that has stopped cannot come back, so this is as late as can be
_TIME_FOR_THE_STORE = 5.0  # seconds past the timeout, after which a database is given up
_PASSES = 32  # of one drain, each for the grains that the hooks of the last have called back
_NAMED_STRAGGLERS = 20


@trio.lowlevel.enable_ki_protection
async def shut_down(node: Node, raised: BaseException | None) -> BaseException | None:
    """Shut a node down, uncancellably, and return what the block of `open_system` should raise."""
    runtime = node.runtime
    runtime.begin_shutdown()
    raised = _take_interruption(runtime, raised)
    if runtime.broken:
        return raised
    with runtime.shielded(node.settings.shutdown_timeout):
        runtime.attach(headway := Headway(node, runtime.interruptible))
        node.registry.capacity.on_release = headway.grain_left
        await _in_good_order(node, headway)
    _cut_short(node)
    node.backend.finish_by(trio.current_time() + _TIME_FOR_THE_STORE)
    while (not runtime.quiet or node.root.children) and not runtime.broken:
        with runtime.shielded():
            await runtime.until_quiet()
            await node.root.stop_all(in_order_until=0)
    if node.server is not None:
        try:
            await node.cluster.leave()
            await node.server.finish()
        except KeyboardInterrupt as error:
            runtime.interrupt(error)
    runtime.bus.close()
    runtime.stop_tasks()
    return _take_interruption(runtime, raised)


def _take_interruption(runtime: Runtime, raised: BaseException | None) -> BaseException | None:
    if (interruption := runtime.take_interruption()) is None:
        return raised
    if raised is not None and not any(isinstance(e, trio.Cancelled) for e in leaves(raised)):
        return chain_after(raised, interruption)
    return interruption


async def _in_good_order(node: Node, headway: Headway) -> None:
    runtime, registry = node.runtime, node.registry
    node.root.hurry()
    node.sink.finish_by(headway.after(_GRAINS_BY))
    with headway.stage(headway.after(_SHARDS_BY)):
        await node.cluster.hand_over_everything()
    with trio.move_on_at(headway.after(_MAIL_BY)):
        await runtime.until_quiet()
    registry.scheduler.stop()
    with trio.move_on_at(headway.after(_GRAINS_BY)):
        await runtime.until_quiet()
    with headway.stage(headway.after(_ACTORS_BY)):
        await headway.through_list(registry.drain())
        await _until_drained(node, headway, _ACTORS_BY)
    registry.stop_draining()  # for the calls of on_stop hooks
    halfway = (trio.current_time() + headway.after(1)) / 2
    runtime.note_if_overdue()
    stop = node.root.stop_those_with_hooks if runtime.overdue else node.root.stop_all
    with trio.move_on_at(halfway):
        await stop(in_order_until=math.inf)
    with headway.stage((trio.current_time() + headway.after(1)) / 2):
        await stop(in_order_until=0)
    with headway.stage(math.inf):
        await headway.through_list(registry.drain())
        await node.root.stop_those_with_hooks(in_order_until=0)  # a hook may have spawned more
        await _until_drained(node, headway, 1)
        if names := _listed([grain.subject for grain in registry.called_back()]):
            problem = "on_deactivate hooks keep calling each other, so these leave without theirs"
            runtime.log.warning("%s: %s", problem, names)
            for grain in registry.called_back():
                grain.discard()
        await node.root.stop_all(in_order_until=0)
        await runtime.until_quiet()


async def _until_drained(node: Node, headway: Headway, share: float) -> None:
    """Drain the grains again and again, each time until all is quiet or its share of time is up."""
    for passes_left in range(_PASSES, 1, -1):
        with trio.move_on_after(max(0.0, headway.after(share) - trio.current_time()) / passes_left):
            await node.runtime.until_quiet()
        if node.runtime.quiet and not node.registry.capacity.activations:
            break
        await headway.through_list(node.registry.drain_again())
    await node.runtime.until_quiet()


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMED_STRAGGLERS
    return ", ".join(names[:_NAMED_STRAGGLERS]) + (f" and {more} more" * (more > 0))


def _cut_short(node: Node) -> None:
    runtime = node.runtime
    runtime.close()
    node.registry.scheduler.stop()
    actors = node.root.descendants()
    cells: list[Cell] = [*actors, *node.registry.activations()]
    if names := _listed([cell.turn.label for cell in cells if cell.turn is not None]):
        runtime.log.warning("the shutdown cut these turns short: %s", names)
    grains = sum(one.count_owed_hooks() for one in node.registry.classes.values())
    if any(skipped := (grains, sum(actor.owes_hook for actor in actors))):
        text = "the shutdown skipped on_deactivate for %d grains, and on_stop for %d actors"
        runtime.log.warning(text, *skipped)
    for cell in cells:
        cell.abort()
    node.registry.wake_followers()
    node.cluster.end_calls()
    node.sink.abort()
