"""Ranks the patterns among stored tombstones."""

import heapq
from collections import defaultdict
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any

from einkorn.tombstones import Archive, Selection

_SHARED = ("subject", "spec", "reason", "code_version", "input_digest")
_OF_THE_NEWEST = ("method", "error_type", "error_message")

Crashes = list[tuple[int, float]]  # the sequence and time of each of one pattern, newest first


async def gather(archive: Archive, wanted: Selection) -> list[Crashes]:
    """The pattern that struck last comes first."""
    by_pattern: defaultdict[object, Crashes] = defaultdict(list)
    async for page in archive.scan(wanted):
        for sequence, when, _, pattern in page:
            by_pattern[pattern].append((sequence, when))
    return list(by_pattern.values())


def is_deadly(crashes: Crashes, threshold: int, window: float) -> bool:
    """Whether any window, however long ago, held that many of them."""
    times = sorted(when for _, when in crashes)
    return any(b - a <= window for a, b in zip(times, times[threshold - 1 :], strict=False))


async def rank(
    archive: Archive, groups: list[Crashes], limit: int | None, threshold: int, window: float
) -> AsyncIterator[dict[str, Any]]:
    for crashes in heapq.nlargest(limit or len(groups), groups, key=len):
        (newest, _), (oldest, began) = crashes[0], crashes[-1]
        if (exhumed := await archive.exhume(newest)) is None:
            continue  # pruned since the scan
        yield {
            **{name: getattr(exhumed.tombstone, name) for name in (*_SHARED, *_OF_THE_NEWEST)},
            "matches": len(crashes),
            "deadly": is_deadly(crashes, threshold, window),
            "oldest_sequence": oldest,
            "newest_sequence": newest,
            "oldest_timestamp": datetime.fromtimestamp(began, UTC),
            "newest_timestamp": exhumed.tombstone.timestamp,
        }
