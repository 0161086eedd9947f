"""Reads runs from the store: their outcomes, their steps, and which are under way.

All but the wait for an outcome needs only a back end, so it works with no node and no class.
"""

import math
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import msgpack
import trio

from einkorn._core.codec import Codec, Place
from einkorn._core.drivers import checkpoint
from einkorn._core.errors import (
    EinkornError,
    Interrupted,
    SchemaError,
    StoreError,
    UnknownWorkflow,
    WorkflowFailed,
)
from einkorn._core.failures import ErrorInfo
from einkorn._core.portable import unpack_error
from einkorn._core.random import unique_id
from einkorn._core.time import current_calendar
from einkorn.store import (
    Backend,
    Change,
    DropRecord,
    Parked,
    Reads,
    RecordWrite,
    StoredMail,
    prefix_end,
)
from einkorn.supervision import Ref, Runtime, Task, from_any_loop

from .._keys import digest_of
from ..classes._ref import GrainRef
from ..mail._parking import find_parked
from ..mail._signals import NEVER, WAKE, is_run, signal_to
from ..mail._streams import handle_stream
from ._layout import (
    DEBTS,
    EXPIRIES,
    HEADS,
    NOTES,
    PAGE,
    Entry,
    Head,
    Keys,
    Outcome,
    deletion_note,
    records_under,
    watches_of,
)

Found = tuple[str, str, bytes]  # a state, the workflow's method, and a result or an error

_LOOK_AGAIN = 5.0  # in a cluster, where the word of an end may be lost


@dataclass(frozen=True, slots=True)
class StepInfo:
    """Describes one step of a workflow."""

    name: str  # after its branches, as "tools/search"
    count: int  # how often the run had used that name before
    kind: str
    status: str
    attempts: int
    began: datetime
    ended: datetime | None
    until: datetime | None  # the end of its wait, or its next attempt
    error: str | None
    result: Any = field(default=None, repr=False)


def check_task(task: object, needed_by: str) -> Task[Any]:
    if not isinstance(task, Task):
        raise TypeError(f"{needed_by} takes what ek.start_task has returned, not {task!r}")
    if not is_run(task._uid):
        raise TypeError(f"{needed_by} is for workflows, and {task!r} is no @ek.workflow")
    return task


async def grain_id(ref: GrainRef) -> int:
    await ref._class.adopt()
    return ref._key if isinstance(ref._key, int) else (await ref._class.find_id(ref._key))[0]


# Outcomes.


async def has_row(
    backend: Backend, type: str, id: int, uid: str, sequence: int | None = None
) -> bool:
    """Tell whether a run is neither over nor parked, and has not been retried since."""
    ends = await backend.stream_ends(type, id, handle_stream(uid, None))
    return ends is not None and sequence in (None, ends[0].sequence)


async def has_keeper(reads: Reads, type: str, keys: Keys) -> bool:
    """Tell whether a workflow that has this run's handle has yet to end, and so may ask for it."""
    async for key, keeper_type in records_under(reads, type, keys.keepers):
        head = Keys(key[len(keys.keepers) :]).head
        if await reads.record(keeper_type.decode(), head) is not None:
            return True
    return False


async def read_outcome(backend: Backend, type: str, id: int, uid: str) -> Found | None:
    """Say how a run has ended, or that it is parked or unknown. Return None while it goes on."""
    keys = Keys.of(id, uid)
    for _ in range(2):  # as it may end, or be retried, between two reads
        if (data := await backend.record(type, keys.outcome)) is not None:
            outcome = Outcome.unpack(data)
            is_kept = current_calendar() < outcome.expires or await has_keeper(backend, type, keys)
            return (outcome.state, outcome.method, outcome.value) if is_kept else _UNKNOWN
        if await has_row(backend, type, id, uid):
            return None
        data = await backend.record(type, keys.head)
        if data is not None and (head := Head.unpack(data)).state == "parked":
            parked = await backend.parked(head.sequence - 1, 1)
            if parked and parked[0].mail.sequence == head.sequence:
                return head.state, head.method, head.error
    return _UNKNOWN


_UNKNOWN = "unknown", "", b""


def value_of(ref: Ref, uid: str, state: str, method: str, value: bytes) -> Any:
    """Return what a run has returned, or raise why it has not."""
    codec, label = ref._runtime.codec, f"the workflow {ref._label()}.{method} ({uid})"
    if state == "done":
        return codec.decode(value, place=Place(ref._spec.cls, method))
    if state == "unknown":
        expired = "its outcome has expired after `idempotency_window`"
        why = f"{expired}, it was dropped, or its grain has been deleted"
        raise UnknownWorkflow(f"nothing is kept of the workflow {uid} of {ref._label()}: {why}")
    if state == "cancelled":
        cancelled = WorkflowFailed(f"{label} was cancelled")
        cancelled._was_cancelled = True
        raise cancelled from Interrupted()
    error = _error_in(ref, value)
    if state == "refused":
        raise error
    how = "is parked" if state == "parked" else "has failed"
    raise WorkflowFailed(f"{label} {how}: {ErrorInfo.of(error)}") from error


def _error_in(ref: Ref, value: bytes) -> Exception:
    return unpack_error(ref._runtime.codec, unpack_fields(value))


def unpack_fields(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, unicode_errors="surrogatepass")
    except ValueError as error:
        raise SchemaError(f"a record of a workflow is damaged: {error}") from error


def error_text(value: bytes) -> str:
    """Give a stored error's type and text, which takes none of the user's classes."""
    match unpack_fields(value):
        case [_, str(name), str(text), *_]:
            return ": ".join(filter(None, (name.rpartition(".")[2], text)))
    raise SchemaError("a record of a workflow is damaged: it holds no error")


def announce(runtime: Runtime, what: str) -> None:
    """Have whoever waits for that run, or for any of that grain's, look in the store."""
    runtime.bus.deliver(_topic(what), b"")


def grain_topic(type: str, id: int) -> str:
    return f"{type}/{id}"


def _topic(what: str) -> str:
    return f"einkorn.workflow {what}"


class _Listener:
    def __init__(self) -> None:
        self.heard = trio.Event()

    def _hear(self, data: bytes = b"") -> None:
        self.heard.set()

    _miss = close = _hear


async def wait_for_outcome(ref: GrainRef, uid: str, patience: float) -> Found | None:
    """Wait on a node, for at most that long."""
    runtime, grain_class, listener = ref._runtime, ref._class, _Listener()
    runtime.check_readable()
    id = await grain_id(ref)
    topics = _topic(uid), _topic(grain_topic(grain_class.name, id))
    deadline = runtime.now() + patience
    for topic in topics:
        runtime.bus.add(topic, listener)
    where = grain_class.backend, grain_class.name, id, uid
    try:
        found = None if await has_row(*where) else await read_outcome(*where)
        while found is None:
            if (now := runtime.now()) >= deadline:
                break
            look_again = now + _LOOK_AGAIN if grain_class.placement.is_shared else deadline
            with trio.move_on_at(min(deadline, look_again)):
                await listener.heard.wait()
            listener.heard = trio.Event()
            runtime.check_readable()
            found = await read_outcome(*where)
    finally:
        for topic in topics:
            runtime.bus.remove(topic, listener)
    return found


@from_any_loop
async def outcome_of(task: Task[Any]) -> Any:
    ref, uid, found = task._ref, task._uid, None
    while found is None:
        if isinstance(ref, GrainRef):
            found = await _patiently(ref, uid)
        else:
            found = await ref._perform("outcome", uid, ref._options.timeout / 2)
    return value_of(ref, uid, *found)


async def _patiently(ref: GrainRef, uid: str) -> Found | None:
    await trio.lowlevel.checkpoint_if_cancelled()
    try:
        return await wait_for_outcome(ref, uid, math.inf)
    except StoreError:
        deadline = ref._runtime.now() + ref._options.timeout
        if not await ref._class.placement.wait_for_store(deadline):
            raise
    return None


# Steps.


async def steps_page(ref: GrainRef, uid: str, slot: int) -> list[bytes] | None:
    """Read some of a run's steps, from that slot on. Return None if the run is unknown."""
    backend, type, id = ref._class.backend, ref._class.name, await grain_id(ref)
    if not slot and await read_outcome(backend, type, id, uid) == _UNKNOWN:
        return None
    keys = Keys.of(id, uid)
    return [
        v for _, v in await backend.records(type, keys.step(slot), prefix_end(keys.steps), PAGE)
    ]


@from_any_loop
async def steps_of(task: Task[Any]) -> list[StepInfo]:
    ref, uid, slot = check_task(task, "steps")._ref, task._uid, 0
    found: list[StepInfo] = []
    while True:
        await checkpoint()
        if isinstance(ref, GrainRef):
            ref._runtime.check_readable()
            page = await steps_page(ref, uid, slot)
        else:
            page = await ref._perform("steps", uid, slot)
        if page is None:
            value_of(ref, uid, *_UNKNOWN)
        if not page:
            return found
        for entry in map(Entry.unpack, page):
            slot = entry.slot + 1
            if entry.kind != "release":
                found.append(_describe(ref, entry))


def _describe(ref: Ref, entry: Entry) -> StepInfo:
    result = error = None
    with suppress(EinkornError):  # this process may lack its class
        if entry.status == "done":
            result = ref._runtime.codec.decode(entry.value)
        elif entry.value:
            error = str(ErrorInfo.of(_error_in(ref, entry.value)))
    status = "failed" if entry.status == "parked" else entry.status
    head = entry.label, entry.count, entry.kind, status, entry.attempts
    times = _moment(entry.ended), _moment(entry.until)
    return StepInfo(*head, datetime.fromtimestamp(entry.began, UTC), *times, error, result)


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(min(seconds, NEVER), UTC)


# For tools.


async def list_runs(reads: Reads, type: str) -> AsyncIterator[tuple[int, Head]]:
    """Yield the runs of a class that have begun and not ended, each with its grain's id."""
    async for key, value in records_under(reads, type, HEADS):
        yield Keys(key[len(HEADS) :]).id, Head.unpack(value)


async def state_now(backend: Backend, type: str, id: int, head: Head) -> str | None:
    """Say what a run does, or return None if it is gone. Its head lags behind a retry or a drop."""
    for _ in range(2):  # as a retry may move its row between two reads
        if await backend.stream_ends(type, id, handle_stream(head.uid, None)) is not None:
            return "running" if head.state == "parked" else head.state
        if await find_parked(backend, [head.sequence]):
            return "parked"
    return None


async def retries_of_resting(
    reads: Reads, codec: Codec, row: StoredMail
) -> list[tuple[float, Exception]] | None:
    """List when and why steps are to be retried, or return None if the row is no run at rest."""
    if not is_run(row.uid) or row.deaths or row.due <= current_calendar():
        return None
    stored = records_under(reads, row.type, Keys.of(row.id, row.uid).steps)
    waiting = [
        entry async for _, data in stored if (entry := Entry.unpack(data)).status == "waiting"
    ]
    if not waiting and row.due < NEVER:
        return None
    retries = ((entry.until, entry.value) for entry in waiting if entry.until and entry.value)
    return [(due, unpack_error(codec, unpack_fields(error))) for due, error in retries]


async def find_run(backend: Backend, uid: str) -> tuple[str, Keys, Head | Outcome] | None:
    """Find a run by its id alone, which reads the keys of all runs. Give its class too."""
    digest = digest_of(uid)
    for type in await backend.types():
        for lane, rest in (HEADS, 0), (NOTES, 8), (EXPIRIES, 0):
            async for key, value in records_under(backend, type, lane):
                if (address := key[: len(key) - rest][-24:]).endswith(digest):
                    keys = Keys(address)
                    if lane == HEADS:
                        return type, keys, Head.unpack(value)
                    if (data := await backend.record(type, keys.outcome)) is not None:
                        return type, keys, Outcome.unpack(data)
    return None


def notes_for_dropped(dropped: Iterable[Parked]) -> list[Change]:
    """Return the changes by which the runs among this parked mail are swept up, once it is gone."""
    grains = {(one.mail.type, one.mail.id) for one in dropped if is_run(one.mail.uid)}
    return [
        Change(records_of=t, records=[deletion_note(id, unique_id())]) for t, id in sorted(grains)
    ]


async def watchers_of(reads: Reads, type: str, id: int) -> list[str]:
    """List the ids of a grain's runs that wait for a condition."""
    return [uid.decode() async for _, uid in records_under(reads, type, watches_of(id))]


async def wake_watchers(reads: Reads, change: Change) -> None:
    """Have the runs of a grain that nothing hosts look at a change of its state."""
    uids = await watchers_of(reads, change.type, change.id)
    change.sends = [*change.sends, *(signal_to(change.type, change.id, uid, WAKE) for uid in uids)]


async def end_runs(reads: Reads, deletion: Change) -> Change:
    """Have the deletion of a grain that nothing hosts leave a note, if the grain has runs."""
    heads = HEADS + deletion.id.to_bytes(8)
    if await reads.records(deletion.type, heads, prefix_end(heads), 1):
        deletion.records = [*deletion.records, deletion_note(deletion.id, unique_id())]
    return deletion


async def forget_workflows(backend: Backend, type: str, id: int) -> list[Change]:
    """Return what removes a deleted grain's runs from its class's records.

    Any node's sweeper then frees their places. What is under the grain's own keys is left.
    """
    grain = id.to_bytes(8)
    heads = records_under(backend, type, HEADS + grain)
    records: list[RecordWrite] = [DropRecord(key) async for key, _ in heads]
    if records or await backend.records(type, DEBTS + grain, prefix_end(DEBTS + grain), 1):
        return [Change(records_of=type, records=[*records, deletion_note(id, unique_id())])]
    return []
