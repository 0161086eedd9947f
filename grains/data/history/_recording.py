"""Implements `@ek.history`: makes a revision's body of each edit of a grain's fields."""

from collections.abc import Callable
from typing import Any, Never, TypeVar
from zlib import crc32

import msgpack

from einkorn._core.errors import TooLarge
from einkorn._core.time import Duration
from einkorn.store import UNCHANGED, Change

from ...activation._activation import Activation
from ...activation._transaction import Transaction
from ...declare._spec import GrainSpec
from ...mail._delivery import Delivery
from ...state._contents import Changed, gaps_in, slot_of
from ...state._edit import Edit, ObserverPolicy, Replaced, StateObserver
from ...state._rows import ABSENT
from ._feed import DEFAULT_KEEP
from ._past import When
from ._restoring import RESTORE, restore_in_turn
from ._stored import MAX_REVISION_BYTES, Packed, weigh_slots, without_gaps
from ._upkeep import Upkeep

C = TypeVar("C", bound=type)

_FEW_SLOTS = 8
# A revision also has the fields that it leaves alone, for the feed. If they take n times this many
# bytes, only one in n has them, and the others are worked out from that.
_REST_BYTES = 512


class HistoryPolicy(ObserverPolicy):
    decorator = "history"
    code = "E_CLUSTER_HISTORY"

    def __init__(self, keep: Duration) -> None:
        self.keep = self.duration("keep", keep)

    def make_observer(self, grain: Activation) -> StateObserver:
        table = grain.grain_class
        observer: Recorder | None = table.shared.get(self)
        if observer is None:
            upkeep = Upkeep(table.runtime, table.backend, table.name, self.keep)
            observer = table.shared[self] = Recorder(upkeep)
        return observer


def history(keep: Duration = DEFAULT_KEEP, **unknown: Never) -> Callable[[C], C]:
    """Store a revision in each commit that changes or deletes a grain, and keep it that long."""
    HistoryPolicy.refuse_unknown(unknown)
    return HistoryPolicy(keep)


def require_history(spec: GrainSpec, needed_by: str) -> None:
    if HistoryPolicy not in spec.policies:
        remedy = "put `@ek.history(keep=timedelta(days=30))` on the class"
        raise TypeError(f"{needed_by} needs the history of {spec.name}, which keeps none: {remedy}")


class Recorder(StateObserver):
    """Observes all of a class's grains on one node. The store keeps their numbers."""

    __slots__ = ("_upkeep", "_pack")

    needs_old_slots = True

    def __init__(self, upkeep: Upkeep) -> None:
        self._upkeep = upkeep
        self._pack = msgpack.Packer(unicode_errors="surrogatepass").pack

    async def load(self, grain: Activation) -> None:
        await self._upkeep.begin()

    async def restore(
        self, transaction: Transaction, number: int | None, time: int | None, if_number: int | None
    ) -> bool:
        return await restore_in_turn(transaction, When(number, time), if_number)

    def check(self, grain: Activation, edit: Edit) -> None:
        """Note who made the edit, which the message may have forgotten by the commit."""
        if len(edit.old) > _FEW_SLOTS or edit.large:
            _check_size(grain, edit)
        if edit.earlier is not None and edit.kind != "deletion":
            edit.notes[self] = edit.earlier.notes[self]
        elif (message := edit.message) is None:
            kind = "migration" if edit.kind == "migration" else "task"
            edit.notes[self] = None, kind, None, None, None, b""
        else:
            method = message.handler.name
            if type(message) is Delivery:
                kind = message.mail.kind
            elif message.ref is None:
                kind = "hook"
            else:
                kind = "tell" if message.one_way else "restore" if method == RESTORE else "ask"
            edit.notes[self] = (
                message.sender_name(),
                kind,
                method,
                message.message_id(),
                None if grain.holder is None else grain.holder.root_id(),
                message.packed_variables(),
            )

    def add_records(self, grain: Activation, edit: Edit, change: Change) -> None:
        old: Changed = edit.old
        rest: Any
        if (state := edit.state) is None:
            old = without_gaps(old)
            version, new, rest = None, dict.fromkeys(old), {}
        else:
            version, new, rest = grain.spec.version, edit.slots, state.saved.copy()
            if state.layout.tables or edit.kind != "change":
                old, new = _as_loaded(edit)
                rest = without_gaps(rest)
            for name in new:
                rest.pop(name, None)
        large = edit.large and _packed_tables(edit, edit.large)
        if old == new and version == edit.version and not large:
            change.revision = UNCHANGED
            return
        change.sender, kind, method, id, transaction, context = edit.notes[self]
        if rest and (size := weigh_slots(rest)) > 2 * _REST_BYTES:
            rest = None if crc32((id or "").encode()) % (size // _REST_BYTES) else rest
        if grain.grain_class.renames_slots:
            to_store = grain.grain_class.slot_names(grain.spec).to_store
            old, new, rest = to_store(old), to_store(new), rest and to_store(rest)
            large = large and to_store(large)
        key = grain.own_key
        body = kind, method, id, transaction, context, key, edit.version, version, old, new, rest
        change.revision = self._pack((*body, large) if large else body)  # a `Body`
        if grain.runtime.now() >= self._upkeep.due:
            self._upkeep.start_round()


def _check_size(grain: Activation, edit: Edit) -> None:
    size = weigh_slots(edit.old)
    if size > MAX_REVISION_BYTES and edit.kind == "migration":  # which may leave most of it alone
        size = weigh_slots(_as_loaded(edit)[0])
    size += sum(was.weight for was, _ in (edit.large or {}).values())
    if size > MAX_REVISION_BYTES:
        raise TooLarge(
            f"{grain.subject} was left as it is: its history would have to keep {size:,} bytes of "
            f"one change, over the limit of {MAX_REVISION_BYTES:,}; remove entries in several "
            "calls, or erase the grain"
        )


def _packed_tables(edit: Edit, large: Replaced) -> Packed:
    """Pack the large tables, but for the entries that earlier turns of the commit changed."""
    for slot in without_gaps(edit.old):
        table, _, digits = slot.partition("/")
        if digits and table in large:
            large[table][0].swap(int(digits, 16), ABSENT)
    changed = {name: sides for name, sides in large.items() if sides[0].count or sides[1].count}
    return {name: (was.pack(), now.pack()) for name, (was, now) in changed.items()}


def _as_loaded(edit: Edit) -> tuple[Changed, Changed]:
    """Return the slots that differ for a load, before and after, whatever gaps were used."""
    assert edit.state is not None
    before, after = without_gaps(edit.old), Changed(edit.slots)
    if edit.kind == "migration":  # which has written large tables ahead
        now, large = edit.state.contents(), edit.large or {}
        now.tables = {n: t for n, t in now.tables.items() if not (t.is_large or n in large)}
        after = dict.fromkeys(before) | now.slots()
    else:
        for gap in gaps_in(name for name, slot in edit.slots.items() if slot is not None):
            low, high = slot_of(gap.table, gap.low), slot_of(gap.table, gap.high)
            after |= {name: None for name in before if low <= name < high}
    names = [name for name, slot in without_gaps(after).items() if before.get(name) != slot]
    return {name: before.get(name) for name in names}, {name: after[name] for name in names}
