"""One commit on a map: the order in which a change or a group is checked, and then written.

Invariant: whatever can refuse a group is read before its first write, so one that is left out has
changed nothing. Undoing its writes instead would cost each group a nested transaction. So a new
part of a change has two places here: what can refuse it goes in `_check`, and its records in
`_write`.

LMDB runs a transaction again after its file has grown, so only `publish` changes anything else.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter

from einkorn._core.errors import EinkornError, StoreError

from .._backend import Backend, Backlog
from .._change import Change, Group, StoredTombstone, find_failures, grains_of
from .._names import names_of, naming_conflict, second_twins, twin_conflict, under_current_names
from .._records.revisions import microseconds
from ._classes import Classes, Numbers
from ._grains import GrainWrites
from ._layout import Counters, named
from ._mail_writes import MailWrites
from ._map import Damage, OrderedMap
from ._records import RecordWrites, has_history, write_revisions
from ._remains import dead_below
from ._tombstones import Tombstones

Attempt = Callable[[Change | Group], EinkornError | None]

_REVISION = attrgetter("revision")


class Commit:
    """Applies one batch. `limits` says how many tombstones and recordings to keep.

    Its revisions get the time `now`, and go in that `lane` of their feeds.
    """

    def __init__(
        self,
        map: OrderedMap,
        numbers: Numbers,
        host_epoch: int | None,
        limits: Backend,
        now: float,
        lane: int = 0,
    ) -> None:
        self.left_out: dict[int, EinkornError] = {}
        self.backlog: Backlog | None = None  # afterwards, if the changes touched mail
        self._map = map
        self._numbers = numbers
        self._host_epoch = host_epoch
        self._limits = limits
        self._classes = Classes(map, numbers.copy())
        self._aliases = self._classes.aliases()
        self._grains = GrainWrites(map, self._classes)
        self._mail: MailWrites | None = None
        self._records: RecordWrites | None = None
        self._now, self._lane = now, lane
        self._written: dict[str, list[Change]] = {}  # by class
        self._sequences: list[tuple[StoredTombstone, int]] = []

    def apply(self, changes: Sequence[Change | Group], attempt: Attempt | None = None) -> "Commit":
        """Write what is not refused. A store with checks of its own wraps them around `attempt`."""
        if self._aliases:
            changes = [under_current_names(item, self._aliases) for item in changes]
        self.left_out = find_failures(changes, grains_of, attempt or self.attempt)
        self._grains.finish()
        if self._records is not None:
            self._records.finish()
        if self._mail is not None:
            self.backlog = self._mail.finish()
        for type, written in self._written.items():
            self._write_revisions(type, written)
        return self

    def _write_revisions(self, type: str, written: list[Change]) -> None:
        if not (number := type and self._classes.number(type)):
            return
        if not (has_history(self._map, number) or any(map(_REVISION, written))):
            return
        if revised := [one for one in written if one.revision or _is_unrecorded(one)]:
            write_revisions(self._map, number, revised, self._lane, microseconds(self._now))

    def publish(self) -> dict[int, EinkornError]:
        """Hand out the new numbers, now that the map has committed, and return the refusals."""
        self._numbers.update(self._classes.numbers)
        for tombstone, sequence in self._sequences:
            tombstone.sequence = sequence
        return self.left_out

    def attempt(self, item: Change | Group) -> EinkornError | None:
        """Write a change or a group, or write nothing and return the reason."""
        if isinstance(item, Group):
            if any(map(_may_be_refused, item)):
                return self._attempt_group(item)
            for change in item:
                self._write(change)
            return None
        if item.once or item.twin is not None or item.expects or _touches_head(item):
            return self._attempt_group((item,))
        # Most changes are these: only damage can refuse them, and they leave the head alone.
        if _touches_mail(item):
            mail = self._mail or self._begin_mail()
            try:
                mail.check(item)
            except Damage as damage:
                return self._damaged(damage)
            mail.apply(item)
        self._write(item)
        return None

    def _attempt_group(self, group: Sequence[Change]) -> EinkornError | None:
        try:
            for change in group:
                if change.once and (self._mail or self._begin_mail()).is_repeat(change):
                    return None
            new_names = self._check(group)
        except Damage as damage:
            return self._damaged(damage)
        if isinstance(new_names, EinkornError):
            return new_names
        for (type, name), id in new_names.items():  # first, or a member's mail could take one
            self._grains.bind(type, name, id)
        for change in group:
            if change.erase:
                class_names = names_of(change.type, self._aliases)
                Tombstones(self._map).erase_recordings(class_names, change.id)
            elif change.version is not None:
                self._sweep_up(change)
            if _touches_head(change):
                self._grains.change_head(change)
            if self._mail is not None and _touches_mail(change):
                self._mail.apply(change)
            self._write(change)
        return None

    def _check(self, group: Sequence[Change]) -> dict[tuple[str, str], int] | EinkornError:
        """Return the names that a group would bind, with their ids, or else its refusal."""
        grains, clashes = self._grains, second_twins(group) if len(group) > 1 else ()
        new_names: dict[tuple[str, str], int] = {}
        own_names: dict[tuple[str, int], str] = {}
        for place, change in enumerate(group):
            type, id, name, twin = change.type, change.id, change.name, change.twin
            if twin is not None and (place in clashes or grains.has_twin(type, twin)):
                return twin_conflict(type, twin)
            own_name = grains.check_head(type, id).name if _touches_head(change) else None
            if name is not None:
                holder = new_names.get((type, name), grains.resolve(type, name))
                own_name = own_name or own_names.get((type, id))
                if conflict := naming_conflict(change, holder, own_name):
                    return conflict
                if holder is None:
                    new_names[type, name], own_names[type, id] = id, own_name or name
            if change.erase:
                Counters.read(self._map)  # as erasing its recordings will
            if _touches_mail(change):
                (self._mail or self._begin_mail()).check(change)
        if any(change.expects for change in group):
            return (self._records or self._begin_records()).check(group) or new_names
        return new_names

    def _write(self, change: Change) -> None:
        """Write the parts that need no check."""
        if change.slots:
            self._grains.set_slots((change.type, change.id), change.slots)
        if change.type in self._written:
            self._written[change.type].append(change)
        else:
            self._written[change.type] = [change]
        if change.records:
            (self._records or self._begin_records()).apply(change)
        for sequence, record in change.redact:
            Tombstones(self._map).redact(sequence, record)
        if (tombstone := change.tombstone) is not None:
            limits = self._limits.max_tombstones, self._limits.max_recording_bytes
            self._sequences.append((tombstone, Tombstones(self._map).add(tombstone, *limits)))

    def _sweep_up(self, change: Change) -> None:
        """Remove all the remains of a grain that gets state again."""
        number = self._classes.number(change.type)
        if number and dead_below(self._map, address := number + change.id.to_bytes(8)):
            (self._mail or self._begin_mail()).sweep(address, wholly=True)

    def _begin_mail(self) -> MailWrites:
        self._mail = MailWrites(self._map, self._classes, self._grains, self._host_epoch)
        return self._mail

    def _begin_records(self) -> RecordWrites:
        self._records = RecordWrites(self._map, self._classes)
        return self._records

    def _damaged(self, damage: Damage) -> StoreError:
        return StoreError(f"the store is damaged: {named(damage, self._classes.numbers)}")


def _is_unrecorded(change: Change) -> object:
    return change.revision is None and (change.slots or change.erase)


def _may_be_refused(change: Change) -> object:
    is_checked = change.once or change.twin is not None or change.expects
    return is_checked or _touches_head(change) or _touches_mail(change)


def _touches_head(change: Change) -> object:
    return change.name or change.erase or change.version is not None or change.marks is not None


def _touches_mail(change: Change) -> object:
    return (
        change.sends
        or change.consume
        or change.replies
        or change.erase
        or change.rewrite
        or change.park
        or change.retry
        or change.drop
        or change.sweep
    )
