"""Checks that the records of workflows can be read, and that each run under way can go on."""

from collections import defaultdict
from collections.abc import AsyncIterator

from einkorn._core.errors import SchemaError
from einkorn.store import STEP, Backend, prefix_end

from ..mail._signals import is_run
from ._layout import DEBTS, HEADS, NOTES, Debt, Entry, Head, Keys, Outcome, records_under
from ._reading import state_now

# Before one of these begins, all that the workflow knows is stored.
_EFFECTS = ("step", "call", "send", "read")


async def verify_workflows(store: Backend) -> AsyncIterator[str]:
    """Yield a problem for each damaged record or run. Commits may go on meanwhile."""
    for type in await store.types():
        for lane in STEP, HEADS, DEBTS:
            async for key, value in records_under(store, type, lane):
                keys = Keys(key[1:9] + key[10:26] if lane == STEP else key[len(lane) :][:24])
                try:
                    await _check(store, type, keys, key, value)
                except SchemaError as error:
                    yield f"in the {type} with the id {keys.id}, {error}"


async def _check(store: Backend, type: str, keys: Keys, key: bytes, value: bytes) -> None:
    if key.startswith(keys.steps):
        if (entry := Entry.unpack(value)).slot != int.from_bytes(key[len(keys.steps) :]):
            raise SchemaError(f"the step {entry.label!r} of a workflow is in another's place")
    elif key == keys.outcome:
        Outcome.unpack(value)
    elif key.startswith(DEBTS):
        Debt.unpack(value)
    elif key == keys.head:
        head = Head.unpack(value)
        for _ in range(2):  # as a run that goes on may be read half before a commit, half after
            problem = await _lost_step(store, type, keys) or await _lost_row(
                store, type, keys, head
            )
            if problem is None or await store.record(type, key) != value:
                return
        raise SchemaError(f"the workflow {head.uid} is damaged: {problem}")


async def _lost_step(store: Backend, type: str, keys: Keys) -> str | None:
    """Find a use of a name that is missing though a later one is done, and so would run again."""
    stored: defaultdict[tuple[str, str, str], set[int]] = defaultdict(set)
    latest: dict[tuple[str, str, str], Entry] = {}
    async for _, value in records_under(store, type, keys.steps):
        try:
            entry = Entry.unpack(value)
        except SchemaError:
            return None  # it is reported by itself
        stored[name := entry.id[:3]].add(entry.count)
        if entry.status == "done" and entry.kind in _EFFECTS:
            latest[name] = entry
    for name, entry in latest.items():
        for count in range(entry.count):
            if count not in stored[name]:
                return f"use number {count + 1} of its step {entry.label!r} is missing"
    return None


async def _lost_row(store: Backend, type: str, keys: Keys, head: Head) -> str | None:
    if head.state == "parked" or not is_run(head.uid):  # those lose it before a note is left
        return None
    if await state_now(store, type, keys.id, head) is not None:
        return None
    notes = NOTES + keys.id.to_bytes(8)
    if await store.records(type, notes, prefix_end(notes), 1):
        return None  # it is yet to be swept up
    if await store.id_with_state(type, keys.id) is None:
        return None  # code that has no workflows leaves no note when it deletes a grain
    return "its task is missing, so nothing would resume it"
