"""Finds the ask that would close a cycle of waiting turns.

A cell waits for another when its running turn awaits a message that the other has not finished.
Only a new ask adds such an edge to a cell that is waited for, so checking each ask finds every
cycle, also one between independent callers. Following a chain id in the message would not.

Other nodes' turns cannot be seen from here. So an ask that leaves the node takes along the chain of
turns that wait for it, and only a cycle within one chain is found.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import msgpack

from einkorn._core.errors import Deadlock
from einkorn._core.text import shorten

from ._message import QUEUED, WAITING, Message
from ._turn import Turn

if TYPE_CHECKING:
    from ._cell import Cell

Hop = tuple[str, str, str]  # a waiting turn: its node, its message's id, and its label

_KEPT_AT_EACH_END = 24  # of a chain, so that it fits in a frame
_LABEL_LENGTH = 64


def chain_of(ask: Message) -> bytes:
    """Describe the turns that cannot end before this ask has, oldest first."""
    local, remote = _waiting_turns(ask)
    for held in [held for turn in local for held in turn.cell.held_back()]:
        more_local, more_remote = _waiting_turns(held)
        local, remote = more_local + local, more_remote + remote
    hops = remote + [_hop_of(turn) for turn in local]
    if len(hops) > 2 * _KEPT_AT_EACH_END:
        del hops[_KEPT_AT_EACH_END:-_KEPT_AT_EACH_END]
    return msgpack.packb(hops, unicode_errors="replace") if hops else b""


def _hop_of(turn: Turn) -> Hop:
    return turn.cell.runtime.id, turn.message.message_id(), shorten(turn.label, _LABEL_LENGTH)


def classes_waiting_for(ask: Message) -> set[str]:
    """Return the names of the classes whose turns cannot end before this ask has."""
    local, remote = _waiting_turns(ask)
    return {turn.cell.spec.name for turn in local} | {hop[2].partition("/")[0] for hop in remote}


def passes_through(chain: bytes, node: str) -> bool:
    return any(hop[0] == node for hop in _hops(chain))


def _hops(chain: bytes) -> list[Hop]:
    try:
        return [(str(node), str(id), str(label)) for node, id, label in msgpack.unpackb(chain)]
    except (ValueError, TypeError):
        return []


def _waiting_turns(ask: Message) -> tuple[list[Turn], list[Hop]]:
    """Return the turns that wait for an ask, of this node and of others, oldest first."""
    local: list[Turn] = []
    while (asker := ask.asker) is not None and asker.cell.turn is asker:
        local.append(asker)
        if not (ask := asker.message).awaited:
            return local[::-1], []
    return local[::-1], _hops(ask.chain) if ask.chain else []


def _check_chain(message: Message, running: Turn) -> None:
    local, remote = _waiting_turns(message)
    for place, (node, id, _) in enumerate(remote):
        if id == running.message.id and node == running.cell.runtime.id:
            labels = [*(hop[2] for hop in remote[place:]), *(turn.label for turn in local)]
            raise _deadlock(labels, message)


def _deadlock(waiting: list[str], message: Message) -> Deadlock:
    path = " -> ".join([*waiting, message.label])
    return Deadlock(f"{path} would wait for ever; the last ask was not sent. Use ek.tell")


def check_for_deadlock(message: Message, target: "Cell") -> None:
    """Raise `Deadlock` if the busy target waits for the turn that is about to ask it."""
    asker, running = message.asker, target.turn
    if running is not None and running.asks and running.message.id is not None:  # else in no chain
        _check_chain(message, running)
    if asker is None or asker.cell.turn is not asker:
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
            path = [cell]
            while (earlier := came_from[path[-1]]) is not None:
                path.append(earlier)
            return path[::-1]
        for other in _waited_for(cell.turn):
            if other not in came_from:
                came_from[other] = cell
                frontier.append(other)
    return []


def _waited_for(turn: Turn) -> "Iterator[Cell]":
    for ask in turn.asks or ():
        if not ask.awaited or (cell := ask.target.local_cell) is None:
            continue
        if ask.stage in (WAITING, QUEUED) or (cell.turn and cell.turn.message is ask):
            yield cell
