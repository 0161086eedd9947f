"""What can be asked of a supervisor from outside: start children, stop them, inject an exit."""

from functools import partial
from typing import Any

import trio

from einkorn._core.errors import NameTaken, NotDelivered, NotSendable
from einkorn._core.exits import CLEAN_REASONS, StopReason

from ..actors import _lifecycle as lifecycle
from ..actors._actor import Actor
from ..actors._lifecycle import ALIVE, CONFIGURED, DOWN, ENDED, RUNNING, STARTING, STOPPING
from ..actors._ref import actor_of, remote_actor
from ..declare._supervisor import ChildSpec, check_child_name
from ..turns._ref import as_ref, from_any_loop
from ..turns._turn import CURRENT
from ._root import Root
from ._supervisor import Job, Supervisor


@from_any_loop
@trio.lowlevel.enable_ki_protection
async def start_child(root: object, name: str | None = None, spec: object = None) -> Any:
    """Start a supervisor's child by name, or add one from `ek.child(...)`, and return its ref.

    With neither, start all of its children that are not running. Given the ref of an actor that
    is no supervisor, start that one again.
    """
    if (remote := remote_actor(root, "ek.start_child")) is not None:
        if spec is not None:
            raise NotSendable(f"a child can only be added to {remote!r} in its own process")
        return await remote._perform("start_child", name)
    actor = actor_of(root, "ek.start_child")
    if spec is not None and not isinstance(spec, ChildSpec):
        raise TypeError(f"spec must be made by ek.child(...), not {spec!r}")
    if name is None and spec is None and (actor.gone or not isinstance(actor, Supervisor)):
        return await _start_again(root, actor)
    supervisor = _supervisor_of(root, "ek.start_child")
    if spec is not None:
        return await _request(root, supervisor, partial(_add, supervisor, name, spec))
    if name is None:
        return await _request(root, supervisor, partial(_start_all, supervisor))
    if name not in supervisor.children:
        known = ", ".join(list(supervisor.children)[:20]) or "none"
        raise LookupError(f"{supervisor.subject} has no child {name!r}; it has {known}")
    return await _request(root, supervisor, partial(_start, supervisor, supervisor.children[name]))


async def _start_again(ref: object, actor: Actor) -> Any:
    if isinstance(actor.parent, Supervisor):
        return await _request(ref, actor.parent, partial(_start, actor.parent, actor))
    await trio.lowlevel.checkpoint()
    actor.runtime.check_open(CURRENT.get())
    if actor.gone:
        assert isinstance(actor.parent, Root)  # the system's, or an owner's
        await lifecycle.wait_until_started(actor, actor.parent.revive(actor), CURRENT.get())
    return actor.ref()


async def _start(supervisor: Supervisor, child: Actor) -> Any:
    if child.state is STOPPING:
        await child.wait_until_down()
    if child.mark is not None or supervisor.children.get(child.options.name or "") is not child:
        raise child.gone_error()
    if child.state not in ALIVE:
        try:
            await supervisor.start_child(child)
        except Exception:
            await child.wait_until_down()
            if child.state is DOWN:
                lifecycle.end(child)  # whoever asked hears of it; it spends no budget
            raise
    return child.ref()


async def _start_all(supervisor: Supervisor) -> None:
    for child in list(supervisor.children.values()):
        has_had_its_run = supervisor.runs_once(child) and child.state is not CONFIGURED
        if child.mark is None and not has_had_its_run:
            await _start(supervisor, child)


async def _add(supervisor: Supervisor, name: str | None, declared: ChildSpec) -> Any:
    if name is None:
        name = f"{declared.spec.name.lstrip('_')}{next(supervisor.runtime.serials)}"
    check_child_name(name)
    if name in supervisor.children or name in supervisor.spec.members:
        raise NameTaken(f"{supervisor.subject} already has a child or attribute {name!r}")
    child = supervisor.configure(declared.named(name))
    try:
        return await _start(supervisor, child) if declared.start else child.ref()
    except Exception:
        supervisor.forget(child)
        raise


@from_any_loop
@trio.lowlevel.enable_ki_protection
async def stop_children(root: object, reason: StopReason | str = "shutdown") -> None:
    """Stop a supervisor's children in reverse order, and leave the supervisor running."""
    if (remote := remote_actor(root, "ek.stop_children")) is not None:
        await remote._perform("stop_children", StopReason(reason).value)
        return
    supervisor, why = _supervisor_of(root, "ek.stop_children"), StopReason(reason)
    asker = CURRENT.get()
    inside = any(child.encloses(asker) for child in supervisor.children.values())
    await _request(root, supervisor, partial(_stop_all, supervisor, why), wait=not inside)


async def _stop_all(supervisor: Supervisor, reason: StopReason) -> None:
    for child in reversed(list(supervisor.children.values())):
        if child.state is not CONFIGURED:
            lifecycle.dismiss(child, reason)
            await child.wait_until_down()


@from_any_loop
@trio.lowlevel.enable_ki_protection
async def fail(ref: object, reason: StopReason | str = "abnormal") -> None:
    """End an actor's incarnation, and let its supervisor decide what follows.

    Outside a handler it returns when that is done, so exits can be injected one after another.
    """
    if (remote := remote_actor(ref, "ek.fail")) is not None:
        await remote._perform("fail", StopReason(reason).value)
        return
    actor, why = actor_of(ref, "ek.fail"), StopReason(reason)
    target, asker = as_ref(ref, "ek.fail"), CURRENT.get()
    await trio.lowlevel.checkpoint()
    target._target()
    deadline = trio.current_time() + target._options.timeout
    with trio.move_on_at(deadline) as waiting:
        if not actor.encloses(asker):
            await actor.until(lambda: actor.gone or actor.state in (STARTING, RUNNING))
    if waiting.cancelled_caught:
        raise NotDelivered(f"{actor.subject} did not restart in time, so no exit was injected")
    target._target()
    incarnation = actor.incarnation
    lifecycle.kill(actor, why)
    if asker is None:
        with trio.move_on_at(deadline):
            await actor.until(lambda: actor.incarnation > incarnation or actor.state is ENDED)
            await _until_settled(actor)


async def _until_settled(actor: Actor) -> None:
    await actor.until(lambda: actor.state is not STARTING)
    parent = actor.parent
    while isinstance(parent, Supervisor):
        await parent.queue.wait_until_done()
        parent = parent.parent


def restarts_promptly(actor: Actor) -> bool:
    """Return whether it is down for a back-off that is short enough for a test to wait out."""
    if isinstance(actor.parent, Supervisor):
        return actor.parent.will_start(actor, within=1)
    crashed = actor.exit is not None and actor.exit.reason not in CLEAN_REASONS
    return actor.state is DOWN and crashed and actor.restart_delay() <= 1


def _supervisor_of(ref: object, needed_by: str) -> Supervisor:
    actor = actor_of(ref, needed_by)
    if not isinstance(actor, Supervisor):
        raise TypeError(f"{needed_by} takes a supervisor's ref, and {actor.subject} is not one")
    return actor


async def _request(ref: object, supervisor: Supervisor, job: Job, *, wait: bool = True) -> Any:
    await trio.lowlevel.checkpoint()
    supervisor.runtime.check_open(CURRENT.get())
    if supervisor.gone:
        raise supervisor.gone_error()
    timeout = as_ref(ref, "a request")._options.timeout
    return await supervisor.queue.submit(job, timeout if wait else None)
