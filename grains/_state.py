"""A grain's durable fields in memory.

Invariant: between turns the truth is `saved`, the latest bytes of each slot, and `live` holds
only values that cannot change. A turn decodes the mutable fields that it reads, and at its end
they are compared as bytes and thrown away. So a rollback only has to forget, and no object is
shared between fields or turns. Proxies that track changes would cost less for a large field,
but would miss changes made inside the user's own classes.
"""

from typing import TYPE_CHECKING, Any

from einkorn._core.codec import Codec, is_immutable
from einkorn._core.errors import NotSendable, SchemaError, TooLarge
from einkorn.store import U64_END, SlotValue

from ._fields import Durable

if TYPE_CHECKING:
    from einkorn.supervision import Cell


def encode_slot(codec: Codec, field: Durable, value: object) -> SlotValue:
    if not field.native:
        return codec.encode(value, f"self.{field.name}")
    if type(value) is int and 0 <= value < U64_END:
        return value
    huge = isinstance(value, int) and value.bit_length() > 256
    shown = f"{value!r}" if isinstance(value, int) and not huge else f"this {type(value).__name__}"
    raise NotSendable(f"self.{field.name} is an ek.u64, from 0 to 2**64-1, and cannot hold {shown}")


def snapshot_of(codec: Codec, slots: dict[str, SlotValue]) -> dict[str, Any]:
    return {name: s if isinstance(s, int) else codec.decode(s) for name, s in slots.items()}


class Layout:
    """One class's fields, with their defaults as one system stores them."""

    def __init__(self, codec: Codec, fields: dict[str, Durable]) -> None:
        self.codec = codec
        self.fields = fields
        self.defaults = {name: encode_slot(codec, f, f.default) for name, f in fields.items()}


class State:
    __slots__ = ("cell", "layout", "saved", "live", "touched", "complete")

    def __init__(self, cell: "Cell", layout: Layout, saved: dict[str, SlotValue]) -> None:
        self.cell = cell
        self.layout = layout
        self.saved = saved
        self.live: dict[str, Any] = {}
        self.touched: dict[str, bool] = {}  # by this turn; True if it was assigned
        self.complete = layout.fields.keys() <= saved.keys()

    def check_readable(self) -> None:
        """Find out now, before a turn overwrites what it could not have read."""
        for name in self.layout.fields.keys() & self.saved.keys():
            try:
                self.read(name)
            except (SchemaError, TooLarge) as error:
                label = f"{self.cell.subject}.{name}"
                raise SchemaError(f"{label} cannot be read, and stays as it is: {error}") from error
        self.roll_back()

    def slot(self, name: str) -> SlotValue:
        slot = self.saved.get(name)
        return self.layout.defaults[name] if slot is None else slot

    def read(self, name: str) -> Any:
        slot = self.slot(name)
        value = self.live[name] = slot if isinstance(slot, int) else self.layout.codec.decode(slot)
        if not is_immutable(value):
            self.touched[name] = False
        return value

    def slots(self) -> dict[str, SlotValue]:
        """Every field as the last finished turn left it."""
        return {name: self.slot(name) for name in self.layout.fields}

    def snapshot(self) -> dict[str, Any]:
        return snapshot_of(self.layout.codec, self.slots())

    def changes(self) -> dict[str, SlotValue]:
        """The slots that this turn changed. Nothing is kept until `keep`."""
        layout = self.layout
        changed = {}
        for name, assigned in self.touched.items():
            slot = encode_slot(layout.codec, layout.fields[name], self.live[name])
            if slot != self.slot(name) or (assigned and name not in self.saved):
                changed[name] = slot
        if changed and not self.complete:
            missing = {k: v for k, v in layout.defaults.items() if k not in self.saved}
            return missing | changed
        return changed

    def keep(self, changed: dict[str, SlotValue]) -> None:
        if changed:
            self.saved.update(changed)
            self.complete = True
        for name in self.touched:
            if not is_immutable(self.live[name]):
                del self.live[name]
        self.touched.clear()

    def roll_back(self) -> None:
        for name in self.touched:
            del self.live[name]
        self.touched.clear()
