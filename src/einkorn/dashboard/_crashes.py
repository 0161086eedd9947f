"""Ranks the newest tombstones by pattern. Each is read once, however often the page asks."""

import json
import shlex
import sys
from contextlib import aclosing
from dataclasses import asdict
from typing import Any

import trio

from einkorn._core.text import shorten
from einkorn._system import System
from einkorn.store import Backend
from einkorn.supervision import declared
from einkorn.tombstones import (
    FullTombstone,
    Selection,
    Summary,
    Tally,
    as_listed,
    describe_groups,
)

RANKED = 10_000
_PATTERNS = 50
_OVERLAP = 256  # read again, since the nodes of a cluster may commit their numbers out of order
_STEP = 1024
_DEADLY = (3, 60.0)  # so many in so many seconds, as `einkorn tombstones groups` has it
_LONGEST_VALUE = 1000


class Crashes:
    def __init__(self, system: System) -> None:
        self._system = system
        self._archive = system._node.archive
        self._known: list[Summary] = []  # newest first
        self._ranking: dict[str, Any] = {"patterns": [], "pattern_count": 0, "ranked": 0}

    async def latest(self, limit: int) -> list[dict[str, Any]]:
        shown = ("sequence", "timestamp", "subject", "method", "error_type", "error_message")
        newest = await self._archive.newest(limit)
        return [{name: getattr(tombstone, name) for name in shown} for tombstone in newest]

    async def patterns(self) -> dict[str, Any]:
        known = await self._read_newest()
        if known != self._known:
            self._ranking, self._known = await self._rank(known), known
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
        tally = Tally()
        for start in range(0, len(known), _STEP):
            tally.add(known[start : start + _STEP])
            await trio.lowlevel.checkpoint()
        groups = describe_groups(self._archive, tally.most_frequent(_PATTERNS), *_DEADLY)
        rows = [row async for row in groups]
        return {"patterns": rows, "pattern_count": len(tally), "ranked": len(known)}

    async def detail(self, sequence: int) -> dict[str, Any] | None:
        """Describe a tombstone, but not its recording, which holds what `@ek.observe` hides."""
        if (full := await self._archive.read_full(sequence)) is None:
            return None
        observed = full.observed
        return {
            **asdict(as_listed(full.tombstone, observed)),
            "arguments": _as_text((observed["message"] or {}).get("arguments")),
            "state": _as_text(observed["state"]),
            **self._how_to_replay(full),
        }

    def _how_to_replay(self, full: FullTombstone) -> dict[str, str | None]:
        tombstone = full.tombstone
        if full.recording is None:
            return {"replay": None, "advice": "No recording of this turn is kept to replay."}
        if (store := _store_argument(self._system._node.backend)) is None:
            advice = "A store in memory is out of the command's reach; use a folder to replay."
            return {"replay": None, "advice": advice}
        app = shlex.quote(self._file_of(tombstone.spec) or "APP")
        command = f"einkorn tombstones replay {tombstone.sequence} --app {app} --store {store}"
        return {"replay": command, "advice": "Add --pdb to debug it, or --as-test for a test."}

    def _file_of(self, name: str) -> str | None:
        grain_class = self._system._registry.classes.get(name)
        for spec in declared("grain", name) if grain_class is None else [grain_class.spec]:
            return getattr(sys.modules.get(spec.cls.__module__), "__file__", None)
        return None


def _store_argument(backend: Backend) -> str | None:
    """Return what to give `--store`. A URL may hold a password, so it is left to the shell."""
    if backend.folder is not None:
        return shlex.quote(str(backend.folder))
    return '"$EINKORN_STORE"' if backend.fenced else None


def _as_text(values: dict[str, Any] | None) -> list[tuple[str, str]]:
    """Write values as text, since the page would round a large integer, and fail on a NaN."""
    return [
        (name, shorten(json.dumps(value, ensure_ascii=False), _LONGEST_VALUE))
        for name, value in (values or {}).items()
    ]
