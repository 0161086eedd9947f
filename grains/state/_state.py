"""Keeps a grain's durable fields in memory, and finds what each turn has changed.

Invariant: between turns the truth is `saved`, the latest bytes of each slot, and `live` holds
only tables, values that cannot change, and values that an ephemeral field leads to. A turn decodes
the mutable fields that it reads, and at its end they are compared as bytes and thrown away. Those
that an ephemeral field leads to are *held* instead: they stay, and count as read by every turn. So
a rollback only has to forget, as it drops the ephemeral fields too. Proxies that track changes
would cost less for a large field, but would miss changes made inside the user's own classes.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

from einkorn._core.codec import Codec, UnknownFields, is_immutable
from einkorn._core.errors import EinkornError, SchemaError, TooLarge
from einkorn.store import SlotValue
from einkorn.supervision import CURRENT, Cell, too_large

from ._contents import (
    GAP,
    MARKER,
    Changed,
    Contents,
    Gap,
    Slots,
    check_u64,
    decode_fields,
    encode_field,
    is_too_large_to_show,
    slots_of,
)
from ._fields import Durable
from ._holding import find_held
from ._reachability import holds_any, reachable
from ._rows import Entries, Rows, weigh
from ._steps import Steps, at_once
from ._stored_table import KeptTurn, StoredTable, Trace

MakeTable = Callable[["State", str], StoredTable[Any, Any]]

_ONLY_IN_A_TURN = "is durable, so only the running turn can touch it"


def is_from_outside_a_turn(error: BaseException) -> bool:
    """Tell whether the error says that a task has touched a durable field."""
    return type(error) is RuntimeError and _ONLY_IN_A_TURN in str(error)


class Layout:
    """Lists one class's fields, with their defaults as one system stores them."""

    def __init__(self, codec: Codec, fields: dict[str, Durable]) -> None:
        self.codec = codec
        self.fields = fields
        self.tables = [name for name, field in fields.items() if field.table]
        defaults = Contents()
        for field in fields.values():
            at_once(encode_field(codec, field, field.default, defaults))
        self.defaults, self._default_tables = defaults.own, defaults.tables

    def default_entries(self, table: str, first: int = 0) -> Entries:
        entries = Entries()
        for number, data in self._default_tables[table].items():
            entries.swap(first + number, data)
        return entries

    def outline(self, contents: Contents) -> dict[str, Any]:
        """Return the fields' values, for showing them. A large table is left out."""
        contents.own = self.defaults | contents.own
        missing = (n for n in self.tables if contents.own[n] == MARKER and n not in contents.tables)
        contents.tables |= {name: self.default_entries(name) for name in missing}
        return decode_fields(contents, self.codec, self.fields, in_outline=True)


class Savepoint:
    """Has what it takes to undo several turns that have ended, none of which was committed."""

    __slots__ = ("saved", "complete", "tables")

    def __init__(self, state: "State") -> None:
        self.saved, self.complete = state.saved.copy(), state.complete
        self.tables: dict[str, tuple[set[int], list[KeptTurn]]] = {}


class State:
    """Holds one grain's fields, and notes which of them the running turn has touched."""

    __slots__ = (
        *("cell", "layout", "saved", "orphans", "live", "touched", "complete", "traces"),
        *("cleared", "unknown_fields"),
    )

    def __init__(self, cell: Cell, layout: Layout) -> None:
        """Make a state that is of no use until it has been through `load`."""
        self.cell = cell
        self.layout = layout
        self.live: dict[str, Any] = {}
        self.orphans: dict[str, Entries] | None = None  # the tables that are no fields any more

    def load(
        self, contents: Contents, make_table: MakeTable = StoredTable, *, is_checked: bool = False
    ) -> Steps[None]:
        """Begin anew from these contents, which become its own.

        Raises `SchemaError` now, before a turn overwrites what it could not have read.
        `is_checked` says that a state of this process has had them before.
        """
        layout = self.layout
        self.saved = contents.own
        self.orphans = dict(contents.tables) or None
        self.live = {}
        self.touched: dict[str, bool] = {}  # by this turn, or held; True if it was assigned
        self.traces: dict[str, Trace] | None = None  # of the last turn that rolled back
        self.cleared: list[tuple[Gap, Rows]] | None = None  # until `take_cleared`
        self.unknown_fields: UnknownFields | None = None  # of the values that this turn has read
        self.complete = layout.fields.keys() <= self.saved.keys()
        for name, field in layout.fields.items():
            try:
                if name in self.saved and (self.saved[name] == MARKER) != field.table:
                    was = "not a Table" if field.table else "a Table"
                    raise SchemaError(f"it was {was} when stored, so it needs a migration")
                if field.table:
                    yield from self._load_table(name, contents.free_number(name), make_table)
                elif name in self.saved and not is_checked:
                    self.read(name)
            except (SchemaError, TooLarge) as error:
                label = f"{self.cell.subject}.{name}"
                raise SchemaError(f"{label} cannot be read, and stays as it is: {error}") from error
        self.roll_back()

    def _load_table(self, name: str, free: int, make_table: MakeTable) -> Steps[None]:
        entries = (self.orphans or {}).pop(name, None) or self.layout.default_entries(name, free)
        table = self.live[name] = make_table(self, name)
        yield from table._load(entries, max(free, entries.end))

    def _rows(self) -> list[Rows]:
        return [self.live[name]._rows for name in self.layout.tables if name in self.live]

    def entries(self) -> list[Entries]:
        """Return those of each table, also of one that is no field any more."""
        return [*(rows.entries for rows in self._rows()), *(self.orphans or {}).values()]

    @property
    def is_large(self) -> bool:
        if not (self.layout.tables or self.orphans):
            return False
        return any(entries.is_large for entries in self.entries())

    def free(self) -> Steps[None]:
        """Let go of the tables' entries. It is of no use afterwards."""
        parts: list[Rows | Entries] = [*self._rows(), *(self.orphans or {}).values()]
        for part in parts:
            yield from part.free()

    def assign_table(self, name: str, entries: object) -> None:
        StoredTable._assign(self, name, entries)

    def note_cleared(self, gap: Gap, rows: Rows) -> None:
        """Learn that a turn has put a gap over the rows of a large table."""
        self.saved[gap.slot] = GAP
        self.cleared = [*(self.cleared or ()), (gap, rows)]

    def take_cleared(self) -> list[tuple[Gap, Rows]]:
        cleared, self.cleared = self.cleared, None
        return cleared or []

    def forget_gap(self, slot: str) -> None:
        self.saved.pop(slot, None)

    def check_turn(self, name: str) -> None:
        turn = CURRENT.get()
        if turn is None or turn is not self.cell.turn or turn.is_over:
            label = f"{self.cell.subject}.{name}"
            hint = "; a task can call or tell the grain" if turn and turn.cell is self.cell else ""
            raise RuntimeError(f"{label} {_ONLY_IN_A_TURN}{hint}")

    def slot(self, name: str) -> SlotValue:
        slot = self.saved.get(name)
        return self.layout.defaults[name] if slot is None else slot

    def read(self, name: str) -> Any:
        """Decode a field for the running turn."""
        value: Any
        value = slot = self.slot(name)
        if not isinstance(slot, int):
            value = self.layout.codec.decode(slot, self, self.layout.fields[name].place)
        if not is_immutable(value):
            self.touched[name] = False
        self.live[name] = value  # with no call since, in which Ctrl-C could part the two
        return value

    def bytes_of(self, value: object) -> bytes | None:
        """Return bytes by which a later change to the value shows; None if it cannot be stored."""
        try:
            return self.layout.codec.sample(value)
        except EinkornError:
            return None

    def field_slots(self) -> Slots:
        """Return every field's own slot, as the last finished turn left it."""
        return {name: self.slot(name) for name in self.layout.fields}

    def contents(self) -> Contents:
        """Return what a load would find, once the commits so far are over."""
        contents = Contents()
        contents.own = dict(self.saved)
        contents.tables = {name: entries.copy() for name, entries in (self.orphans or {}).items()}
        stored = (name for name in self.layout.tables if name in self.saved)
        contents.tables |= {name: self.live[name]._snapshot() for name in stored}
        return contents

    def slots(self) -> Slots:
        """Return the same as the store has it, for reading only."""
        return self.contents().slots() if self.layout.tables or self.orphans else self.saved

    def outline(self) -> dict[str, Any]:
        """Return the fields as the last finished turn left them, without any large table."""
        values = self.layout.outline(contents := self.contents())
        for name in self.layout.tables:
            if is_too_large_to_show(entries := contents.tables[name]):
                values[name] |= {"$entries": entries.count, "$checksum": entries.checksum}
        return values

    def present_values(self) -> dict[str, Any]:
        """Return every field's value, with the running turn's changes."""
        tables = {name: self.live[name]._as_dict() for name in self.layout.tables}
        return self.outline() | self.live | tables

    def prepare(
        self,
        args: Iterable[object],
        kwargs: Mapping[str, object],
        store_defaults: bool = False,
        changed: Changed | None = None,
    ) -> tuple[Changed, Collection[int]]:
        """Encode what a turn with these arguments has changed, and return what `keep` takes.

        Until then the turn can be rolled back, as it must be if this raises. `changed` is from an
        earlier `encode_changes`.
        """
        if changed is None:
            changed = self.encode_changes(store_defaults)
        spec = self.cell.spec
        held = find_held(self, args, kwargs) if spec.ephemeral else ()
        if changed and (limit := spec.arena.max_bytes) is not None:
            self._check_size(changed, limit)
        return changed, held

    def _check_size(self, changed: Changed, limit: int) -> None:
        """Hold the grain to its arena's `max_bytes`. One that is past a new limit may shrink."""
        own = self.saved | {name: changed[name] for name in self.layout.fields if name in changed}
        before, after = sum(map(weigh, self.saved.values())), sum(map(weigh, own.values()))
        for name in self.layout.tables:
            old, new = self.live[name]._weights()
            before, after = before + old * (name in self.saved), after + new
        orphans = sum(entries.weight for entries in (self.orphans or {}).values())
        if after > before and after + orphans > limit:
            raise too_large(self.cell, after + orphans)

    def encode_changes(self, store_defaults: bool) -> Changed:
        layout, live, saved = self.layout, self.live, self.saved
        changed: Changed = {}
        slot: SlotValue
        for name, assigned in self.touched.items():
            field = layout.fields[name]
            if field.native:
                slot = check_u64(field, live[name])
            elif not field.table:
                slot = layout.codec.encode(live[name], field.path, self.unknown_fields, field.place)
            else:
                changed |= live[name]._changes()
                store_defaults |= assigned
                continue
            if slot != saved[name] if name in saved else assigned or slot != layout.defaults[name]:
                changed[name] = slot
        if self.complete or not (changed or store_defaults):
            return changed
        missing: Changed = {n: slot for n, slot in layout.defaults.items() if n not in saved}
        for name in [name for name in layout.tables if name in missing]:
            missing.update(slots_of(name, live[name]._snapshot()))
        return missing | changed

    def slots_before(self, changed: Changed) -> tuple[Changed, dict[str, Entries]]:
        """Return what is stored in the slots that the running turn has changed, and has hidden."""
        old: Changed = {}
        hidden = {}
        for name in changed:
            if "/" not in name:
                old[name] = self.saved.get(name)
                continue
            table, _, digits = name.partition("/")
            if table not in self.saved:
                old[name] = None
            elif digits.startswith("-"):
                hidden[table] = self.live[table]._snapshot()
            else:
                old[name] = self.live[table]._stored_entry(int(digits, 16))
        return old, hidden

    def touched_values(self) -> Iterator[object]:
        """Give the objects that the turn has had in hand, once for each reference from here."""
        for name in self.touched:
            if self.layout.fields[name].table:
                yield from self.live[name]._touched_values()
            else:
                yield self.live[name]
        for instance, _ in (self.unknown_fields or {}).values():
            yield instance

    def keep(self, changed: Changed, held: Collection[int] = ()) -> None:
        """End the turn. The values that lead to one of the `held` ids stay in memory."""
        layout, live = self.layout, self.live
        if changed:
            own: Any = changed  # only a table's entries are removed, or are not fields
            self.saved |= {n: own[n] for n in own if n in layout.fields} if layout.tables else own
            self.complete = True
        if held:
            self._hold(held)
            return
        for name, assigned in self.touched.items():
            if name in layout.tables:
                live[name]._keep()
            elif not (assigned and is_immutable(live[name])):
                del live[name]
        self.touched.clear()
        self.traces = self.unknown_fields = None

    def keep_after(self, savepoint: Savepoint, changed: Changed, held: Collection[int]) -> None:
        """End the turn as `keep` does, in a way that `return_to` can undo."""
        for name in self.layout.tables:
            if name in self.touched:
                known, turns = savepoint.tables.setdefault(name, (set(), []))
                if (turn := self.live[name]._describe_turn(known)) is not None:
                    turns.append(turn)
        self.keep(changed, held)

    def return_to(self, savepoint: Savepoint) -> None:
        """Undo the turns since the savepoint. It follows a `roll_back`."""
        for name, (_, turns) in savepoint.tables.items():
            for turn in reversed(turns):
                self.live[name]._take_back(turn)
        for gap, _ in self.take_cleared():
            self.forget_gap(gap.slot)
        for name, field in self.layout.fields.items():
            if name in savepoint.saved:
                self.saved[name] = savepoint.saved[name]
            else:
                self.saved.pop(name, None)
            if not field.table:
                self.live.pop(name, None)
        self.complete = savepoint.complete

    def _hold(self, held: Collection[int]) -> None:
        touched, self.touched = self.touched, {}
        unknown_fields, self.unknown_fields, self.traces = self.unknown_fields, None, None
        for name in touched:
            value = self.live[name]
            if value._keep(held) if self.layout.fields[name].table else holds_any(value, held):
                self.touched[name] = False
            elif not (self.layout.fields[name].table or is_immutable(value)):
                del self.live[name]
        if unknown_fields:
            parts = reachable(self.touched_values())
            self.unknown_fields = {id: own for id, own in unknown_fields.items() if id in parts}

    def roll_back(self) -> None:
        """Forget all that the running turn has changed."""
        self.traces = {} if self.layout.tables else None
        self.unknown_fields = None
        for name in self.touched:
            if not self.layout.fields[name].table:
                del self.live[name]
            elif self.traces is not None and (trace := self.live[name]._roll_back()):
                self.traces[name] = trace
        self.touched.clear()
