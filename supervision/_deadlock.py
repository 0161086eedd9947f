"""Finds the ask that would close a cycle of waiting turns.

A cell waits for another when its running turn awaits a message that the other has not finished.
Only a new ask adds such an edge to a cell that is waited for, so checking each ask finds every
cycle, also one between independent callers. Following a chain id in the message would not.
"""

from typing import TYPE_CHECKING

from einkorn._core.errors import Deadlock

from ._turn import QUEUED, WAITING, Turn

if TYPE_CHECKING:
    from ._cell import Cell


def check_for_deadlock(message: Turn) -> None:
    asker, target = message.asker, message.cell
    if asker is None or target.turn is None or asker.cell.turn is not asker:
        return
    came_from: dict[Cell, Cell | None] = {target: None}
    frontier = [target]
    while frontier:
        cell = frontier.pop()
        if cell is asker.cell:
            path = " -> ".join([*_path_to(cell, came_from), message.label])
            raise Deadlock(f"{path} would wait for ever; the last ask was not sent. Use ek.tell")
        for other in _waited_for(cell):
            if other not in came_from:
                came_from[other] = cell
                frontier.append(other)


def _waited_for(cell: "Cell") -> "list[Cell]":
    asks = cell.turn.asks if cell.turn is not None else None
    return [
        ask.cell
        for ask in asks or ()
        if ask.awaited and (ask.stage in (WAITING, QUEUED) or ask.cell.turn is ask)
    ]


def _path_to(last: "Cell", came_from: "dict[Cell, Cell | None]") -> list[str]:
    labels = []
    cell: Cell | None = last
    while cell is not None and cell.turn is not None:
        labels.append(cell.turn.label)
        cell = came_from[cell]
    return labels[::-1]
