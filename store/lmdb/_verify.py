"""Checks every page and every record of a store, beside a running node if there is one."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from .._locations import folder_at
from ..kv import _layout as records
from ..kv._audit import MailAudit
from ..kv._layout import ALIAS, SHAPE
from ..kv._mail_layout import PARKED, REPLY, ROW
from ..kv._map import Damage
from ._environment import Environment
from ._errors import DAMAGE, MALFORMED, translated
from ._format import read_format, require_store
from ._map import unseal
from ._meta import Meta
from ._pages import Pages, Record

Progress = Callable[[int, int], object]  # is given the records done and their total

MAX_PROBLEMS = 100
_PROGRESS_EVERY = 4096  # records


@dataclass(slots=True)
class VerifyReport:
    """Holds what `verify` found. Damaged records count only among `records`."""

    records: int = 0
    grains: int = 0  # that have state
    slots: int = 0
    names: int = 0
    tombstones: int = 0
    mail: int = 0  # pending tells, reminders and tasks
    parked: int = 0
    outcomes: int = 0  # stored replies
    file_bytes: int = 0
    problem_count: int = 0
    problems: list[str] = field(default_factory=list)  # the first 100
    entries: int = 0  # of indexes, history, Logs and workflows

    @property
    def ok(self) -> bool:
        return not self.problem_count


def verify(path: str | os.PathLike[str], progress: Progress | None = None) -> VerifyReport:
    """Check one snapshot of the store at `path`, and change nothing.

    Damage is reported. `StoreError` means that there is no store here that could be checked.
    """
    folder = folder_at(path)
    with translated(folder, "read"):
        require_store(folder)
        with closing(Environment.share(folder)) as env:
            try:
                return env.read_file(lambda meta: _Check().run(folder, env.fd, meta, progress))
            except DAMAGE as damage:
                size = os.fstat(env.fd).st_size
                return VerifyReport(file_bytes=size, problem_count=1, problems=[str(damage)])


def with_progress(
    found: Iterator[Record], total: int, progress: Progress | None
) -> Iterator[Record]:
    for done, record in enumerate(found):
        if progress is not None and done % _PROGRESS_EVERY == 0:
            progress(min(done, total), total)
        yield record
    if progress is not None:
        progress(total, total)


class _Check:
    def __init__(self) -> None:
        self._report = VerifyReport()
        self._damage: list[Damage] = []
        self._numbers: dict[str, bytes] = {}
        self._seen: Counter[bytes] = Counter()  # the sound records of each kind
        self._format = 0
        self._recording_balance = 0  # a sum of hashes, as in `MailAudit`
        self._name_balance = 0  # likewise: each name is its grain's first, or is listed under it
        self._counters: records.Counters | None = None
        self._mail = MailAudit()

    def run(self, folder: Path, fd: int, meta: Meta, progress: Progress | None) -> VerifyReport:
        report, seen = self._report, self._seen
        report.file_bytes = os.fstat(fd).st_size
        try:
            self._format, _ = read_format(folder, fd, meta)
        except Damage as damage:
            self._note(damage)
        found = Pages(fd, meta, self._note).audit()
        for key, value in with_progress(found, meta.entries, progress):
            self._check(key, value)
        report.names, report.tombstones = seen[records.NAME], seen[records.TOMBSTONE]
        report.mail, report.parked, report.outcomes = seen[ROW], seen[PARKED], seen[REPLY]
        report.entries = seen[records.RECORD]
        if report.ok:  # a damaged record would be reported once more for each index
            for problem in (*self._index_problems(), *self._mail.problems()):
                self._note(Damage(problem))
        # The names of the classes come after their grains, so only now can the damage be named.
        report.problems = [str(records.named(d, self._numbers)) for d in self._damage]
        return report

    def _index_problems(self) -> Iterator[str]:
        if (counters := self._counters) is None:
            yield "the record of counters is missing"
        elif counters.classes != len(self._numbers) or counters.aliases != self._seen[ALIAS]:
            yield "the record of a class is missing"
        elif counters.shapes != self._seen[SHAPE]:
            yield "the shape of a class is missing"
        if self._recording_balance and self._format > 1:
            yield "the index of recordings does not match the records"
        if self._name_balance and self._format > 1:
            yield "the grains' lists of their names do not match the names"

    def _check(self, key: bytes, value: bytes) -> None:
        self._report.records += 1
        try:
            self._count(key, unseal(key, value))
        except Damage as damage:
            self._note(damage)
        except MALFORMED:
            self._note(Damage(f"{records.describe(key, self._numbers)} is malformed"))

    def _count(self, key: bytes, body: bytes) -> None:
        kind, report = key[:1], self._report
        if kind == records.GRAIN and len(key) > records.GRAIN_KEY_BYTES:
            report.slots += 1
        elif kind == records.GRAIN:
            head = records.parse_head(body)
            report.grains += head.version is not None
            if head.name is not None:
                own = records.name_key(key[1:-8], head.name.encode())
                self._name_balance -= hash(records.other_name_key(own, int.from_bytes(key[-8:])))
        elif kind == records.NAME:
            self._name_balance += hash(records.other_name_key(key, int.from_bytes(body[:8])))
        elif kind == records.OTHER_NAME:
            self._name_balance -= hash(key)
        elif kind == records.TYPE:
            self._numbers[key[1:].decode()] = body
        elif kind == records.RECORDING_OF:
            self._recording_balance -= hash(key)
        elif kind == records.RECORDING:
            self._recording_balance += hash(records.recording_entry(key, body) or 0)
        elif key == records.COUNTERS_KEY:
            self._counters = records.Counters(body)
        else:
            self._mail.see(key, body)
        self._seen[kind] += 1

    def _note(self, damage: Damage) -> None:
        if self._damage and damage.args == self._damage[0].args:
            return  # the check of the format and the walk both read the first record
        self._report.problem_count += 1
        if len(self._damage) < MAX_PROBLEMS:
            self._damage.append(damage)
