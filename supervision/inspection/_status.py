"""Snapshots of cells and of the tree, as plain data and under each class's `@ek.observe`.

`status` and `inspect_cell` tell everything, at a cost that grows with the children, the mail and
the state. The summaries cost the same however much there is, so they can be taken every second.
"""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import trio

from einkorn._core.drivers import checkpoint_if_cancelled, on_asyncio

from ..actors._actor import Actor
from ..actors._lifecycle import DOWN, STOPPING
from ..analysis._promises import safe_to_await
from ..crashes._describe import describe_message, describe_state, stack_of
from ..declare._status import Status
from ..tree._root import Root
from ..tree._supervisor import Supervisor
from ..turns._cell import Cell
from ..turns._ref import as_ref, from_any_loop

_MAIL_SAMPLE = 1024
_MOST_ROWS = 500
_MOST_SIBLINGS = 50
_MOST_LOOKED_AT = 10_000
_LOOKED_AT_SIBLINGS = 2_000
_DEEPEST = 16


@dataclass(frozen=True, slots=True)
class Inspection:
    """Describes a cell as plain data. What the class's `@ek.observe` hides is None."""

    status: Status
    mailbox: dict[str, int] | None = None  # how many messages wait, by method
    state: dict[str, Any] | None = None
    current_message: dict[str, Any] | None = None
    turn_age: float | None = None
    stack: str | None = None
    transaction: dict[str, Any] | None = None  # that holds the grain: its root, node and age


def inspect_cell(cell: Cell) -> Inspection:
    mail = None
    if cell.spec.observe.mailbox != "none":
        mail = dict(Counter(waiting.handler.name for waiting in cell.mailbox or ()))
    message, age = describe_message(cell.turn), _turn_age(cell)
    stack = None if message is None else stack_of(cell.turn)
    return Inspection(cell.status(), mail, describe_state(cell), message, age, stack)


def _turn_age(cell: Cell) -> float | None:
    turn = cell.turn
    return None if turn is None or turn.began is None else trio.current_time() - turn.began


@safe_to_await
@from_any_loop
async def status(ref: object) -> Status:
    """Take a snapshot. It does not queue behind mail, and activates no grain."""
    target = as_ref(ref, "ek.status")
    await checkpoint_if_cancelled()
    snapshot = await target._status()
    if not on_asyncio():
        await trio.lowlevel.cancel_shielded_checkpoint()
    return snapshot


def is_at_work(cell: Cell) -> bool:
    """Return whether it has a turn or mail, or could get mail that it will not begin at once."""
    if cell.turn is not None or cell.mailbox is not None:
        return True
    return isinstance(cell, Actor) and cell.state in (STOPPING, DOWN)


def shown_mail(cell: Cell) -> int:
    """Count the messages that wait, in its mailbox or in line; 0 if the class hides them."""
    if (mailbox := cell.mailbox) is None or cell.spec.observe.mailbox == "none":
        return 0
    return len(mailbox.queue) + len(mailbox.line or ())


def summarize_cell(cell: Cell) -> dict[str, Any]:
    turn, waiting = cell.turn, shown_mail(cell)
    first = islice(cell.mailbox or (), min(waiting, _MAIL_SAMPLE))
    hidden = cell.spec.observe.current_message == "none"
    return {
        "subject": cell.subject,
        "waiting": None if cell.spec.observe.mailbox == "none" else waiting,
        "capacity": cell.spec.mailbox.capacity,
        "mostly": [name for name, _ in Counter(m.handler.name for m in first).most_common(3)],
        "method": None if turn is None or hidden else turn.handler.name,
        "age": _turn_age(cell),
    }


def describe_tree(root: Root) -> dict[str, Any]:
    """Describe the top of the tree, level by level. A node counts its children, and lists some."""
    failed = [one for one in dict.fromkeys(root.failed) if one not in root.children]
    top: dict[str, Any] = {"count": len(failed) + len(root.children), "children": []}
    tops = chain(failed, root.children)
    waiting: deque[tuple[dict[str, Any], Iterable[Actor], int]] = deque([(top, tops, 1)])
    rows, looks = _MOST_ROWS, _MOST_LOOKED_AT
    while waiting and rows and looks:
        node, children, depth = waiting.popleft()
        seen = list(islice(children, min(looks, _LOOKED_AT_SIBLINGS)))
        chosen = _most_telling(seen, min(rows, _MOST_SIBLINGS))
        rows, looks = rows - len(chosen), looks - len(seen)
        for child in chosen:
            node["children"].append(row := _describe(child))
            if row["count"] and depth < _DEEPEST:
                waiting.append((row, chain(child.supervised(), child.accepted()), depth + 1))
    return top


def _most_telling(actors: list[Actor], room: int) -> list[Actor]:
    """Choose those in trouble, then those with children, and keep the order of their start."""
    if len(actors) <= room:
        return actors
    ranked = sorted(actors, key=lambda a: (not _is_troubled(a), not a.count_children()))
    kept = set(ranked[:room])
    return [actor for actor in actors if actor in kept]


def _is_troubled(actor: Actor) -> bool:
    return bool(actor.restarts) or actor.lifecycle in ("failed", "quarantined")


def _describe(actor: Actor) -> dict[str, Any]:
    restarting = actor.state is DOWN and actor.mark is None
    row = {
        "subject": actor.subject,
        "lifecycle": "restarting" if restarting else actor.lifecycle,
        "restart": actor.options.restart,
        "restarts": actor.restarts,
        "last_exit": None if actor.exit is None else actor.exit.reason.value,
        "waiting": None if actor.spec.observe.mailbox == "none" else shown_mail(actor),
        "count": actor.count_children(),
        "children": [],
    }
    if isinstance(actor, Supervisor):
        left = 0 if actor.exhausted else actor.budget.remaining(trio.current_time())
        row |= {"strategy": actor.spec.policy.strategy, "budget": actor.budget.limit, "left": left}
        if actor.exhausted and actor.failure is not None:
            row["gave_up_on"] = actor.failure[0]
    return row
