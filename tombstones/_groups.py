"""Ranks the patterns among stored tombstones."""

from collections import Counter
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any

from ._archive import Archive
from ._record import Summary

_SHARED = ("subject", "spec", "reason", "code_version", "input_digest")
_OF_THE_NEWEST = ("method", "error_type", "error_message")

Crashes = list[tuple[int, float]]  # the sequence and time of each of one pattern, newest first


class Tally:
    """Counts patterns, in flat lists: with one for each, the collector adds half the time."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._patterns: list[str] = []
        self._sequences: list[int] = []
        self._times: list[float] = []

    def __len__(self) -> int:
        """Return the number of patterns."""
        return len(self._counts)

    def add(self, page: list[Summary]) -> None:
        """Count a page. The pages come newest first."""
        patterns = ["\0".join(pattern) for _, _, _, pattern in page]
        self._counts.update(patterns)
        self._patterns += patterns
        self._sequences += [sequence for sequence, _, _, _ in page]
        self._times += [when for _, when, _, _ in page]

    def most_frequent(self, limit: int | None) -> list[Crashes]:
        """Return the commonest patterns' crashes; of equals, the latest first."""
        top: dict[str, Crashes] = {pattern: [] for pattern, _ in self._counts.most_common(limit)}
        rows = zip(self._patterns, self._sequences, self._times, strict=True)
        for pattern, sequence, when in rows:
            if pattern in top:
                top[pattern].append((sequence, when))
        return list(top.values())


def _is_deadly(crashes: Crashes, threshold: int, window: float) -> bool:
    """Return whether any window, however long ago, held that many of them."""
    times = sorted(when for _, when in crashes)
    return any(b - a <= window for a, b in zip(times, times[threshold - 1 :], strict=False))


async def describe_groups(
    archive: Archive, groups: list[Crashes], threshold: int, window: float
) -> AsyncIterator[dict[str, Any]]:
    for crashes in groups:
        (newest, _), (oldest, began) = crashes[0], crashes[-1]
        if (tombstone := await archive.read(newest, listed=True)) is None:
            continue  # pruned since the scan
        yield {
            **{name: getattr(tombstone, name) for name in (*_SHARED, *_OF_THE_NEWEST)},
            "matches": len(crashes),
            "deadly": _is_deadly(crashes, threshold, window),
            "oldest_sequence": oldest,
            "newest_sequence": newest,
            "oldest_timestamp": datetime.fromtimestamp(began, UTC),
            "newest_timestamp": tombstone.timestamp,
        }
