"""Looking at a grain without activating it."""

from typing import TYPE_CHECKING

from einkorn.store import StoredGrain
from einkorn.supervision import Inspection, Status, inspect_cell, resting_status, reveal_values

from ._keys import Key
from ._loading import find_id
from ._marks import in_force, lifecycle_of
from ._phases import Phase
from ._state import snapshot_of

if TYPE_CHECKING:
    from ._activation import Activation
    from ._kind import Kind


async def _find(kind: "Kind", key: Key) -> "Activation | tuple[Status, StoredGrain]":
    grain = kind.active.get(key)
    if grain is not None and grain.phase is not Phase.NEW:
        return grain
    kind.host.check_readable()
    id = key if isinstance(key, int) else (await find_id(kind, key))[0]
    stored = await kind.registry.backend.load(kind.name, id)
    if (grain := kind.active.get(id) or kind.active.get(key)) is not None:
        return grain
    lifecycle = lifecycle_of(in_force(kind.spec, stored.marks), "stopped")
    subject = f"{kind.name}/{stored.name or key}"
    return resting_status(kind.spec, subject, "permanent", lifecycle), stored


async def status_of(kind: "Kind", key: Key) -> Status:
    found = await _find(kind, key)
    return found[0] if isinstance(found, tuple) else found.status()


async def inspect_grain(kind: "Kind", key: Key) -> Inspection:
    found = await _find(kind, key)
    if not isinstance(found, tuple):
        return inspect_cell(found)
    status, stored = found
    observe, codec, state = kind.spec.observe, kind.host.codec, None
    if observe.state != "none":
        slots = {name: stored.slots.get(name, slot) for name, slot in kind.layout.defaults.items()}
        state = reveal_values(codec, snapshot_of(codec, slots), observe.state)
    return Inspection(status, None if observe.mailbox == "none" else {}, state)
