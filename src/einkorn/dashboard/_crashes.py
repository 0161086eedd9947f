"""Ranks, lists and finds tombstones. The ranking reads each once, however often it is asked."""

import json
from collections import Counter
from collections.abc import Collection
from contextlib import aclosing
from dataclasses import asdict
from heapq import nsmallest
from itertools import islice
from typing import Any

import trio

from einkorn._core.text import shorten
from einkorn._system import System
from einkorn.grains.mail._signals import is_run
from einkorn.tombstones import (
    Selection,
    Summary,
    Tally,
    Tombstone,
    as_listed,
    describe_groups,
)
from einkorn.tombstones._record import summarize, unpack

from ._request import Data, Parameters, number_in

RANKED = 10_000
LISTED = 20
SEARCHED = 5_000  # by one request
_ERRORS = 20
_SEARCH_STEP = 128
_NEAREST = 3
_CAUSES_KEPT = 400
_SAME_MOMENT = 5.0  # seconds, between a crash and the mark or the parking that it led to
_PATTERNS = 50
_OVERLAP = 256  # read again, since the nodes of a cluster may commit their numbers out of order
_STEP = 1024
_DEADLY = (3, 60.0)  # so many in so many seconds, as `einkorn tombstones groups` has it
_LONGEST_VALUE = 1000


class Crashes:
    def __init__(self, system: System) -> None:
        self._archive = system._node.archive
        self._known: list[Summary] = []  # newest first
        self._reading = trio.Lock()
        self._causes: dict[object, Tombstone] = {}
        self._ranked: list[Summary] = []
        self._ranking: Data = {"patterns": [], "pattern_count": 0, "ranked": 0, "errors": []}

    async def latest(self, limit: int) -> list[Data]:
        return [*map(_row, await self._archive.newest(limit))]

    async def search(self, asked: Parameters) -> Data:
        """List a page of the tombstones that match, among a bounded stretch of them."""
        subject, spec, error = (asked.get(name) or None for name in ("subject", "class", "error"))
        wanted = Selection(subject, spec=spec, error_type=error)
        words, before = asked.get("q", "").casefold().split(), number_in(asked, "before")
        rows: list[Data] = []
        read, size = 0, LISTED + 1
        while read < SEARCHED and (page := await self._archive.backend.tombstones(before, size)):
            records = dict(page)
            for sequence, *_ in wanted.among(summarize(page)):
                row = _row(as_listed(*unpack(sequence, records[sequence])))
                if _has_words(row, words):
                    rows.append(row)
                if len(rows) > LISTED:
                    return {"latest": rows[:-1], "next": {"before": rows[-2]["sequence"]}}
            before, size, read = page[-1][0], _SEARCH_STEP, read + len(page)
            await trio.lowlevel.checkpoint()
        return {"latest": rows, "next": {"before": before} if read >= SEARCHED else None}

    async def newest(self) -> list[Summary]:
        async with self._reading:
            self._known = await self._read_newest()
            return self._known

    async def of_subjects(self, subjects: Collection[str], limit: int) -> list[Data]:
        """List the latest crashes of a grain, among those that are ranked."""
        sequences = [one[0] for one in await self.newest() if one[3][0] in subjects][:limit]
        found = [await self._archive.read(sequence, listed=True) for sequence in sequences]
        return [_row(tombstone) for tombstone in found if tombstone]

    async def add_causes(self, rows: list[Data]) -> None:
        """Give each mark or parked message the tombstone that led to it, if that is ranked."""
        times: dict[str, list[tuple[int, float]]] = {row["subject"]: [] for row in rows}
        for sequence, when, _, pattern in await self.newest() if rows else ():
            if pattern[0] in times:
                times[pattern[0]].append((sequence, when))
        causes = {}
        for row in rows:
            identity = row["subject"], row["timestamp"], row.get("message_id")
            cause = self._causes.get(identity) or await self._cause(row, times[row["subject"]])
            if cause is not None:
                causes[identity] = cause
                row |= {"tombstone": cause.sequence}
                row.setdefault("error_message", cause.error_message)
            await trio.lowlevel.checkpoint()
        self._causes = dict(islice((causes | self._causes).items(), _CAUSES_KEPT))

    async def _cause(self, row: Data, times: list[tuple[int, float]]) -> Tombstone | None:
        moment = row["timestamp"].timestamp()
        gaps = ((abs(when - moment), sequence) for sequence, when in times)
        for gap, sequence in nsmallest(_NEAREST, gaps):
            one = await self._archive.read(sequence) if gap < _SAME_MOMENT else None
            if one is not None and _has_led_to(one, row):
                return one
        return None

    async def patterns(self) -> Data:
        if (known := await self.newest()) != self._ranked:
            self._ranking, self._ranked = await self._rank(known), known
        return self._ranking

    async def _read_newest(self) -> list[Summary]:
        known = self._known
        if known and await self._archive.read(known[-1][0]) is None:
            known = await self._without_the_pruned(known)
        older = known[_OVERLAP:]
        newer: list[Summary] = []
        async with aclosing(self._archive.scan(Selection(), older[0][0] if older else 0)) as pages:
            async for page in pages:
                newer += page
                if len(newer) >= RANKED:
                    break
        return (newer + older)[:RANKED]

    async def _without_the_pruned(self, known: list[Summary]) -> list[Summary]:
        """Drop those that have been pruned. They go oldest first, so a bisection finds them."""
        kept, gone = 0, len(known) - 1
        while kept < gone:
            middle = (kept + gone) // 2
            if await self._archive.read(known[middle][0]) is None:
                gone = middle
            else:
                kept = middle + 1
        return known[:kept]

    async def _rank(self, known: list[Summary]) -> dict[str, Any]:
        tally, counts = Tally(), Counter[tuple[str, str | None]]()
        newest: dict[tuple[str, str | None], tuple[int, float]] = {}
        for start in range(0, len(known), _STEP):
            tally.add(step := known[start : start + _STEP])
            for sequence, when, error, pattern in step:
                counts[pattern[1], error] += 1
                newest.setdefault((pattern[1], error), (sequence, when))
            await trio.lowlevel.checkpoint()
        groups = describe_groups(self._archive, tally.most_frequent(_PATTERNS), *_DEADLY)
        rows = [row async for row in groups]
        names = ("class", "error_type", "matches", "newest_sequence", "newest_timestamp")
        kinds = ((*kind, count, *newest[kind]) for kind, count in counts.most_common(_ERRORS))
        errors = [dict(zip(names, kind, strict=True)) for kind in kinds]
        return {
            "patterns": rows,
            "pattern_count": len(tally),
            "ranked": len(known),
            "errors": errors,
        }

    async def detail(self, sequence: int) -> dict[str, Any] | None:
        """Describe a tombstone, but not its recording, which holds what `@ek.observe` hides."""
        if (full := await self._archive.read_full(sequence)) is None:
            return None
        observed = full.observed
        return {
            **asdict(as_listed(full.tombstone, observed)),
            "arguments": _as_text((observed["message"] or {}).get("arguments")),
            "state": _as_text(observed["state"]),
            "has_recording": full.recording is not None,
        }


def _row(tombstone: Tombstone) -> Data:
    shown = ("sequence", "timestamp", "subject", "method", "error_type", "error_message")
    return {name: getattr(tombstone, name) for name in shown}


def _has_led_to(tombstone: Tombstone, row: Data) -> bool:
    if "message_id" not in row:  # it is a mark, which has its tombstone's time
        names = ["timestamp"]
    elif is_run(row["message_id"]):  # whose tombstone has the id of the step
        names = ["error_type", "error_message"]
    else:
        names = ["message_id"]
    return all(getattr(tombstone, name) == row[name] for name in names)


def _has_words(row: Data, words: list[str]) -> bool:
    """Tell whether what a row shows has each word, and none that is written as `-word`."""
    shown = (row[name] or "" for name in ("subject", "method", "error_type", "error_message"))
    text = " ".join(shown).casefold()
    return all(
        word[1:] not in text if word[0] == "-" and word[1:] else word in text for word in words
    )


def _as_text(values: dict[str, Any] | None) -> list[tuple[str, str]]:
    """Write values as text, since the page would round a large integer, and fail on a NaN."""
    return [
        (name, shorten(json.dumps(value, ensure_ascii=False), _LONGEST_VALUE))
        for name, value in (values or {}).items()
    ]
