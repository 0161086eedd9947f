"""Finds the busiest grains and actors, the fullest mailboxes and the longest turns.

Invariant: it looks only at cells that began a turn since the last sweep, and at those that were
still at work then. So an idle grain costs nothing, and the rest is in proportion to the calls.
A walk over all activations would hold up the loop, or else race with their coming and going.
"""

from collections import Counter, deque
from heapq import nlargest
from itertools import islice
from typing import Any

import trio

from einkorn.supervision import Cell, Turn, TurnHooks, is_at_work, shown_mail, summarize_cell

from ._history import RECENT

_ROWS = 10
_RANKED = 100  # of each sweep, so that one that is steadily busy is not lost among bursts
_LEAST_STEP = 1024
_MOST_STEPS = 32  # or the calls between its steps could outrun the sweep
_LONG_TURN = 0.1


class Top(TurnHooks):
    def __init__(self) -> None:
        self.fullest: list[dict[str, Any]] = []
        self.longest: list[dict[str, Any]] = []
        self._calls: dict[Cell, int] = {}
        self._recent: deque[Counter[str]] = deque(maxlen=RECENT)

    def turn_began(self, turn: Turn) -> None:
        cell = turn.cell
        self._calls[cell] = self._calls.get(cell, 0) + (turn.message.ref is not None)

    async def sweep(self) -> None:
        calls, self._calls = self._calls, {}
        busiest: list[Cell] = []
        fullest: list[Cell] = []
        longest: list[Cell] = []
        cells, size = iter(calls), max(_LEAST_STEP, len(calls) // _MOST_STEPS)
        while step := list(islice(cells, size)):
            at_work = list(filter(is_at_work, step))
            for cell in at_work:
                self._calls.setdefault(cell, 0)
            busiest = nlargest(_RANKED, busiest + step, key=calls.__getitem__)
            fullest = nlargest(_ROWS, fullest + at_work, key=shown_mail)
            longest = nlargest(_ROWS, longest + at_work, key=_earliness)
            await trio.lowlevel.checkpoint()
        self._recent.append(Counter({cell.subject: calls[cell] for cell in busiest}))
        self.fullest = [summarize_cell(cell) for cell in fullest if shown_mail(cell)]
        self.longest = [
            row for row in map(summarize_cell, longest) if (row["age"] or 0) >= _LONG_TURN
        ]

    def busiest(self, seconds: float) -> list[dict[str, Any]]:
        """`seconds` is the time that the recent sweeps span."""
        ranked = sum(self._recent, Counter[str]()).most_common(_ROWS)
        return [{"subject": name, "calls": round(count / seconds, 1)} for name, count in ranked]


def _earliness(cell: Cell) -> float:
    turn = cell.turn
    return -float("inf") if turn is None or turn.began is None else -turn.began
