"""Finds the ask that would close a cycle of waiting turns.

A cell waits for another when its running turn awaits a message that the other has not finished.
Only a new ask adds such an edge to a cell that is waited for, so checking each ask finds every
cycle, also one between independent callers. Following a chain id in the message would not.

Other nodes' turns cannot be seen from here. So an ask that leaves the node takes along the chain of
turns that wait for it, and only a cycle within one chain is found.
"""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import msgpack

from einkorn._core.errors import Deadlock
from einkorn._core.text import shorten

from ._turn import QUEUED, WAITING, Turn

if TYPE_CHECKING:
    from ._cell import Cell

Hop = tuple[str, str, str]  # a waiting turn: its node, its message's id, and its label

_KEPT_AT_EACH_END = 24  # of a chain, so that it fits in a frame
_LABEL_LENGTH = 64


class _FarAsker:
    """Stands for the turns of other nodes that wait for a message."""

    asker = None
    cell = SimpleNamespace(turn=None, transactional=True)

    def __init__(self, chain: bytes) -> None:
        self.chain = chain


def far_asker(chain: bytes) -> Turn | None:
    return cast(Turn, _FarAsker(chain)) if chain else None


def chain_of(asker: Turn | None) -> bytes:
    """The turns that cannot end before this asker's ask has, oldest first."""
    near, far = _waiting_turns(asker)
    for ask in [ask for turn in near for ask in turn.cell.held_back()]:
        more_near, more_far = _waiting_turns(ask.asker)
        near, far = more_near + near, more_far + far
    hops = [(t.cell.runtime.id, t.message_id(), shorten(t.label, _LABEL_LENGTH)) for t in near]
    if len(hops := far + hops) > 2 * _KEPT_AT_EACH_END:
        del hops[_KEPT_AT_EACH_END:-_KEPT_AT_EACH_END]
    return msgpack.packb(hops, unicode_errors="replace") if hops else b""


def classes_waiting_for(ask: Turn) -> set[str]:
    """Return the names of the classes whose turns cannot end before this ask has."""
    near, far = _waiting_turns(ask.asker)
    return {turn.cell.spec.name for turn in near} | {hop[2].partition("/")[0] for hop in far}


def passes_through(chain: bytes, node: str) -> bool:
    return any(hop[0] == node for hop in _hops(chain))


def _hops(chain: bytes) -> list[Hop]:
    try:
        return [(str(node), str(id), str(label)) for node, id, label in msgpack.unpackb(chain)]
    except (ValueError, TypeError):
        return []


def _waiting_turns(asker: Any) -> tuple[list[Turn], list[Hop]]:
    near: list[Turn] = []
    while asker is not None and asker.cell.turn is asker:
        near.append(asker)
        asker = asker.asker if asker.awaited else None
    return near[::-1], _hops(asker.chain) if isinstance(asker, _FarAsker) else []


def _check_chain(message: Turn, running: Turn) -> None:
    near, far = _waiting_turns(message.asker)
    for place, (node, id, _) in enumerate(far):
        if id == running.id and node == running.cell.runtime.id:
            raise _deadlock([*(hop[2] for hop in far[place:]), *(t.label for t in near)], message)


def _deadlock(waiting: list[str], message: Turn) -> Deadlock:
    path = " -> ".join([*waiting, message.label])
    return Deadlock(f"{path} would wait for ever; the last ask was not sent. Use ek.tell")


def check_for_deadlock(message: Turn) -> None:
    asker, target = message.asker, message.cell
    if asker is None or target.turn is None:
        return
    if target.turn.asks and target.turn.id is not None:  # or it is in no chain
        _check_chain(message, target.turn)
    if asker.cell.turn is not asker:
        return
    while cycle := _find_path(target, asker.cell):
        edges = zip([asker.cell, *cycle], cycle, strict=False)
        if not any(
            cell.give_way(waiter, message if cell is target else None) for waiter, cell in edges
        ):
            raise _deadlock([cell.turn.label for cell in cycle if cell.turn], message)


def _find_path(target: "Cell", asker: "Cell") -> "list[Cell]":
    """Return the cells by which the target waits for the asker, both included, if it does."""
    came_from: dict[Cell, Cell | None] = {target: None}
    frontier = [target]
    while frontier:
        cell = frontier.pop()
        if cell.turn is None or cell.turn.verdict is not None:
            continue  # a turn that is being cut short will wait no longer
        if cell is asker:
            return _path_to(cell, came_from)
        for other in _waited_for(cell):
            if other not in came_from:
                came_from[other] = cell
                frontier.append(other)
    return []


def _waited_for(cell: "Cell") -> "list[Cell]":
    asks = cell.turn.asks if cell.turn is not None else None
    return [
        ask.cell
        for ask in asks or ()
        if ask.awaited and (ask.stage in (WAITING, QUEUED) or ask.cell.turn is ask)
    ]


def _path_to(last: "Cell", came_from: "dict[Cell, Cell | None]") -> "list[Cell]":
    path = []
    cell: Cell | None = last
    while cell is not None:
        path.append(cell)
        cell = came_from[cell]
    return path[::-1]
