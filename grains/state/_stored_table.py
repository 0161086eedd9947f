"""Makes a grain's `ek.Table` of its stored entries, each of which holds a key and a value.

As with fields, the truth between turns is the bytes. Changes are made in place and noted, so that
a turn costs what it touched, whether it commits or rolls back. An exception can come up in the
middle of a change (Ctrl-C, `RecursionError`), so each is marked while it is under way. Holding
Ctrl-C back there instead would let a handler that spins on its table miss it.
"""

import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import starmap
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast

from einkorn._core.codec import is_immutable
from einkorn._core.errors import NotSendable, SchemaError, TooLarge

from ._assigned import REMOVED, AssignedMapping
from ._contents import GAP, Changed, Gap, check_stored_key, encode_entry, slot_of
from ._fields import STATE
from ._reachability import classes_in, holds_any, reachable
from ._rows import ABSENT, Entries, Row, Rows, weigh
from ._steps import Steps, at_once, in_steps
from ._table import Table

if TYPE_CHECKING:
    from ._state import State

K = TypeVar("K")
V = TypeVar("V")


def _is_plain(key: Any) -> bool:
    """Tell whether neither a handler nor a redefinition of a class can change a key."""
    if type(key) is tuple or type(key) is frozenset:
        return all(map(_is_plain, key))
    return is_immutable(key)


class Trace:
    """Records what one turn did to a table."""

    def __init__(self, held: dict[Any, Any], rows: Rows, next: int) -> None:
        self.live = held  # and the values that were assigned, or read and are mutable
        self.rows = rows  # as the turn found them, but for `before`; `clear` puts them aside
        self.next = next  # the number of the first entry that it adds
        self.weight = rows.entries.weight
        self.before: dict[int, Row] = {}  # the rows that it added, which are empty, or removed
        self.seen: set[Any] = set()  # asked for, whether there or not
        self.walked = [0, 0]  # from the front, from the back
        self.edition: int | None = None  # the codec's latest for which the keys are known to hold
        self.is_mid_change = False


class KeptTurn(NamedTuple):
    """Has what it takes to undo a turn that has ended."""

    overwritten: list[Row]
    before: list[Row]  # as in `Trace`
    rows_before: Rows
    lookup: tuple[Rows, int | None, dict[frozenset[type], Any]]  # which a later turn may renew


class StoredTable(Table[K, V]):
    """Keeps a grain's table. Handlers hold it, so what the state needs has private names."""

    def __init__(self, state: "State", name: str) -> None:
        self._name = name
        self._field = state.layout.fields[name]
        codec, place = state.layout.codec, self._field.place

        def decode(data: bytes, holder: Any = None) -> Any:  # the rows must not refer to the table
            return codec.decode(data, holder, place)

        self._decode = decode
        self._rows = Rows(Entries(), self._decode)
        self._trace: Trace | None = None
        self._held: dict[K, V] = {}  # between turns: the entries that an ephemeral field leads to
        self._assigned: AssignedMapping | None = None
        self._state = state
        self._next = 0
        self._encoded: list[Row] = []
        self._edition: int | None = None  # the codec's, if a key may hold a class of the user's
        self._samples: dict[frozenset[type], K] = {}  # such a key, for each set of classes
        self._has_unknown_fields = False

    def _load(self, entries: Entries, next: int) -> Steps[None]:
        """Take the stored entries, and check that each can be read."""
        rows = self._rows = Rows(entries, self._decode)
        found = SimpleNamespace(unknown_fields=None)

        def index(number: int, data: bytes) -> int:
            entry = self._decode(data, None if found.unknown_fields else found)
            if type(entry) is not list or len(entry) != 2:
                raise SchemaError(f"its entry {number} is damaged: it is not a key and a value")
            check_stored_key(entry[0], rows)
            self._admit(entry[0])
            rows.index(Row(number, entry[0], data))
            return len(data)

        yield from in_steps(starmap(index, entries.items()))
        self._next, self._has_unknown_fields = next, found.unknown_fields is not None

    def _admit(self, key: Any) -> None:
        if type(key) is str:
            return  # its hash is keyed, so nobody can choose those that collide
        codec = self._state.layout.codec
        if not _is_plain(key):
            self._samples.setdefault(classes_in(key), key)
            if self._edition is None:
                self._edition = codec.edition
        if len(self._rows.with_hash_of(key)) >= (limit := codec.limits.max_collisions):
            problem = f"would have more than {limit:,} keys of one hash"
            raise TooLarge(f"self.{self._name} {problem} (the limit max_collisions)")

    def _new_key(self, key: K) -> K:
        where = f"a key of self.{self._name}"
        own: K = self._state.layout.codec.copy(key, where)
        if own is not key and own != key:
            problem = "is not equal to its own copy, so it could never be found again"
            raise NotSendable(f"{where}, of type {type(key).__name__}, {problem}")
        self._admit(own)
        return own

    def _renew_keys(self) -> None:
        """Decode the keys again if one of their classes was redefined.

        An old key equals none of the new class, so it would be stored a second time.
        """
        codec = self._state.layout.codec
        if all(classes_in(codec.copy(key)) == known for known, key in self._samples.items()):
            self._edition = codec.edition
            return
        fresh: StoredTable[K, V] = StoredTable(self._state, self._name)
        at_once(fresh._load(self._rows.entries, self._next))
        held = {self._number_of(key): value for key, value in self._held.items()}
        self._held = {fresh._rows.row(number).key: value for number, value in held.items()}
        self._rows, self._edition, self._samples = fresh._rows, fresh._edition, fresh._samples
        self._has_unknown_fields = fresh._has_unknown_fields

    def _check_keys_hold(self, trace: Trace) -> None:
        """Refuse keys that need renewing in mid-turn, when the handler may be walking them."""
        codec = self._state.layout.codec
        if codec.edition not in (self._edition, trace.edition):
            if self._rows and not all(codec.copy(key) == key for key in self._samples.values()):
                raise self._redefined()
            trace.edition = codec.edition

    def _redefined(self) -> SchemaError:
        problem = f"the class of a key of self.{self._name} was redefined during this turn"
        return SchemaError(f"{problem}; try again")

    def _number_of(self, key: K) -> int:
        """Find the entry of a key that is known to be there."""
        if len(numbers := self._rows.with_hash_of(key)) == 1:
            return numbers[0]
        if (row := self._rows.find(key)) is None:
            raise self._redefined()
        return row.number

    def _touch(self) -> Trace:
        self._state.check_turn(self._name)
        if self._trace is None:
            self._check_is_current()
            if self._edition is not None and self._edition != self._state.layout.codec.edition:
                self._renew_keys()
            self._trace, self._held = Trace(self._held, self._rows, self._next), {}
            self._state.touched[self._name] = False
        elif self._trace.is_mid_change:
            raise self._half_done()
        return self._trace

    def _half_done(self) -> RuntimeError:
        problem = f"an exception left a change to self.{self._name} half done"
        return RuntimeError(f"{problem}, so this turn cannot go on")

    def _check_is_current(self) -> None:
        """Refuse a table that something has kept from before the grain was read anew."""
        state = self._state
        current = getattr(state.cell.instance, "__dict__", {}).get(STATE)
        if current is not state or state.live[self._name] is not self:
            problem = f"this ek.Table was {state.cell.subject}.{self._name} before a reload"
            raise RuntimeError(f"{problem} or a deletion; use self.{self._name} again")

    def _follow(self, changes: Iterable[tuple[K, V]]) -> None:
        """Make the changes that the handler has made to the mapping which it assigned."""
        assert self._trace is not None
        for key, value in changes:
            if value is not REMOVED:
                self._put(key, value, self._trace)
            elif (row := self._row(key, self._trace)) is not None:
                self._remove(row, self._trace)

    def _row(self, key: K, trace: Trace) -> Row | None:
        if self._assigned is not None:
            self._follow(self._assigned.changes_of(key))
        row = self._rows.find(key)
        if row is None and self._edition is not None and not self._rows.keeps_all_keys:
            self._check_keys_hold(trace)
        trace.seen.add(key if row is None else row.key)  # the handler may go on to change its own
        return row

    def __contains__(self, key: object) -> bool:
        return self._row(cast(K, key), self._touch()) is not None

    def __getitem__(self, key: K) -> V:
        trace = self._touch()
        if (row := self._row(key, trace)) is None:
            raise KeyError(key)
        if key in trace.live:
            return cast(V, trace.live[key])
        value: V = self._decode(row.data, self._state)[1]
        if not is_immutable(value):
            trace.live[row.key] = value
        return value

    def __setitem__(self, key: K, value: V) -> None:
        row = self._put(key, value, self._touch())
        if self._assigned is not None:
            self._assigned.note_table_changed(row.key)

    def _put(self, key: K, value: V, trace: Trace) -> Row:
        if (row := self._row(key, trace)) is None:
            key = self._new_key(key)
            if self._edition is not None:
                self._check_keys_hold(trace)
            row = trace.before[self._next] = Row(self._next, key, b"")
            trace.is_mid_change = True
            self._rows.add(row)
            self._next += 1
        trace.live[row.key] = value
        self._state.touched[self._name], trace.is_mid_change = True, False
        return row

    def __delitem__(self, key: K) -> None:
        trace = self._touch()
        if (row := self._row(key, trace)) is None:
            raise KeyError(key)
        self._remove(row, trace)
        if self._assigned is not None:
            self._assigned.note_table_changed(row.key)

    def _remove(self, row: Row, trace: Trace) -> None:
        trace.is_mid_change = True
        if trace.before.pop(row.number, None) is None:
            trace.before[row.number] = row
        trace.live.pop(row.key, None)
        self._rows.remove(row)
        self._state.touched[self._name], trace.is_mid_change = True, False

    def clear(self) -> None:
        trace = self._touch()
        if self._assigned is not None:
            super().clear()  # the mapping must hear of each key
        elif self._rows:
            trace.is_mid_change = True
            self._undo(trace)
            self._rows.end_walks()
            self._rows = Rows(Entries(), self._decode)
            trace.live.clear()
            self._state.touched[self._name], trace.is_mid_change = True, False

    def __len__(self) -> int:
        self._touch()
        if self._assigned is not None and self._assigned.has_other_length():
            self._follow(self._assigned.changes())
        return len(self._rows)

    def __iter__(self) -> Iterator[K]:
        return self._walk(self._touch(), backwards=False)

    def __reversed__(self) -> Iterator[K]:
        return self._walk(self._touch(), backwards=True)

    def _walk(self, trace: Trace, *, backwards: bool) -> Iterator[K]:
        if self._assigned is not None:
            self._follow(self._assigned.changes())
        for count, key in enumerate(self._rows.walk(backwards=backwards), 1):
            if self._rows is trace.rows:
                trace.seen.add(key)
                trace.walked[backwards] = max(count, trace.walked[backwards])
            yield key if self._edition is None else self._to_hand_out(key)

    def _to_hand_out(self, key: K) -> K:
        """Copy a key, as a handler that changed the table's own would break it for later turns.

        Only if its class was redefined in mid-turn would a copy not lead back to the entry.
        """
        twin: K = self._state.layout.codec.copy(key)
        return twin if twin is key or twin == key else key

    def __repr__(self) -> str:
        return f"<ek.Table {self._name} of {len(self._rows)} entries>"

    @staticmethod
    def _assign(state: "State", name: str, entries: object) -> None:
        """Assign to the field. Whoever still holds the old object keeps the old entries."""
        if entries is state.live[name]:
            return
        if not isinstance(entries, Mapping):
            raise TypeError(f"self.{name} is a Table, and cannot hold a {type(entries).__name__}")
        pairs = list(entries.items())
        state.live[name]._try_out(key for key, _ in pairs)
        old = weakref.ref(state.live[name])  # as copying the entries costs the whole table
        table = state.live[name] = state.live[name]._successor()
        if (kept := old()) is not None:  # or `old, self.t = self.t, {}` would empty `old` as well
            kept.__dict__, kept.__class__ = {"_entries": dict(table.items())}, Table
        table._assigned = None
        table.clear()
        table.update(pairs)
        state.touched[name] = True
        # Another durable field saves its own changes, and some mappings make new values each time.
        if not any(entries is value for value in state.live.values()):
            assigned = AssignedMapping(name, entries, state.bytes_of)
            table._assigned = None if assigned.changes() else assigned

    def _try_out(self, keys: Iterable[K]) -> None:
        """Check new keys before any entry goes, as the handler may catch the error and commit."""
        trial: StoredTable[K, V] = StoredTable(self._state, self._name)
        for number, key in enumerate(map(trial._new_key, keys)):
            trial._rows.add(Row(number, key, b""))

    def _successor(self) -> Self:
        len(self)  # raises if the table may not be touched, and follows an earlier assignment
        successor = object.__new__(type(self))
        successor.__dict__ = self.__dict__
        return successor

    def _as_dict(self) -> dict[K, V]:
        """Return the entries with the running turn's changes, for a debugger."""
        live, rows = self._live(), (self._rows.row(n) for n, _ in self._rows.entries.items())
        return {r.key: live[r.key] if r.key in live else self._decode(r.data)[1] for r in rows}

    def _live(self) -> dict[K, V]:
        return self._held if self._trace is None else self._trace.live

    # The end of a turn.

    def _touched_values(self) -> Iterator[object]:
        yield from self._live().values()
        if self._assigned is not None:
            yield self._assigned.mapping

    def _snapshot(self) -> Entries:
        """Return the entries as the last finished turn left them."""
        if (trace := self._trace) is None:
            return self._rows.entries.copy()
        entries = trace.rows.entries.copy()
        for row in trace.before.values():
            entries.swap(row.number, row.data or ABSENT)
        return entries

    def _stored_entry(self, number: int) -> bytes | None:
        """Return one entry as the last finished turn left it."""
        if (trace := self._trace) is None:
            return self._rows.entries.get(number) or None
        row = trace.before.get(number)
        return (trace.rows.entries.get(number) if row is None else row.data) or None

    def _changes(self) -> Changed:
        if self._trace is not None and self._trace.is_mid_change:
            raise self._half_done()
        if self._assigned is not None:
            self._follow(self._assigned.changes())
            self._assigned.check_stale_values(lambda: reachable(self._live().values()))
        changed = {} if self._trace is None else self._removals(self._trace)
        self._encoded = []
        state, codec = self._state, self._state.layout.codec
        for key, value in self._live().items():
            number = self._number_of(key)
            old, stored_key = self._rows.entries.get(number), key
            if old and self._has_unknown_fields and self._edition is not None:
                stored_key = self._decode(old, state)[0]  # its class too may lack a stored field
            data = encode_entry(codec, self._field, stored_key, value, state.unknown_fields)
            if data != old:
                changed[slot_of(self._name, number)] = data
                self._encoded.append(Row(number, key, data))
        return changed

    def _removals(self, trace: Trace) -> Changed:
        if trace.rows is self._rows:
            return {slot_of(self._name, n): None for n, row in trace.before.items() if row.data}
        if trace.rows.is_large:
            return {Gap(self._name, 0, trace.next).slot: GAP}
        return {slot_of(self._name, number): None for number, _ in trace.rows.entries.items()}

    def _weights(self) -> tuple[int, int]:
        """Return the bytes of the entries before the turn, and with its `_changes`."""
        entries = self._rows.entries
        growth = (weigh(row.data) - weigh(entries.get(row.number) or None) for row in self._encoded)
        before = entries.weight if self._trace is None else self._trace.weight
        return before, entries.weight + sum(growth)

    def _describe_turn(self, known: set[int]) -> KeptTurn | None:
        """Return how to undo the `_keep` that follows. Rows with `known` numbers need no copy."""
        rows, trace = self._rows, self._trace
        fresh = [row for row in self._encoded if row.number not in known]
        known.update(row.number for row in fresh)
        olds = (row._replace(data=rows.entries.get(row.number)) for row in fresh)
        before, earlier = ([], rows) if trace is None else ([*trace.before.values()], trace.rows)
        if not (fresh or before or earlier is not rows):
            return None
        lookup = rows, self._edition, self._samples
        return KeptTurn([row for row in olds if row.data], before, earlier, lookup)

    def _take_back(self, turn: KeptTurn) -> None:
        """Undo the latest turn that is still kept."""
        self._rows, self._edition, self._samples = turn.lookup
        for row in turn.overwritten:
            self._rows.update(row)
        self._reverse(turn.before)
        self._rows = turn.rows_before

    def _keep(self, held: Collection[int] = ()) -> bool:
        """End the turn, and tell whether any entry is held."""
        for row in self._encoded:
            self._rows.update(row)
        trace = self._trace
        if trace is not None and trace.rows is not self._rows and trace.rows.is_large:
            self._state.note_cleared(Gap(self._name, 0, trace.next), trace.rows)
        live = self._live().items() if held else ()
        self._held = {key: value for key, value in live if holds_any(value, held)}
        self._trace, self._assigned, self._encoded = None, None, []
        return bool(self._held)

    def _roll_back(self) -> Trace | None:
        trace, self._trace = self._trace, None
        self._held, self._assigned, self._encoded = {}, None, []
        if trace is not None:
            if trace.is_mid_change:
                self._rows.repair(trace.before.values())
                trace.before.clear()
            self._undo(trace)
            self._rows = trace.rows
        return trace

    def _undo(self, trace: Trace) -> None:
        self._reverse(trace.before.values())
        trace.before.clear()

    def _reverse(self, before: Iterable[Row]) -> None:
        """Take out the rows that a turn has added, and put back those that it has removed."""
        for row in before:
            (self._rows.add if row.data else self._rows.remove)(row)
