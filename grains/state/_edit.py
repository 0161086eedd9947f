"""The seam by which observers of a grain's state, as indexes and history, add to its commits.

Invariant: whatever changes a grain's fields makes an `Edit` while it can still fail, and adds that
to the very `Change` that has the slots. So an observer's records never lag behind the state.
Writes that only tidy up behind a gap change no field, and make none.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, Literal

from einkorn._core.errors import Duplicate
from einkorn.store import Change
from einkorn.supervision import Message, Policy

from ._contents import Changed, Contents, slots_of
from ._rows import Entries
from ._state import State

_NEEDS_OLD_SLOTS = attrgetter("needs_old_slots")

Claims = dict[bytes, tuple[str, ...]]  # the records that stand for unique values, with their fields

Replaced = dict[str, tuple[Entries, Entries]]  # by table: the entries that go, and those that come


def duplicate(type: str, fields: tuple[str, ...]) -> Duplicate:
    """Make the refusal. It shows neither the values nor their grain, as it goes to any caller."""
    return Duplicate(f"another {type} has the same {' and '.join(fields)}", fields)


class StateObserver:
    """Watches the fields of one activation, to which it must keep no reference."""

    __slots__ = ()

    needs_old_slots = False  # which costs a deletion a read of the whole state
    # If it keeps history: has a system message's transaction put the fields back.
    restore: Callable[..., Awaitable[bool]] | None = None

    async def load(self, grain: Any) -> None:
        """Read what it needs from the store, before any edit. No commit of the grain is pending."""

    def pack(self) -> object:
        """Return what it must know after its idle grain was packed, as data for `marshal`."""
        return None

    def unpack(self, packed: Any) -> None:
        """Take what `pack` has returned, in place of a `load`."""

    def begin_turn(self, grain: Any) -> None:
        """See a turn begin, in a class with a unique index, so as to ask the store at its end."""

    def claims(self, grain: Any) -> tuple[Claims, Claims] | None:
        """Return the unique values of the last commit, and those that the fields have now."""
        return None

    def note_name(self, grain: Any) -> None:
        """Learn that a grain with no name has been given one."""

    def check(self, grain: Any, edit: "Edit") -> None:
        """Do all that can fail, and keep the results in `edit.notes`, as it may yet be undone."""

    async def confirm(self, grain: Any, edit: "Edit") -> None:
        """Ask the store about an edit that a system message's handler has made, and checked."""

    def add_records(self, grain: Any, edit: "Edit", change: Change) -> None:
        """Add to the change that commits the edit, once for each commit. It must not fail."""


class ObserverPolicy(Policy):
    """Is a decorator that gives each grain of a class an observer."""

    roles = ("grain",)
    indexes: Mapping[tuple[str, ...], bool] = {}  # by their fields: whether each is unique

    def fit_to(self, spec: Any) -> None:
        """See the class once its fields are known, and raise `DeclarationError` for a misfit."""

    def make_observer(self, grain: Any) -> StateObserver:
        """Make the observer of an activation, for the code that it runs."""
        raise NotImplementedError


class Edit:
    """Says how one commit changes one grain's fields. Slots go by the names of the code."""

    __slots__ = (
        *("kind", "state", "slots", "old", "large", "version", "message", "earlier", "notes"),
        "taken",
    )

    def __init__(
        self,
        kind: Literal["change", "migration", "restore", "deletion"],
        state: State | None,
        slots: Changed,
        version: int | None,
        message: Message | None = None,
        earlier: "Edit | None" = None,
    ) -> None:
        self.kind = kind
        self.state = state  # has the fields that are not in `slots`; None for a deletion
        self.slots = slots  # as they are written
        # If an observer needs them: what was stored in those slots. For a deletion or a migration,
        # all the slots. One that was not stored is None, or missing.
        self.old: Changed = {}
        # Apart from those, the large tables that go or come whole. A slot for each of their entries
        # would hold the loop. Of one that `old` has too, that has the earlier value.
        self.large: Replaced | None = None
        self.version = version  # as stored before; None if the grain had no state
        self.message = message  # None for a migration, and for what tasks changed before a turn
        self.earlier = earlier  # of the turns before it in the same transaction across grains
        self.notes: dict[StateObserver, Any] = {}
        self.taken: Claims | None = None  # by its commit, which another node's may forestall

    def check(self, grain: object, observers: Sequence[StateObserver]) -> "Edit":
        """Show it to the observers, any of which may raise."""
        for observer in observers:
            if observer.needs_old_slots and self.kind == "change" and not self.old:
                assert self.state is not None
                self.old, hidden = self.state.slots_before(self.slots)
                if hidden:
                    self.large = {name: (was, Entries()) for name, was in hidden.items()}
            observer.check(grain, self)
        return self

    def replacing(self, old: Contents) -> "Edit":
        """Note all that was stored, for a deletion or a migration."""
        new = Contents() if self.state is None else self.state.contents()
        self.old, self.large = Changed(old.own), {}
        for name in old.tables | new.tables:
            was, now = old.tables.get(name, Entries()), new.tables.get(name, Entries())
            if not (was.is_large or now.is_large):
                self.old.update(slots_of(name, was))
            elif not was.has_pages_of(now):
                self.large[name] = was.copy(), now
        return self

    def differing(self, old: Changed, large: Replaced) -> "Edit":
        """Note what was stored where a restore differs."""
        self.old, self.large = old, large
        return self

    def note_taken(self, claims: Claims) -> None:
        self.taken = claims

    def merged(self) -> "Edit":
        """Return one edit for it and the earlier ones, with the first one's message."""
        if (whole := self.earlier) is None:
            return self
        for name, slot in self.old.items():
            whole.old.setdefault(name, slot)
        whole.large = (self.large or {}) | (whole.large or {})
        whole.slots = {} if self.state is None else whole.slots
        whole.slots |= self.slots
        whole.notes |= self.notes
        whole.kind, whole.state = self.kind, self.state
        return whole

    def add_to(self, change: Change, grain: object, observers: Sequence[StateObserver]) -> Change:
        for observer in observers:
            observer.add_records(grain, self, change)
        return change


def needs_old_slots(observers: Sequence[StateObserver]) -> bool:
    return True in map(_NEEDS_OLD_SLOTS, observers)
