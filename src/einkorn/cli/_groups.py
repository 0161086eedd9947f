"""Ranks the patterns among stored tombstones."""

from collections import Counter
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any

from einkorn.tombstones import Archive, Selection

_SHARED = ("subject", "spec", "reason", "code_version", "input_digest")
_OF_THE_NEWEST = ("method", "error_type", "error_message")

Crashes = list[tuple[int, float]]  # the sequence and time of each of one pattern, newest first


async def gather(
    archive: Archive, wanted: Selection, limit: int | None
) -> tuple[list[Crashes], int]:
    """The most frequent patterns, of equals the latest first; and how many there are in all."""
    # Flat lists: with a list for each of 100,000 patterns, Python's collector adds half the time.
    patterns: list[str] = []
    sequences: list[int] = []
    times: list[float] = []
    async for page in archive.scan(wanted):
        patterns += ["\0".join(pattern) for _, _, _, pattern in page]
        sequences += [sequence for sequence, _, _, _ in page]
        times += [when for _, when, _, _ in page]
    counts = Counter(patterns)
    top: dict[str, Crashes] = {pattern: [] for pattern, _ in counts.most_common(limit)}
    for pattern, sequence, when in zip(patterns, sequences, times, strict=True):
        if pattern in top:
            top[pattern].append((sequence, when))
    return list(top.values()), len(counts)


def is_deadly(crashes: Crashes, threshold: int, window: float) -> bool:
    """Whether any window, however long ago, held that many of them."""
    times = sorted(when for _, when in crashes)
    return any(b - a <= window for a, b in zip(times, times[threshold - 1 :], strict=False))


async def describe(
    archive: Archive, groups: list[Crashes], threshold: int, window: float
) -> AsyncIterator[dict[str, Any]]:
    for crashes in groups:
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
