"""What a commit is given: changes, the records in them, and the rule for which fail together.

Everything that a turn writes travels in one `Change`. So a new kind of durable record is a new
field there, with its key range in kv/ and its step in postgres/, and never a new write path.

All mail is one kind of row. A *stream* is the mail of one sender to one receiver, or a single
reminder or task. Only a stream's first row has a say in when the stream is due; so a message
that waits for its retry holds back the ones behind it, and no others.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

from einkorn._core.errors import EinkornError, StoreError

from ._records import DROPPING, DropRecord, DropRecords, Expect, PutRecord, RecordWrite, check_keys

T = TypeVar("T")

SlotValue = bytes | int  # encoded by the codec, or a native u64
MailKind = Literal["tell", "reminder", "task"]

AT_ONCE = 0.0  # as a due time: whatever the clock says
RUNNING = math.inf  # as a due time: a task in progress, due again when the store is next hosted

# An erase removes this much at once. If a grain has more, the rest are its *remains*: they are
# marked, by a slot with this name, and hidden, and each `Change.sweep` removes as much again.
SLOTS_PER_SWEEP = 1024
MAIL_PER_SWEEP = 128
REMAINS = ""


class GrainAddress(NamedTuple):
    """Names a grain as a sender knows it. The commit looks a name up."""

    type: str
    key: int | str


@dataclass(slots=True)
class NewMail:
    """Adds a row of mail. A name that is not yet bound is bound to its first free id."""

    to: GrainAddress
    stream: bytes  # 16 bytes
    uid: str  # the message's id, at most 128 bytes of ASCII
    kind: MailKind
    body: bytes
    due: float = AT_ONCE  # or seconds since the epoch
    unless_erased: bool = False  # it is not added if its own change erases its receiver


class CancelMail(NamedTuple):
    """Removes a stream's pending mail: all of it, or only the row with this uid."""

    to: GrainAddress
    stream: bytes
    uid: str | None


@dataclass(slots=True)
class StoredMail:
    """Holds a row of mail as it was read."""

    type: str
    id: int
    stream: bytes
    sequence: int  # given by the commit: rising across the store, never used twice
    uid: str
    kind: MailKind
    body: bytes
    due: float
    failures: int = 0
    deaths: int = 0  # deliveries that were begun, and of which nothing more was heard
    inherited: bool = False  # as read: last written before this host took the receiver over


@dataclass(slots=True)
class Parked:
    """Holds mail that has given up its place in its stream."""

    mail: StoredMail  # its sequence is the number that it is parked under
    reason: bytes


@dataclass(slots=True)
class StoredReply:
    """Holds the answer to a call that may be repeated. It replaces one with the same digest."""

    of: GrainAddress  # a name is bound as for mail
    digest: bytes  # 16 bytes
    body: bytes
    written: float  # seconds since the epoch; the store may drop any that expired before this
    expires: float


@dataclass(slots=True)
class StoredTombstone:
    """Holds the record of a crash."""

    record: bytes
    # What a replay needs; kept apart, so that listing skips it. See `owner_of` in kv/_layout.py.
    recording: bytes | None = None
    sequence: int = 0  # given by the commit: from 1, rising, never used twice


class Grant(NamedTuple):
    """Lets any node commit changes to one node's grains, until that one's epoch or term ends."""

    term: int
    epoch: int


class LapsedGrant(StoreError):
    """A change was left out, as its grant was no longer in force."""


@dataclass(slots=True)
class Change:
    """Says what one turn commits, whole or not at all. Its parts apply in the order of the fields.

    One that writes no name, state or marks need not name a grain. One that only names a grain
    writes nothing, but is refused if the grain is not this node's.
    """

    type: str = ""
    id: int = 0
    name: str | None = None  # binds it to this id; the first one bound is the grain's own
    # Removes slots, version, marks, reminders, tasks, parked mail and recordings. Names, stored
    # replies, pending tells and the tombstones themselves stay.
    erase: bool = False
    version: int | None = None  # must come with the first slots of a grain that has no state
    slots: Mapping[str, SlotValue | None] | None = None  # None as a value removes that slot
    marks: bytes | None = None  # replaces the marks; empty removes them
    tombstone: StoredTombstone | None = None
    alias: bool = False  # without this, `name` is refused if the grain already has another
    # The next three find a row by type, id, stream and sequence, and do nothing if it is gone.
    consume: Sequence[StoredMail] = ()
    park: Sequence[Parked] = ()  # moves the row, with the body and counts given here
    rewrite: Sequence[StoredMail] = ()  # its due time, counts and body; it keeps its place
    sends: Sequence[NewMail | CancelMail] = ()  # in this order
    # Parked mail goes to the end of its stream, due at once, counts 0. A reminder gets a stream of
    # its own, since its old one may hold a successor that is not due.
    retry: Sequence[int] = ()
    drop: Sequence[int] = ()  # parked mail; as with `retry`, a number that is gone is no error
    replies: Sequence[StoredReply] = ()
    # It is refused, with `InvalidKey`, if the grain with this id or first name has state. Of two
    # changes that name each other so, at most one gets through.
    twin: int | str | None = None
    # If one of `replies` is stored and unexpired, do nothing, with no error. One for a name that is
    # not bound is looked for under `id_for_name`, where an erasure leaves it.
    once: bool = False
    # Removes a batch of the remains of this class and id, on any node. A change that gives that
    # grain a version, or parks its mail, first removes all of them, however long that takes.
    sweep: tuple[str, int] | None = None
    # Takes the recordings from these tombstones, and gives each a new record. None removes it.
    redact: Sequence[tuple[int, bytes | None]] = ()
    # Ends an erasure, and comes with `erase`: frees these names, leaves the grain with none of its
    # own, and removes its pending tells too, however long that takes.
    unbind: Sequence[str] | None = None
    # In a cluster, for another node's grain: it is refused unless this is in force, and is from the
    # node that owns the grain.
    grant: Grant | None = None
    expects: Sequence[Expect] = ()  # it is refused, with `Unexpected`, unless all of these hold
    records: Sequence[RecordWrite] = ()  # in this order
    records_of: str = ""  # the class of those two, if it is not `type`. This names no grain
    revision: bytes | None = None  # the body of the grain's next one; see _records/revisions.py
    sender: str | None = None  # of the message that made that revision


class Group(tuple[Change, ...]):
    """Holds changes, of any grains, that are all written or all left out.

    Every member's fence, `once`, twin, name and expectations pass before anything else of the
    group is written. So a refusal of one member refuses the group, and a `once` that finds its
    reply turns the whole group into nothing. The members then apply in their order.
    """

    __slots__ = ()


def next_batch(type: str, drop: DropRecords) -> Change:
    """Make the change that goes on with a drop, unless that is over and its range in use again."""
    note = Expect(DROPPING + drop.low, (drop.high,))
    return Change(records_of=type, expects=[note], records=[drop])


def members(item: Change | Group) -> Sequence[Change]:
    """List the changes of a group. A lone change is a group of one."""
    return item if isinstance(item, Group) else (item,)


def grains_of(item: Change | Group) -> list[tuple[str, int]]:
    """List the grains that a change or a group names."""
    return [(change.type, change.id) for change in members(item) if change.type]


def expectations(group: Sequence[Change]) -> Iterator[tuple[int, str, Expect, bool | None]]:
    """Yield what the members expect, each with its member's place and its class.

    The last item says whether it holds, if an earlier member writes that record. Otherwise it is
    None, and the store must look.
    """
    written: dict[tuple[str, bytes], bytes | None] = {}
    for place, change in enumerate(group, 1):
        type = change.records_of or change.type
        for expect in change.expects:
            check_keys(expect.key)
            at = type, expect.key
            yield place - 1, type, expect, written[at] in expect.allowed if at in written else None
        for write in change.records if place < len(group) else ():
            if isinstance(write, PutRecord | DropRecord):
                written[type, write.key] = write.value if isinstance(write, PutRecord) else None


def find_failures(
    items: Iterable[T],
    writers_of: Callable[[T], Iterable[Hashable]],
    attempt: Callable[[T], EinkornError | None],
) -> dict[int, EinkornError]:
    """Attempt the items in order, and return the reasons of those that fail, by index.

    An item that shares a writer with an earlier failure is not attempted, and fails for the same
    reason, since it may have been worked out from what that one would have written.
    """
    failures: dict[int, EinkornError] = {}
    failed: dict[Hashable, EinkornError] = {}
    for index, item in enumerate(items):
        earlier = next(filter(None, map(failed.get, writers_of(item))), None) if failed else None
        if (reason := earlier or attempt(item)) is not None:
            failures[index] = reason
            for writer in writers_of(item):
                failed.setdefault(writer, reason)
    return failures
