"""Stores a grain's `ek.Table` with a slot for each entry.

An entry's slot is "<field>/<number>", numbered in the order of insertion, and holds the key and
the value. As with fields, the truth between turns is the bytes. Changes are made in place and
noted, so that a turn costs what it touched, whether it commits or rolls back.
"""

from collections import OrderedDict
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast

from einkorn._core.codec import Codec, UnknownFields, is_immutable
from einkorn._core.errors import NotSendable, SchemaError, TooLarge
from einkorn.store import SlotValue

from ._assigned import REMOVED, AssignedMapping
from ._fields import STATE, Durable
from ._reachability import holds_any, reachable
from ._table import Table

if TYPE_CHECKING:
    from ._state import Slots, State

K = TypeVar("K")
V = TypeVar("V")

Changed = dict[str, SlotValue | None]  # None for a slot that is removed

MARKER = b""  # in the field's own slot; no encoded value is empty
SLOT_SUFFIX_BYTES = 17


class Row(NamedTuple):
    number: int
    key: Any
    data: bytes  # empty until the turn that added it ends


def slot_of(name: str, number: int) -> str:
    return f"{name}/{number:016x}"


def encode_entries(codec: Codec, field: Durable, entries: Mapping[Any, Any]) -> "Slots":
    """Return all the slots of a table, its marker among them."""
    name, rows = field.name, enumerate(entries.items())
    return {name: MARKER, **{slot_of(name, n): _encode(codec, field, k, v) for n, (k, v) in rows}}


def _encode(
    codec: Codec,
    field: Durable,
    key: object,
    value: object,
    unknown_fields: UnknownFields | None = None,
) -> bytes:
    try:
        return codec.encode([key, value], "value", unknown_fields, field.place)
    except Exception:
        codec.encode(value, f"{field.path}[{repr(key)[:80]}]")  # again, for the path in the error
        raise


def check_stored_key(key: Any, earlier: Container[Any]) -> None:
    """Refuse a stored key that is no key any more, as its class has changed."""
    try:
        if key in earlier:
            raise SchemaError(f"two of its keys have become equal: {repr(key)[:80]}")
    except TypeError as error:
        raise SchemaError(f"one of its keys can no longer be hashed: {error}") from error


def _is_plain(key: Any) -> bool:
    """Tell whether neither a handler nor a redefinition of a class can change a key."""
    if type(key) is tuple or type(key) is frozenset:
        return all(map(_is_plain, key))
    return is_immutable(key)


class _Probe:
    """Counts a dict's keys of one hash, as a lookup compares it with each of them.

    That takes no index to keep in memory, or to roll back.
    """

    __slots__ = ("_hash", "met")

    def __init__(self, key: object) -> None:
        self._hash = hash(key)
        self.met: set[int] = set()

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        self.met.add(id(other))
        return False


class Trace:
    """Records what one turn did to a table."""

    def __init__(self, held: dict[Any, Any]) -> None:
        self.live = held  # and the values that were assigned, or read and are mutable
        self.before: dict[Any, Row | None] = {}  # of the keys added or removed
        self.seen: set[Any] = set()  # asked for, whether there or not
        self.walked = [0, 0]  # from the front, from the back
        self.edition: int | None = None  # the codec's latest for which the keys are known to hold


class StoredTable(Table[K, V]):
    """Keeps a grain's table. Handlers hold it, so what the state needs has private names."""

    def __init__(self, state: "State", name: str, slots: Iterable[tuple[int, bytes]]) -> None:
        self._name = name
        self._field = state.layout.fields[name]
        self._rows: OrderedDict[K, Row] = OrderedDict()
        self._trace: Trace | None = None
        self._held: dict[K, V] = {}  # between turns: the entries that an ephemeral field leads to
        self._assigned: AssignedMapping | None = None
        self._state = state
        self._next = 0
        self._encoded: list[Row] = []
        self._edition: int | None = None  # the codec's, if a key may hold a class of the user's
        found = SimpleNamespace(unknown_fields=None)
        for number, data in sorted(slots):
            entry = self._decode(data, None if found.unknown_fields else found)
            if type(entry) is not list or len(entry) != 2:
                raise SchemaError(f"its entry {number} is damaged: it is not a key and a value")
            key = entry[0]
            check_stored_key(key, self._rows)
            self._admit(key)
            self._rows[key] = Row(number, key, data)
            self._next = number + 1
        self._has_unknown_fields = found.unknown_fields is not None

    def _decode(self, data: bytes, holder: Any = None) -> Any:
        return self._state.layout.codec.decode(data, holder, self._field.place)

    def _admit(self, key: Any) -> None:
        if type(key) is str:
            return  # its hash is keyed, so nobody can choose those that collide
        if self._edition is None and not _is_plain(key):
            self._edition = self._state.layout.codec.edition
        probe: Any = _Probe(key)
        with suppress(AttributeError):  # from an __eq__ that expects only its own class
            self._rows.get(probe)
        if len(probe.met) >= (limit := self._state.layout.codec.limits.max_collisions):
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
        """Decode the keys again after a class was redefined.

        An old key equals none of the new class, so it would be stored a second time.
        """
        slots = [(row.number, row.data) for row in self._rows.values()]
        fresh: StoredTable[K, V] = StoredTable(self._state, self._name, slots)
        held = {self._rows[key].number: value for key, value in self._held.items()}
        self._held = {r.key: held[r.number] for r in fresh._rows.values() if r.number in held}
        self._rows, self._edition = fresh._rows, fresh._edition
        self._has_unknown_fields = fresh._has_unknown_fields

    def _check_keys_hold(self, trace: Trace) -> None:
        """Refuse keys that need renewing in mid-turn, when the handler may be walking them."""
        codec = self._state.layout.codec
        if codec.edition not in (self._edition, trace.edition):
            if not all(codec.copy(key) in self._rows for key in self._rows):
                problem = f"the class of a key of self.{self._name} was redefined during this turn"
                raise SchemaError(f"{problem}; try again")
            trace.edition = codec.edition

    def _touch(self) -> Trace:
        self._state.check_turn(self._name)
        if self._trace is None:
            self._check_is_current()
            if self._edition is not None and self._edition != self._state.layout.codec.edition:
                self._renew_keys()
            self._trace, self._held = Trace(self._held), {}
            self._state.touched[self._name] = False
        return self._trace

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
        row = self._rows.get(key)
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
            trace.before.setdefault(key, None)
            row = self._rows[key] = Row(self._next, key, b"")
            self._next += 1
        trace.live[row.key] = value
        self._state.touched[self._name] = True
        return row

    def __delitem__(self, key: K) -> None:
        trace = self._touch()
        if (row := self._row(key, trace)) is None:
            raise KeyError(key)
        self._remove(row, trace)
        if self._assigned is not None:
            self._assigned.note_table_changed(row.key)

    def _remove(self, row: Row, trace: Trace) -> None:
        trace.before.setdefault(row.key, row)
        trace.live.pop(row.key, None)
        del self._rows[row.key]
        self._state.touched[self._name] = True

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
        for count, key in enumerate(reversed(self._rows) if backwards else self._rows, 1):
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

    def _replace_with(self, entries: object) -> None:
        """Assign to the field. Whoever still holds this object keeps the old entries."""
        if entries is self:
            return
        if not isinstance(entries, Mapping):
            raise TypeError(
                f"self.{self._name} is a Table, and cannot hold a {type(entries).__name__}"
            )
        pairs = list(entries.items())
        self._try_out(key for key, _ in pairs)
        successor = self._hand_over()
        successor._assigned = None
        successor.clear()
        successor.update(pairs)
        successor._state.touched[successor._name] = True
        # Another durable field saves its own changes, and some mappings make new values each time.
        if not any(entries is value for value in successor._state.live.values()):
            assigned = AssignedMapping(successor._name, entries, successor._state.bytes_of)
            successor._assigned = None if assigned.changes() else assigned

    def _try_out(self, keys: Iterable[K]) -> None:
        """Check new keys before any entry goes, as the handler may catch the error and commit."""
        trial: StoredTable[K, V] = StoredTable(self._state, self._name, ())
        for key in map(trial._new_key, keys):
            trial._rows[key] = Row(0, key, b"")

    def _hand_over(self) -> Self:
        """Become a plain table, or `old, self.t = self.t, {}` would empty `old` as well."""
        entries, successor = dict(self.items()), object.__new__(type(self))
        self._state.live[self._name] = successor
        successor.__dict__, self.__dict__ = self.__dict__, {"_entries": entries}
        cast(Any, self).__class__ = Table
        return successor

    def _as_dict(self) -> dict[K, V]:
        """Return the entries with the running turn's changes, for a debugger."""
        live, decode = self._live(), self._decode
        return {k: live[k] if k in live else decode(row.data)[1] for k, row in self._rows.items()}

    def _live(self) -> dict[K, V]:
        return self._held if self._trace is None else self._trace.live

    # The end of a turn.

    def _touched_values(self) -> Iterator[object]:
        yield from self._live().values()
        if self._assigned is not None:
            yield self._assigned.mapping

    def _slots(self, rows: Iterable[Row] | None = None) -> "Slots":
        """Return the entries' slots as the last finished turn left them."""
        before = self._trace.before if self._trace else {}
        if rows is None:
            rows = (row for row in self._rows.values() if row.key not in before)
        removed = filter(None, before.values())
        return {slot_of(self._name, row.number): row.data for row in (*rows, *removed)}

    def _changes(self) -> Changed:
        if self._assigned is not None:
            self._follow(self._assigned.changes())
            self._assigned.check_stale_values(lambda: reachable(self._live().values()))
        removed = filter(None, self._trace.before.values()) if self._trace else ()
        changed: Changed = {slot_of(self._name, row.number): None for row in removed}
        self._encoded = []
        state, codec = self._state, self._state.layout.codec
        for key, value in self._live().items():
            row = self._rows[key]
            key = row.key
            if row.data and self._has_unknown_fields and self._edition is not None:
                key = self._decode(row.data, state)[0]  # its class too may lack a stored field
            data = _encode(codec, self._field, key, value, state.unknown_fields)
            if data != row.data:
                changed[slot_of(self._name, row.number)] = data
                self._encoded.append(row._replace(data=data))
        return changed

    def _keep(self, held: Collection[int] = ()) -> bool:
        """End the turn, and tell whether any entry is held."""
        for row in self._encoded:
            self._rows[row.key] = row
        live = self._live().items() if held else ()
        self._held = {key: value for key, value in live if holds_any(value, held)}
        self._trace, self._assigned, self._encoded = None, None, []
        return bool(self._held)

    def _roll_back(self) -> Trace | None:
        trace, self._trace = self._trace, None
        self._held, self._assigned, self._encoded = {}, None, []
        for key in trace.before if trace else ():
            self._rows.pop(key, None)
        if restored := [row for row in trace.before.values() if row] if trace else []:
            self._restore(sorted(restored, key=_number))
        return trace

    def _restore(self, restored: list[Row]) -> None:
        """Put removed rows back. Those from either end, as in a queue or a stack, need no sort."""
        rows = self._rows
        first, last = (
            (next(end(rows.values())).number for end in (iter, reversed)) if rows else (0, -1)
        )
        for row in restored:
            rows[row.key] = row
        if any(first < row.number < last for row in restored):
            self._rows = OrderedDict((row.key, row) for row in sorted(rows.values(), key=_number))
            return
        for row in reversed(restored):
            if row.number < first:
                rows.move_to_end(row.key, last=False)


def _number(row: Row) -> int:
    return row.number
