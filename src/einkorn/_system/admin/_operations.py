"""Does what the command line asks of a running node. Arguments and results are plain values."""

import sys
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, TypeVar

import trio

from einkorn import grains
from einkorn._core.errors import EinkornError, NotDelivered, OutcomeUnknown, Refusal
from einkorn.grains import GrainRef, Key, MailBody, subject_of
from einkorn.store import Backend, Change
from einkorn.supervision import Inspection, Status, Task, cancel, describe_tree, status, stop
from einkorn.tombstones import pack_marks

from .._records import marks_of_actors
from .._settling import until_settled_here
from .._system import System
from ._calling import call_grain

T = TypeVar("T")

_TIME_FOR_PEERS = 5.0
_MOST_MAIL = 1000
_MOST_MAIL_BYTES = 16 * 2**20


async def handle(system: System, operation: str, arguments: dict[str, Any]) -> object:
    if operation not in _OPERATIONS:
        raise ValueError(f"the node has no operation {operation!r}; is it an older release?")
    result = _OPERATIONS[operation](system, **arguments)
    return await result if isinstance(result, Awaitable) else result


def _ref(system: System, type: str, key: Key) -> GrainRef:
    return system._registry.class_named(type).ref(key)


def _is_hosted(ref: GrainRef) -> bool:
    return ref._class.hosted or ref._class.placement.is_owned_anywhere


def _hosted_ref(system: System, type: str, key: Key) -> GrainRef:
    with suppress(UnicodeError):  # no class can have such a name
        if _is_hosted(ref := _ref(system, type, key)):
            return ref
    raise NotDelivered(f"the node hosts no grain class {type}; see `einkorn grains list`")


async def _list_marks(system: System) -> bytes:
    return pack_marks(await system.quarantine.list())


async def _clear_grain(system: System, type: str, id: int) -> None:
    ref = _ref(system, type, id)
    if _is_hosted(ref):
        await grains.clear_quarantine(ref)
    else:
        await system._node.cluster.commit_unhosted(Change(type, id, marks=b""))


async def _clear_actor(system: System, subject: str) -> None:
    """Clear an actor's mark on every node, since a mark does not say which one has it."""
    cleared = await _clear_own_actor(system, subject)
    request = "admin", "clear_own_actor", {"subject": subject}
    answers = (await system._node.cluster.ask_others(*request, _TIME_FOR_PEERS)).values()
    failures = [answer for answer in answers if isinstance(answer, Exception)]
    if failures and not cleared and True not in answers:
        raise OutcomeUnknown(f"the node that has {subject} did not answer: {failures[0]}")


async def _clear_own_actor(system: System, subject: str) -> bool:
    marked = [actor for actor in system._runtime.quarantined if actor.subject == subject]
    for actor in marked:
        await system.quarantine.clear(actor.ref())
    return bool(marked)


async def _delete_grain(system: System, type: str, id: int) -> None:
    ref = _ref(system, type, id)
    if _is_hosted(ref):
        await grains.delete(ref)
    else:
        from einkorn.grains.data.indexes import unlist
        from einkorn.grains.workflows import end_runs

        deletion = await unlist(system._node.backend, Change(type, id, erase=True))
        await system._node.cluster.commit_unhosted(await end_runs(system._node.backend, deletion))
        system._node.registry.sweeper.wake()
        system._node.registry.workflows.sweep(type)


async def _restore_grains(system: System, type: str, ids: list[int], time: int) -> list[bool | str]:
    """Say for each whether it has changed, or why it was not restored."""
    return await _for_each(system, type, ids, lambda ref: grains.restore(ref, None, time, None))


async def migrate_grains(system: System, type: str, ids: list[int]) -> list[int | str]:
    """Give for each the version that its host runs, or why it was not brought to that."""
    return await _for_each(system, type, ids, grains.migrate)


async def _for_each(
    system: System, type: str, ids: list[int], act: Callable[[GrainRef], Awaitable[T]]
) -> list[T | str]:
    outcomes: dict[int, T | str] = {}

    async def note_outcome(id: int, ref: GrainRef) -> None:
        try:
            outcomes[id] = await act(ref)
        except (EinkornError, LookupError, Refusal) as error:
            outcomes[id] = str(error) if f"{type}/" in str(error) else f"{ref._label()}: {error}"

    refs = {id: _hosted_ref(system, type, id) for id in ids}
    async with trio.open_nursery() as nursery:
        for id, ref in refs.items():
            nursery.start_soon(note_outcome, id, ref)
    return [outcomes[id] for id in ids]


async def _stop_grain(system: System, type: str, key: Key) -> bool:
    ref = _hosted_ref(system, type, key)
    if await ref._is_remote():
        was_active = (await status(ref)).lifecycle != "stopped"
    else:
        was_active = await ref._find_cell() is not None
    await stop(ref)
    return was_active


async def _inspect_grain(system: System, type: str, key: Key) -> dict[str, Any]:
    ref = _hosted_ref(system, type, key)
    seen = await grains.inspect(ref)
    backend, name = system._node.backend, ref._class.name
    stored = None if seen.mailbox is None else await _stored_tells(backend, name, ref._key)
    return asdict(seen) | {"status": _plain_status(seen.status), "stored_tells": stored}


async def inspect_without_node(backend: Backend, type: str, key: Key) -> dict[str, Any]:
    """Describe a grain at rest as a node would, with None for what only its class can say."""
    unknown: Any = dict.fromkeys(("mailbox_capacity", "reduction_limit", "reductions_remaining"))
    status = Status(name=subject_of(type, key), restart="permanent", lifecycle="stopped", **unknown)
    return asdict(Inspection(status)) | {"stored_tells": await _stored_tells(backend, type, key)}


def _plain_status(status: Status) -> dict[str, Any]:
    last_exit = status.last_exit and status.last_exit.reason.value
    return asdict(replace(status, last_exit=None)) | {"last_exit": last_exit}


async def _stored_tells(backend: Backend, type: str, key: Key) -> dict[str, int]:
    """Count the tells that wait in the store, where the mailbox's own count does not see them."""
    id = key if isinstance(key, int) else await backend.resolve(type, key)
    if id is None:
        return {}
    mail = await backend.due_mail(type, id, sys.float_info.max, _MOST_MAIL, _MOST_MAIL_BYTES)
    return dict(Counter(MailBody.unpack(one.body).method for one in mail if one.kind == "tell"))


_OPERATIONS: dict[str, Callable[..., object]] = {
    "statistics": lambda system: asdict(system.statistics()),
    "prune_tombstones": lambda system, before: system._node.backend.prune_tombstones(before),
    "settle": lambda system: until_settled_here(system._node),
    "actor_marks": lambda system: pack_marks(marks_of_actors(system._node)),
    "list_marks": _list_marks,
    "clear_grain": _clear_grain,
    "clear_actor": _clear_actor,
    "clear_own_actor": _clear_own_actor,
    "supervisors": lambda system: describe_tree(system._node.root),
    # This has the nodes offer a class that may never have been used, and says whether any does.
    "find_hosts": lambda system, name: system._node.cluster.find_hosts(name),
    "delete_grain": _delete_grain,
    "restore_grains": _restore_grains,
    "erase_grain": lambda system, type, key: system._registry.eraser.erase_by_name(type, key),
    "migrate_grains": migrate_grains,
    "call_grain": call_grain,
    "stop_grain": _stop_grain,
    "inspect_grain": _inspect_grain,
    "cancel_workflow": lambda system, type, key, uid: cancel(Task(_ref(system, type, key), uid)),
    "retry_parked": lambda system, sequences: system.parked.retry(sequences),
    "drop_parked": lambda system, sequences: system.parked.drop(sequences),
}
