"""Keeps the steps of one run: those that are stored, and those that are yet to be. No I/O.

Invariant: all that the workflow has learnt is on disk before it next has an effect. Until then a
failure, a cancellation or a reading of the clock is *tentative*, and is forgotten if the run stops.
Storing them at once was rejected: a failure cancels the steps beside it, and a retry of the parked
run would then find all of them settled.
"""

import math
import re
from collections import deque
from contextlib import suppress

import msgpack

from einkorn._core.errors import SchemaError, TooLarge
from einkorn._core.time import current_calendar
from einkorn.store import Change, DropRecord, PutRecord, RecordWrite

from ._layout import MAX_STEPS, Entry, Keys, Kind, Status, StepId

_ONLY_NOTED = ("now", "release")
_NAMED_BY_EINKORN = (*_ONLY_NOTED, "result")
NO_VALUE = bytes(8)  # in a fingerprint, for an argument that cannot be compared
# What a name may have from `uuid4`, `random` or a clock.
_GENERATED = re.compile(
    r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
    r"|\d{4}-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d)*(?:\.\d+)?)?)?(?![0-9a-f])"
    r"|\d+\.\d{3,}"
    r"|(?<![a-z0-9])(?=[a-f]*\d)[0-9a-f]{6,}(?![a-z0-9])",
    re.IGNORECASE | re.ASCII,
)

_Pattern = tuple[Kind, str]


class Journal:
    """Gives each step its entry, and makes records of them."""

    def __init__(self, keys: Keys, uid: str) -> None:
        self.known = 0  # how many tentative things the workflow has learnt so far
        self._tentative: dict[int, tuple[int, Entry]] = {}  # by slot, each with that count
        self._keys, self._uid = keys, uid
        self._stored: dict[StepId, Entry] = {}  # until the workflow comes to them
        self._expected: deque[Entry] = deque()  # the same in their order, until they are passed
        self._counts: dict[tuple[str, str, str], int] = {}
        self._slots = self._orders = self._overtakings = 0
        self._watching: set[int] = set()  # the slots of the waits for a condition
        self._is_watch_stored: bool | None = False  # None if only the store knows
        self._by_pattern: dict[_Pattern, list[StepId]] = {}  # the stored steps that have one
        self._inputs: list[bytes] = []  # all that the run had been given, if there are such

    def load(self, entries: list[Entry], arguments: bytes) -> None:
        for entry in entries:
            if entry.kind not in _NAMED_BY_EINKORN and (pattern := _pattern_of(entry)):
                self._by_pattern.setdefault(pattern, []).append(entry.id)
        if self._by_pattern:
            self._inputs = [arguments, *(entry.value for entry in entries)]
        self._stored = {entry.id: entry for entry in entries}
        ordered = (e for e in entries if e.kind not in _ONLY_NOTED and e.status != "parked")
        self._expected = deque(sorted(ordered, key=lambda entry: entry.order))
        self._slots = 1 + max((entry.slot for entry in entries), default=-1)
        self._orders = max((entry.order for entry in entries), default=0)
        self._watching = {e.slot for e in entries if e.kind == "wait_until" and not e.is_over}
        if self._watching:
            self._is_watch_stored = None

    def next_id(self, branch: str, kind: Kind, name: str) -> StepId:
        return branch, kind, name, self._counts.get((branch, kind, name), 0)

    def stored(self, id: StepId) -> Entry | None:
        return self._stored.get(id)

    def take(self, branch: str, kind: Kind, name: str, fingerprint: bytes = b"") -> Entry:
        """Return the entry for the next use of a name, or raise why the run must be parked."""
        count = self._counts.get(key := (branch, kind, name), 0)
        self._counts[key] = count + 1
        if (entry := self._stored.pop((*key, count), None)) is None:
            if self._slots >= MAX_STEPS:
                problem = f"the workflow has reached its limit of {MAX_STEPS:,} steps at {name!r}"
                raise TooLarge(f"{problem}: let it start a new one for the rest, and return")
            self._slots += 1
            return Entry(self._slots - 1, *key, count, fingerprint, current_calendar())
        if entry.status == "parked":
            return Entry(entry.slot, *key, count, fingerprint, current_calendar())
        if entry.is_over and _differ(entry.fingerprint, fingerprint):
            raise other_arguments(entry)
        entry.fingerprint, entry.is_stored = fingerprint, True
        return entry

    def check_is_new(self, entry: Entry) -> None:
        """Raise if a step that is about to begin is a stored one, under a name that has changed.

        New code may add and drop steps, so that is only assumed if the run has not come to a stored
        step whose name differs in nothing but an id or a time, which the run was never given.
        """
        if not self._stored:
            self._by_pattern, self._inputs = {}, []
        if not self._by_pattern or entry.is_stored or (pattern := _pattern_of(entry)) is None:
            return
        missing = (self._stored.get(id) for id in self._by_pattern.pop(pattern, ()))
        if (old := next((one for one in missing if one and one.status != "parked"), None)) is None:
            return
        inputs, now = b"".join(self._inputs), _GENERATED.findall(entry.label)
        parts = (part for part in _GENERATED.findall(old.label) if part not in now)
        if not all(_comes_from(inputs, part) for part in parts):
            raise SchemaError(
                f"the step {entry.label!r} would repeat the stored step {old.label!r}, as its name "
                "differs each time that the workflow is resumed. Take the time from ek.now(), and "
                'make ids in a step, as by `await ek.step("id", uuid4)`. For this run, have the '
                "code use the stored name, and retry the parked workflow"
            )

    # The order of the stored steps.

    def first_missing(self) -> Entry | None:
        """Return the earliest stored step that the workflow has neither come to nor passed."""
        expected = self._expected
        while expected and expected[0].id not in self._stored:
            expected.popleft()
        return expected[0] if expected else None

    def pass_over(self, order: int) -> None:
        """Expect no earlier step any more. One that comes all the same still has its result."""
        while (entry := self.first_missing()) is not None and entry.order < order:
            self._expected.popleft()

    # Writing.

    def settle(self, entry: Entry, status: Status, value: bytes = b"") -> None:
        """Give an entry its new status, and the next place in the order."""
        self._orders += MAX_STEPS  # which leaves room for `settle_cancelled`
        entry.status, entry.value, entry.order = status, value, self._orders
        entry.ended = None if status == "waiting" else current_calendar()

    def settle_cancelled(self, entry: Entry, ahead_of: Entry | None) -> None:
        """Place a cancellation before an outcome that the workflow has yet to be given."""
        self.settle(entry, "cancelled")
        if ahead_of is not None:
            self._overtakings += 1
            entry.order = ahead_of.order - MAX_STEPS + self._overtakings

    def keep_for_now(self, entry: Entry) -> None:
        self.known += 1
        self._tentative.setdefault(entry.slot, (self.known, entry))

    def note_company(self, entry: Entry) -> None:
        """Learn that another step has begun beside this one."""
        if entry.is_alone and entry.is_stored:
            self.keep_for_now(entry)
        entry.is_alone = False

    @property
    def has_tentative_failure(self) -> bool:
        return any(entry.status == "failed" for _, entry in self._tentative.values())

    def tentative(self, known: float = math.inf) -> list[Entry]:
        """List what is yet to be stored: all, or what was known when some step began."""
        return [entry for count, entry in self._tentative.values() if count <= known]

    def add_records(self, change: Change, entries: list[Entry]) -> None:
        """Have a change store these entries."""
        keys = self._keys
        records: list[RecordWrite] = [*change.records]
        for entry in entries:
            records.append(PutRecord(keys.step(entry.slot), entry.pack()))
            entry.is_stored = True
            self._tentative.pop(entry.slot, None)
            if entry.release is not None and entry.is_over:
                change.replies = [*change.replies, entry.release()]
            if entry.kind == "wait_until":
                (self._watching.discard if entry.is_over else self._watching.add)(entry.slot)
        if self._is_watch_stored != bool(self._watching):
            self._is_watch_stored = bool(self._watching)
            watch = PutRecord(keys.watch, self._uid.encode())
            records.append(watch if self._watching else DropRecord(keys.watch))
        change.records = records

    @property
    def may_have_watch(self) -> bool:
        return self._is_watch_stored is not False


def _differ(stored: bytes, fingerprint: bytes) -> bool:
    """Compare the arguments that were values both times: a process may know more classes later."""
    size = len(NO_VALUE)
    pairs = ((stored[n : n + size], fingerprint[n : n + size]) for n in range(0, len(stored), size))
    return len(stored) != len(fingerprint) or any(
        old != new and NO_VALUE not in (old, new) for old, new in pairs
    )


def _pattern_of(entry: Entry) -> _Pattern | None:
    """Return what is left of a step's name without its ids and times, if it has any."""
    text, found = _GENERATED.subn("\0", entry.label)
    return (entry.kind, text) if found else None


def _comes_from(inputs: bytes, part: str) -> bool:
    """Tell whether a part of a name is among encoded values: as text, a UUID or a number."""
    forms = [part.encode()]
    with suppress(ValueError):
        forms.append(bytes.fromhex(part.replace("-", "")))
    with suppress(ValueError, OverflowError):
        forms.append(msgpack.packb(int(part)))
    return any(form in inputs for form in forms)


def other_arguments(entry: Entry) -> SchemaError:
    use = f" (its use number {entry.count + 1})" if entry.count else ""
    return SchemaError(
        f"the step {entry.label!r}{use} has run with other arguments than it has now. Work out "
        "times and random values in steps. If the code has changed, give the step a new name, or "
        "bring the old code back, and retry the parked workflow"
    )
