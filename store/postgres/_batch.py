"""Changes as the arguments of `commit_batch`, and its answer as what became of each. No I/O."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgpack

from einkorn._core.errors import EinkornError, StoreError
from einkorn._core.time import current_calendar

from .._backend import Backlog
from .._change import (
    CancelMail,
    Change,
    GrainAddress,
    Grant,
    Group,
    NewMail,
    SlotValue,
    StoredMail,
    expectations,
    find_failures,
    grains_of,
    members,
)
from .._membership import handled_mail, lapsed_grant, only_adds_an_alias
from .._names import (
    id_for_name,
    naming_conflict,
    second_twins,
    shard_of,
    twin_conflict,
    under_current_names,
)
from .._records import DropRecords, PutRecord, Unexpected, check_keys
from .._records.revisions import microseconds, sender_digest
from ._member import Fence, Member, Shard
from ._records import BatchRecords, allowed_text
from .connection._binary import (
    Parameter,
    Row,
    blobs,
    clamped,
    columns,
    floats,
    ints,
    signed,
    texts,
    unsigned,
    utf8,
)

_NOT_OURS = Fence(-1, -1)
_MUST_NOT_RACE = ("once", "cancel", "next tick", "twin")
_LATCHES = 1024  # each takes a place in the server's table of locks


class Step(NamedTuple):
    """Holds one part of a change, other than a slot."""

    op: str
    type: int | None = None  # the class's number
    id: int | None = None  # with a name, that name's home; when binding, the grain
    name: bytes | None = None
    key: bytes | None = None  # a stream, digest, record's key, freed name, or erased id in msgpack
    # A sequence, a version, an id not to send to, or the last change of a group; or 1 for an
    # alias, for a twin that is in the same group, and for an erase that must leave no remains.
    number: int | None = None
    body: bytes | None = None  # also marks, a tombstone, a record's value, or a range's end
    extra: bytes | None = None  # a recording, or the reason for parking
    uid: str | None = None  # also the values that are expected
    kind: str | None = None
    due: float | None = None  # also when a reply expires
    written: float | None = None
    failures: int | None = None
    deaths: int | None = None


_STEP_COLUMNS = (
    *(texts, ints, ints, ints, ints, blobs, blobs, ints, blobs, blobs),
    *(texts, texts, floats, floats, ints, ints),
)
_REVISION_COLUMNS = (ints, ints, ints, ints, blobs, blobs, blobs)
_SLOT_COLUMNS = (ints, ints, ints, ints, blobs, ints, blobs)


def types_in(items: Sequence[Change | Group]) -> set[str]:
    changes = [change for item in items for change in members(item)]
    types = {change.type for change in changes}
    for change in changes:
        for item in change.sends:
            types.add(item.to.type)
        for reply in change.replies:
            types.add(reply.of.type)
        if change.consume or change.rewrite or change.park:
            types.update(mail.type for mail in handled_mail(change))
        if change.records_of:
            types.add(change.records_of)
        if change.sweep:
            types.add(change.sweep[0])
    return types - {""}


class Batch:
    """Builds one statement. Changes, writers and fences count from 1, as SQL's arrays do."""

    def __init__(self, items: Sequence[Change | Group], member: Member, shards: int) -> None:
        self.backlog: Backlog | None = None
        if aliases := member.aliases:
            items = [under_current_names(item, aliases) for item in items]
        self._items = items
        self._changes: dict[int, tuple[int, Change]] = {}  # each with the index of its item
        self._member = member
        self._shard_count = shards
        self._writers: dict[object, int] = {}
        self._writer_of: list[int] = []
        self._fences: dict[tuple[Shard, Grant | None], int] = {}
        self._gates: dict[tuple[int, int], int] = {}  # (fence, writer) -> its first change there
        self._steps: list[Row] = []
        self._latches: set[tuple[int, bytes, int]] = set()  # see `latch` in commit.sql
        self._slots: list[Row] = []
        self._revisions: list[Row] = []
        # Where a writer's slots are in `_slots`, since the last change that could fail alone.
        self._runs: dict[int, dict[str, int]] = {}
        self._records = BatchRecords(
            (one for item in items for one in members(item)), member.numbers
        )
        for index, item in enumerate(items):
            if isinstance(item, Group) or item.once or item.twin is not None or item.expects:
                self._add_with_checks(index, item)
            else:
                self._add_writes(self._add_change(index, item), item, may_be_skipped=False)

    def arguments(self) -> list[Parameter]:
        grantors = {grant.term for _, grant in self._fences if grant is not None}
        return [
            ints(self._writer_of),
            *columns(sorted(self._latches), (ints, blobs, ints)),
            *columns([self._fence_row(*fence) for fence in self._fences], [ints] * 5),
            ints(sorted(grantors)),
            *columns([(*gate, index) for gate, index in self._gates.items()], [ints] * 3),
            *columns(self._slots, _SLOT_COLUMNS),
            *self._records.arguments(),
            microseconds(current_calendar()),
            *columns(self._revisions, _REVISION_COLUMNS),
            *columns(self._steps, _STEP_COLUMNS),
        ]

    def _fence_row(self, shard: Shard, grant: Grant | None) -> Row:
        if grant is not None:
            return *shard, grant.epoch, None, grant.term
        fence = self._member.shards.get(shard, _NOT_OURS)
        return *shard, fence.epoch, fence.seq, None

    def _add_with_checks(self, index: int, item: Change | Group) -> None:
        """Add the checks of all the item's changes, and then their writes."""
        first, is_group = len(self._changes) + 1, isinstance(item, Group)
        group = [(self._add_change(index, change), change) for change in members(item)]
        for _, one in group:
            if one.once or one.twin is not None or one.name is not None or one.expects:
                self._add_checks(item, group)
                break
        if is_group and group:
            self._add_step(first, Step("group", number=len(self._changes)))
        for n, change in group:
            self._add_writes(
                n, change, may_be_skipped=is_group or change.once or bool(change.expects)
            )

    def _add_checks(self, item: Change | Group, group: list[tuple[int, Change]]) -> None:
        numbers, is_group = self._member.numbers, isinstance(item, Group)
        first, last = group[0][0], group[-1][0]
        for _, change in group:
            for reply in change.replies if change.once else ():
                to = _to(reply.of, numbers)
                self._add_step(first, Step("once", *to, reply.digest, last, written=reply.written))
        clashes = second_twins(members(item)) if is_group else ()
        for n, change in group:
            if (twin := change.twin) is not None:  # both twins take the latch of the id
                name = utf8(twin) if isinstance(twin, str) else None
                step = Step("twin", numbers[change.type], signed(int(twin)), name)
                self._add_step(n, step._replace(number=int(n - first in clashes)))
            if is_group and change.name is not None:
                self._add_step(n, _binding("reserve", change, numbers))
        for place, type, expect, holds in expectations(members(item)):
            if not holds:
                allowed = allowed_text(expect) if holds is None else ""
                step = Step("expect", numbers[type], key=expect.key, uid=allowed)
                rank = group[place][1].expects.index(expect)  # `answers` must not keep the key
                self._add_step(first + place, step._replace(number=rank))

    def _add_change(self, index: int, change: Change) -> int:
        """Note who writes a change, and the fences that it must pass. Return its number."""
        numbers, n = self._member.numbers, len(self._changes) + 1
        self._changes[n] = index, change
        who = (change.type, change.id) if change.type else n
        self._writer_of.append(writer := self._writers.setdefault(who, len(self._writers) + 1))
        if change.type and not (change.alias and only_adds_an_alias(change)):
            self._gate(n, writer, numbers[change.type], change.id, change.grant)
        if change.consume or change.rewrite or change.park:
            for mail in handled_mail(change):
                self._gate(n, writer, numbers[mail.type], mail.id, change.grant)
        return n

    def _add_step(self, n: int, step: Step) -> None:
        self._steps.append((step.op, n, self._writer_of[n - 1], *step[1:]))
        if step.name is not None or step.op in _MUST_NOT_RACE:
            self._latch(step)

    def _add_writes(self, n: int, change: Change, may_be_skipped: bool) -> None:
        numbers, writer = self._member.numbers, self._writer_of[n - 1]
        for step in _steps_of(change, numbers):
            self._add_step(n, step)
        if change.records:
            self._add_records((n, writer, numbers[change.records_of or change.type]), change)
        if change.revision is not None or change.erase:
            self._revisions.append((n, writer, *_own(change, numbers), *_revision(change)))
        if change.name is not None or change.twin is not None or change.erase or may_be_skipped:
            self._runs.pop(writer, None)
        if change.slots:
            run = {} if may_be_skipped else self._runs.setdefault(writer, {})
            self._add_slots((n, writer, numbers[change.type], signed(change.id)), change.slots, run)

    def _add_records(self, whose: Row, change: Change) -> None:
        n, _, number = whose
        for write in change.records:
            if isinstance(write, DropRecords):
                check_keys(*write)
                self._add_step(n, Step("drop records", number, key=write.low, body=write.high))
                continue
            check_keys(write.key)
            value = write.value if isinstance(write, PutRecord) else None
            if not self._records.take(whose, write.key, value):
                self._add_step(n, Step("record", number, key=write.key, body=value))

    def _gate(self, index: int, writer: int, number: int, id: int, grant: Grant | None) -> None:
        shard = number, shard_of(id, self._shard_count)
        fence = self._fences.setdefault((shard, grant), len(self._fences) + 1)
        if self._gates.setdefault((fence, writer), index) == index:
            self._runs.pop(writer, None)

    def _latch(self, step: Step) -> None:
        assert step.type is not None and step.id is not None
        name = step.name if step.op in ("name", "reserve") else None
        id = id_for_name(name.decode()) if name else unsigned(step.id)
        latch = (step.type * self._shard_count + shard_of(id, self._shard_count)) % _LATCHES
        unless_bound = b"" if step.op in _MUST_NOT_RACE else step.name or b""
        self._latches.add((latch, unless_bound, step.type))

    def _add_slots(
        self, whose: Row, slots: Mapping[str, SlotValue | None], run: dict[str, int]
    ) -> None:
        """Add slots. Of one that a busy grain writes in turn after turn, only the last is sent."""
        for slot, value in slots.items():
            pair = (signed(value), None) if isinstance(value, int) else (None, value)
            if (place := run.get(slot)) is None:
                run[slot] = len(self._slots)
                self._slots.append((*whose, slot.encode(), *pair))
            else:
                self._slots[place] = (*self._slots[place][:-2], *pair)

    def settle(self, answer: list[Row]) -> dict[int, EinkornError]:
        """Take note of a commit that went through, and return the changes that it left out."""
        self._advance(_shut_fences(answer))
        return self.left_out(answer)

    def left_out(self, answer: list[Row]) -> dict[int, EinkornError]:
        """Read the answer, and leave the member's fences alone."""
        refused: dict[int, EinkornError] = {}  # by item, each for its first reason
        shut = _shut_fences(answer)
        for (fence, _), n in self._gates.items() if shut else ():
            if fence in shut:
                refused.setdefault(self._changes[n][0], _not_the_owner(self._changes[n][1]))
        for what, which, amount, label in answer:
            if what == "backlog":
                self.backlog = Backlog(which, amount)
            elif what in ("taken", "twin"):
                index, change = self._changes[which]
                refused.setdefault(index, _refusal(what, change, amount, label))
            elif what == "unexpected":
                index, change = self._changes[which]
                refused.setdefault(index, Unexpected(change.expects[amount].key))
            elif what == "tombstone" and (tombstone := self._changes[which][1].tombstone):
                tombstone.sequence = amount
        indexes = range(len(self._items) if refused else 0)
        return find_failures(indexes, lambda index: grains_of(self._items[index]), refused.get)

    def _advance(self, shut: set[int]) -> None:
        self._member.fence.seq += 1
        for (shard, grant), fence in self._fences.items():
            if grant is not None:
                continue
            if fence in shut:
                self._member.shards.pop(shard, None)
            else:
                self._member.shards[shard].seq += 1


def _shut_fences(answer: list[Row]) -> set[int]:
    return {which for what, which, _, _ in answer if what == "fenced"}


def _refusal(what: str, change: Change, holder: int | None, own_name: bytes | None) -> EinkornError:
    if what == "twin" and change.twin is not None:
        return twin_conflict(change.type, change.twin)
    holder = None if holder is None else unsigned(holder)
    error = naming_conflict(change, holder, own_name.decode() if own_name else None)
    assert error is not None
    return error


def _not_the_owner(change: Change) -> StoreError:
    if change.grant is not None:
        return lapsed_grant(change)
    whose = f"{change.type}/{change.id}" if change.type else "the receiver"
    return StoreError(f"this node does not own the shard of {whose}, so nothing was written to it")


def _binding(op: str, change: Change, numbers: Mapping[str, int]) -> Step:
    return Step(op, *_own(change, numbers), utf8(change.name or ""), number=int(change.alias))


def _steps_of(change: Change, numbers: Mapping[str, int]) -> Iterator[Step]:
    if change.name is not None:
        yield _binding("name", change, numbers)
    if change.erase:
        gets_state = 1 if change.version is not None or change.slots else None
        yield Step("erase", *_own(change, numbers), key=msgpack.packb(change.id), number=gets_state)
    if change.unbind is not None:
        yield from (Step("free name", *_own(change, numbers), key=utf8(n)) for n in change.unbind)
        yield Step("end erasure", *_own(change, numbers))
    for sequence, record in change.redact:
        yield Step("redact", number=sequence, body=record)
    if change.sweep is not None:
        yield Step("sweep", numbers[change.sweep[0]], signed(change.sweep[1]))
    if change.version is not None or change.marks is not None:
        yield Step("head", *_own(change, numbers), number=change.version, body=change.marks)
    if change.tombstone is not None:
        yield Step("tombstone", body=change.tombstone.record, extra=change.tombstone.recording)
    for mail in change.consume:
        yield Step("consume", *_own(mail, numbers), key=mail.stream, number=mail.sequence)
    for parked in change.park:
        yield _renewal("park", parked.mail, numbers)._replace(extra=parked.reason)
    for mail in change.rewrite:
        yield _renewal("rewrite", mail, numbers)
    for item in change.sends:
        step = _sending(item, numbers)
        is_at_risk = change.erase and isinstance(item, NewMail) and item.unless_erased
        if is_at_risk and step.type == numbers[change.type]:
            step = step._replace(number=signed(change.id))
        yield step._replace(op="next tick") if change.park and _follows(item, change) else step
    for sequence in change.retry:
        yield Step("retry", number=clamped(sequence))
    for sequence in change.drop:
        yield Step("drop", number=clamped(sequence))
    for reply in change.replies:
        to, body, written = _to(reply.of, numbers), reply.body, reply.written
        yield Step("reply", *to, reply.digest, body=body, due=reply.expires, written=written)


def _revision(change: Change) -> Row:
    if (sender := change.sender) is None:
        return change.revision, None, None
    return change.revision, sender_digest(sender), sender.encode(errors="replace")


def _follows(item: NewMail | CancelMail, change: Change) -> bool:
    """Say whether it is the rest of a series of which the change parks one tick."""
    series = [(parked.mail.stream, parked.mail.uid) for parked in change.park]
    return isinstance(item, NewMail) and (item.stream, item.uid) in series


def _own(record: Change | StoredMail, numbers: Mapping[str, int]) -> tuple[int, int]:
    return numbers[record.type], signed(record.id)


def _to(address: GrainAddress, numbers: Mapping[str, int]) -> tuple[int, int, bytes | None]:
    type, key = address
    if isinstance(key, str):
        return numbers[type], signed(id_for_name(key)), utf8(key)
    return numbers[type], signed(key), None


def _renewal(op: str, mail: StoredMail, numbers: Mapping[str, int]) -> Step:
    row = Step(op, *_own(mail, numbers), key=mail.stream, number=mail.sequence)
    return row._replace(body=mail.body, due=mail.due, failures=mail.failures, deaths=mail.deaths)


def _sending(item: NewMail | CancelMail, numbers: Mapping[str, int]) -> Step:
    to = _to(item.to, numbers)
    if isinstance(item, CancelMail):
        return Step("cancel", *to, item.stream, uid=item.uid)
    return Step(
        "send", *to, item.stream, body=item.body, uid=item.uid, kind=item.kind, due=item.due
    )
