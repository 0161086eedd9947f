"""Changes as the arguments of `commit_batch`, and its answer as what became of each. No I/O."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgpack

from einkorn._core.errors import EinkornError, StoreError

from .._backend import Change, SlotValue
from .._change import Backlog, CancelMail, GrainAddress, NewMail, StoredMail, StoredReply
from .._membership import handled_mail, only_adds_an_alias, shard_of
from .._names import id_for_name, naming_conflict, twin_conflict
from ._binary import (
    Encoded,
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
from ._member import Fence, Member, Shard

_NOT_OURS = Fence(-1, -1)
_MUST_NOT_RACE = ("once", "recall", "next tick", "twin")
_LATCHES = 1024  # each takes a place in the server's table of locks


class Step(NamedTuple):
    """One part of a change, other than a slot."""

    op: str
    type: int | None = None  # the class's number
    id: int | None = None  # with a name, that name's home; when binding, the grain
    name: bytes | None = None
    key: bytes | None = None  # a stream, an outcome's digest, or an erased id in msgpack
    number: int | None = None  # a sequence, a version, 1 for an alias, or an id not to post to
    body: bytes | None = None  # also marks, or a tombstone's record
    extra: bytes | None = None  # a capsule, or the reason for parking
    uid: str | None = None
    kind: str | None = None
    due: float | None = None  # also when an outcome expires
    written: float | None = None
    failures: int | None = None
    deaths: int | None = None


_STEP_COLUMNS = (
    *(texts, ints, ints, ints, ints, blobs, blobs, ints, blobs, blobs),
    *(texts, texts, floats, floats, ints, ints),
)
_SLOT_COLUMNS = (ints, ints, ints, ints, blobs, ints, blobs)


def types_in(changes: Sequence[Change]) -> set[str]:
    types = {change.type for change in changes}
    for change in changes:
        if change.sends or change.replies:
            types.update(item.to.type for item in change.sends)
            types.update(outcome.of.type for outcome in change.replies)
        if change.consume or change.rewrite or change.park:
            types.update(mail.type for mail in handled_mail(change))
    return types - {""}


class Batch:
    """Writers and fences are numbered from 1, as SQL's arrays are."""

    def __init__(self, changes: Sequence[Change], member: Member, shards: int) -> None:
        self.backlog: Backlog | None = None
        self._changes = changes
        self._member = member
        self._shard_count = shards
        self._writers: dict[object, int] = {}
        self._writer_of: list[int] = []
        self._fences: dict[Shard, int] = {}
        self._gates: dict[tuple[int, int], int] = {}  # (fence, writer) -> its first change there
        self._steps: list[Row] = []
        self._latches: set[tuple[int, bytes, int]] = set()  # see `latch` in commit.sql
        self._slots: list[Row] = []
        # Where a writer's slots are in `_slots`, since the last change that could fail alone.
        self._runs: dict[int, dict[str, int]] = {}
        for index, change in enumerate(changes):
            self._add(index, change)

    def arguments(self) -> list[int | Encoded]:
        fences = [(shard, self._member.shards.get(shard, _NOT_OURS)) for shard in self._fences]
        return [
            len(self._writers),
            *columns(sorted(self._latches), (ints, blobs, ints)),
            *columns([(*shard, f.epoch, f.seq) for shard, f in fences], [ints] * 4),
            *columns([(*gate, index) for gate, index in self._gates.items()], [ints] * 3),
            *columns(self._slots, _SLOT_COLUMNS),
            *columns(self._steps, _STEP_COLUMNS),
        ]

    def _add(self, index: int, change: Change) -> None:
        numbers = self._member.numbers
        number = numbers[change.type] if change.type else None
        who = index if number is None else (number, change.id)
        writer = self._writers.setdefault(who, len(self._writers) + 1)
        self._writer_of.append(writer)
        if number is not None and not (change.alias and only_adds_an_alias(change)):
            self._gate(index, writer, number, change.id)
        if change.consume or change.rewrite or change.park:
            for mail in handled_mail(change):
                self._gate(index, writer, numbers[mail.type], mail.id)
        for step in _steps_of(change, numbers):
            self._steps.append((step.op, index, writer, *step[1:]))
            if step.name is not None or step.op in _MUST_NOT_RACE:
                self._latch(step)
        if change.name is not None or change.twin is not None or change.erase or change.once:
            self._runs.pop(writer, None)
        if change.slots:
            self._add_slots((index, writer, numbers[change.type], signed(change.id)), change.slots)
        if change.once:
            self._runs.pop(writer, None)

    def _gate(self, index: int, writer: int, number: int, id: int) -> None:
        shard = number, shard_of(id, self._shard_count)
        fence = self._fences.setdefault(shard, len(self._fences) + 1)
        if self._gates.setdefault((fence, writer), index) == index:
            self._runs.pop(writer, None)

    def _latch(self, step: Step) -> None:
        assert step.type is not None and step.id is not None
        id = (
            id_for_name(step.name.decode())
            if step.op == "name" and step.name
            else unsigned(step.id)
        )
        latch = (step.type * self._shard_count + shard_of(id, self._shard_count)) % _LATCHES
        unless_bound = b"" if step.op in _MUST_NOT_RACE else step.name or b""
        self._latches.add((latch, unless_bound, step.type))

    def _add_slots(self, whose: Row, slots: Mapping[str, SlotValue | None]) -> None:
        """A hot grain writes the same slot in turn after turn, and only the last value is sent."""
        run = self._runs.setdefault(whose[1], {})
        for slot, value in slots.items():
            pair = (signed(value), None) if isinstance(value, int) else (None, value)
            if (place := run.get(slot)) is None:
                run[slot] = len(self._slots)
                self._slots.append((*whose, slot.encode(), *pair))
            else:
                self._slots[place] = (*self._slots[place][:-2], *pair)

    def settle(self, answer: list[Row]) -> dict[int, EinkornError]:
        """Take note of a commit that went through, and return the changes that it left out."""
        refused: dict[int, EinkornError] = {}
        shut: set[int] = set()
        for what, which, amount, label in answer:
            if what == "fenced":
                shut.add(which)
            elif what == "taken":
                refused[which] = self._name_taken(self._changes[which], amount, label)
            elif what == "twin":
                change = self._changes[which]
                assert change.twin is not None
                refused[which] = twin_conflict(change.type, change.twin)
            elif what == "backlog":
                self.backlog = Backlog(which, amount)
            elif (tombstone := self._changes[which].tombstone) is not None:
                tombstone.sequence = amount
        self._advance(shut)
        if shut:
            gated = (index for (fence, _), index in self._gates.items() if fence in shut)
            refused |= {index: _not_the_owner(self._changes[index]) for index in gated}
        return self._with_the_later_ones(refused) if refused else {}

    def _advance(self, shut: set[int]) -> None:
        self._member.fence.seq += 1
        for shard, fence in self._fences.items():
            if fence in shut:
                self._member.shards.pop(shard, None)
            else:
                self._member.shards[shard].seq += 1

    def _name_taken(self, change: Change, holder: int | None, own: bytes | None) -> EinkornError:
        change = replace(change, type=self._member.names[self._member.numbers[change.type]])
        error = naming_conflict(
            change, None if holder is None else unsigned(holder), own.decode() if own else None
        )
        assert error is not None
        return error

    def _with_the_later_ones(self, refused: dict[int, EinkornError]) -> dict[int, EinkornError]:
        left_out: dict[int, EinkornError] = {}
        broken: dict[int, EinkornError] = {}
        for index, writer in enumerate(self._writer_of):
            if reason := broken.get(writer) or refused.get(index):
                left_out[index] = broken[writer] = reason
        return left_out


def _not_the_owner(change: Change) -> StoreError:
    whose = f"{change.type}/{change.id}" if change.type else "the receiver"
    return StoreError(f"this node does not own the shard of {whose}, so nothing was written to it")


def _steps_of(change: Change, numbers: Mapping[str, int]) -> Iterator[Step]:
    for outcome in change.replies if change.once else ():
        yield Step("once", *_to(outcome.of, numbers), outcome.digest, written=outcome.written)
    if (twin := change.twin) is not None:  # both twins take the latch of the id
        name = utf8(twin) if isinstance(twin, str) else None
        yield Step("twin", numbers[change.type], signed(int(twin)), name)
    if change.name is not None:
        yield Step("name", *_own(change, numbers), utf8(change.name), number=int(change.alias))
    if change.erase:
        yield Step("erase", *_own(change, numbers), key=msgpack.packb(change.id))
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
        step = _posting(item, numbers)
        is_at_risk = change.erase and isinstance(item, NewMail) and item.unless_erased
        if is_at_risk and step.type == numbers[change.type]:
            step = step._replace(number=signed(change.id))
        yield step._replace(op="next tick") if change.park and _follows(item, change) else step
    for sequence in change.retry:
        yield Step("retry", number=clamped(sequence))
    for sequence in change.drop:
        yield Step("drop", number=clamped(sequence))
    for outcome in change.replies:
        yield _storing(outcome, numbers)


def _follows(item: NewMail | CancelMail, change: Change) -> bool:
    """Whether it is the rest of a series of which the change parks one tick."""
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


def _posting(item: NewMail | CancelMail, numbers: Mapping[str, int]) -> Step:
    to = _to(item.to, numbers)
    if isinstance(item, CancelMail):
        return Step("recall", *to, item.stream, uid=item.uid)
    return Step(
        "post", *to, item.stream, body=item.body, uid=item.uid, kind=item.kind, due=item.due
    )


def _storing(outcome: StoredReply, numbers: Mapping[str, int]) -> Step:
    to, body, written = _to(outcome.of, numbers), outcome.body, outcome.written
    return Step("outcome", *to, outcome.digest, body=body, due=outcome.expires, written=written)
