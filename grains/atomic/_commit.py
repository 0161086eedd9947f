"""Commits a transaction as one group, behind the earlier turns of all its grains.

Invariant: every member is a writer of the group, even if it was only read or has been undone, so
no outcome leaves that rests on a turn which then fails to commit. The members are let go as soon
as the group is queued. Holding them until it is on disk would allow a busy grain one transaction
for each sync. Only one that spans nodes holds them, as the other nodes can still make it fail.
"""

from collections.abc import Sequence
from operator import itemgetter

from einkorn._core.errors import EinkornError, ShardMoved
from einkorn.store import Change, Group, LapsedGrant

from ..activation._activation import Activation
from ..activation._gate import Release
from ..activation._transaction import size_of
from ..activation.loading._tidying import tidy_cleared_tables
from ._attempt import Attempt, Member
from ._claims import give_up_first


class GroupCommit:
    """Is the `Output` of a root's turn. Making one of a sealed attempt cannot be undone."""

    __slots__ = (
        *("uncommitted", "changes", "_root", "_others", "_readers", "_log", "_size"),
        *("_settle_root", "_times", "_is_racing"),
    )

    def __init__(self, attempt: Attempt, root: Activation | None) -> None:
        self.changes: list[Change] = []
        self._root, self._log, self._size = root, attempt.log, 0
        self._others: list[Activation] = []
        self._is_racing = False
        self._times: list[int] = []  # of the changes that come from the log, which are the last
        self.uncommitted = len(self._log)  # anything that the root's answer must wait for
        readers = []
        for grain, member in attempt.members.items():
            self.uncommitted += grain.gate.uncommitted
            if grain is root or grain.gate.broken is not None:
                continue
            self._others.append(grain)
            if attempt.is_sealed and member.slots and not member.is_deleted:
                self._add_slots(member)
            else:
                readers.append(grain)
        for kept in self._log:
            change, size = kept.make_change()
            self._size += size
            if change is not None:
                self.changes.append(change)
                self._times.append(kept.time)
        self._add_wakings()
        self.uncommitted += len(self.changes)
        self._readers = readers

    def _add_slots(self, member: Member) -> None:
        grain = member.grain
        assert grain.state is not None
        change = grain.change_of(member.slots, member.edit)
        if grain.state.cleared:
            tidy_cleared_tables(grain, grain.state)
        if grain.grain_class.renames_slots:
            change.slots = grain.grain_class.slot_names(grain.spec).to_store(member.slots)
        self.changes.append(change)
        self._size += size_of(change)

    def _add_wakings(self) -> None:
        for grain in self._others:
            if grain.runs is not None:
                grain.runs.add_wakings(change := Change(grain.grain_class.name, grain.id))
                if change.records:
                    self.changes.insert(0, change)

    def timed_changes(self) -> list[tuple[int, Change]]:
        times = [0] * (len(self.changes) - len(self._times)) + self._times
        return list(zip(times, self.changes, strict=True))

    def reads(self) -> list[Change]:
        """Return changes that only name the members which have no slots to write."""
        return [Change(grain.grain_class.name, grain.id) for grain in self._readers]

    def merge(self, foreign: Sequence[tuple[int, Change]]) -> None:
        """Take in other nodes' changes, in the order of the calls, as one may cancel another's."""
        timed = sorted((*self.timed_changes(), *foreign), key=itemgetter(0))
        self.changes = [change for _, change in timed]
        self.uncommitted += len(foreign)
        self._size += sum(size_of(change) for _, change in foreign)

    def may_lose_a_race(self, roots_change: Change | None) -> bool:
        """Tell whether it takes a unique value, which another commit may take first."""
        self._is_racing = roots_change is not None and bool(roots_change.expects)
        for change in self.changes:
            if change.expects:
                self._is_racing = True
        return self._is_racing

    def submit(self, change: Change | None, size: int, settle: Release) -> None:
        """Queue the group, with the root's own change last."""
        root, changes, group = self._root, self.changes, None
        assert root is not None
        if changes or change is not None:
            changes += self.reads() if self._readers else ()
            changes.append(change or Change(root.grain_class.name, root.id))
            group = Group(give_up_first(changes) if self._is_racing else changes)
        del self.changes, self._readers, self._times  # or each collection would visit them
        self._settle_root = settle
        others = [grain.gate for grain in self._others]
        root.gate.submit_with(others, group, size + self._size, self._settle)

    def _settle(self, failed: EinkornError | None) -> None:
        for grain in self._others:
            grain.gate.count_commit()
        if isinstance(failed, LapsedGrant):  # so that the root's message is sent again
            failed = ShardMoved(f"the transaction did not take effect: {failed}")
        self.release(failed, self._settle_root)

    def release(self, failed: EinkornError | None, settle_root: Release) -> None:
        """Let out what its turns have sent or, if it has failed, retire their grains."""
        if failed is not None:
            for grain in self._others:
                grain.note_failed_commit(failed)
        for kept in self._log:
            kept.release(failed)
        settle_root(failed)
        if failed is not None:
            for grain in self._others:
                grain.passivate()
