"""Looking at a grain without activating it."""

from typing import TYPE_CHECKING

from einkorn.store import StoredGrain
from einkorn.supervision import Inspection, Status, inspect_cell, resting_status, reveal_values

from ._keys import Key, subject_of
from .activation._lifecycle import Phase
from .activation._quarantine import in_force, lifecycle_of
from .state._state import decode_slots

if TYPE_CHECKING:
    from .activation._activation import Activation
    from .activation._table import ActivationTable


async def _find(kind: "ActivationTable", key: Key) -> "Activation | tuple[Status, StoredGrain]":
    grain = kind.find(key)
    if grain is not None and grain.phase is not Phase.NEW:
        return grain
    kind.runtime.check_readable()
    await kind.adopt()
    id = key if isinstance(key, int) else (await kind.find_id(key))[0]
    stored = await kind.registry.backend.load(kind.name, id)
    if (grain := kind.find(id) or kind.find(key)) is not None:
        return grain
    lifecycle = lifecycle_of(in_force(kind.spec, stored.marks), "stopped")
    subject = subject_of(kind.name, stored.name or key)
    return resting_status(kind.spec, subject, "permanent", lifecycle), stored


async def find_activation(kind: "ActivationTable", key: Key) -> "Activation | None":
    """Also by an alias that no call has used yet."""
    if kind.find(key) is not None or isinstance(key, int) or kind.runtime.closed:
        return kind.find(key)
    await kind.adopt()
    id = await kind.registry.backend.resolve(kind.name, key)
    return kind.find(key if id is None else id)


async def status_of(kind: "ActivationTable", key: Key) -> Status:
    found = await _find(kind, key)
    return found[0] if isinstance(found, tuple) else found.status()


async def inspect_grain(kind: "ActivationTable", key: Key) -> Inspection:
    found = await _find(kind, key)
    if not isinstance(found, tuple):
        return inspect_cell(found)
    status, stored = found
    await kind.adopt()  # a lookup may have brought new code meanwhile
    observe, codec, state = kind.spec.observe, kind.runtime.codec, None
    if observe.state != "none":
        slots = dict(found_slots := kind.slot_names(kind.spec).from_store(stored.slots))
        for name, default in kind.layout_of(kind.spec).default_slots.items():
            slots |= {} if name in found_slots else default
        declared = {k: v for k, v in slots.items() if k.partition("/")[0] in kind.spec.fields}
        values = decode_slots(declared, codec.decode, fields=kind.spec.fields)
        state = reveal_values(codec, values, observe.state)
    return Inspection(status, None if observe.mailbox == "none" else {}, state)
