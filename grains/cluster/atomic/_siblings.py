"""Finds the calls of one transaction that wait for each other's turns, across nodes.

No rerun would help those, so one of them gets `Deadlock`, as on one node. The search goes call by
call, as a branch's other calls prove nothing. It stops at a wait for a grain with a later name than
its own: so of all the searches in one cycle, only one comes round.
"""

from functools import partial

from einkorn._core.errors import Deadlock
from einkorn.supervision import Message, Turn

from ...activation._activation import Activation
from ...atomic import Attempt
from ._ask import JoinedAsk
from ._branch import Branch, Peers

_TIME_TO_ANSWER = 1.0

Hop = tuple[str, str]  # a node, and the id of a joined call to it


class SiblingSearch:
    """Follows the waits of joined turns for which other calls of their transactions wait."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._searching: set[Turn] = set()

    def begin(self, attempt: Attempt) -> None:
        if isinstance(branch := attempt.remote, Branch):
            for ask in attempt.asks():
                turn = _turn_ahead_of(ask, attempt) if ask.is_queued else None
                if turn is not None and turn.asks and turn not in self._searching:
                    self._searching.add(turn)
                    self._peers.runtime.start_task(partial(self._search, branch, turn))

    async def _search(self, branch: Branch, turn: Turn) -> None:
        peers, subject = self._peers, turn.cell.subject
        hops = self._follow(branch, [*(turn.asks or ())], subject)
        for node, call in hops:  # which grow
            if turn.cell.turn is not turn or turn.verdict is not None:
                break
            if node == peers.runtime.id:
                found = self.hops_from(branch, call, subject)
            else:
                asked, shape = (call, subject), list[tuple[str, str]]
                found = await peers.ask(node, "siblings", branch.id, asked, shape, _TIME_TO_ANSWER)
            hops += [(one, id) for one, id in found or () if (one, id) not in hops]
        self._searching.remove(turn)

    def hops_from(self, branch: Branch, call: str, subject: str) -> list[Hop]:
        """Follow the waits of a call from another node, for the search from that grain."""
        return self._follow(branch, branch.stands_for(call), subject)

    def _follow(self, branch: Branch, asks: list[Message], subject: str) -> list[Hop]:
        hops, seen = [], set()
        for ask in asks:  # which grow
            if isinstance(away := ask.away, JoinedAsk):
                if node := self._peers.router.node_with(away):
                    hops.append((node, away.id))
            elif (turn := _turn_ahead_of(ask, branch.attempt)) is None or turn in seen:
                continue
            elif not ask.is_queued or turn.cell.subject < subject:
                seen.add(turn)
                asks += turn.asks or ()
            elif turn.cell.subject == subject:
                _refuse(ask, turn)
                return []
        return hops


def _turn_ahead_of(ask: Message, attempt: Attempt) -> Turn | None:
    """Return the transaction's turn that a joined call waits for: its own, or a sibling's."""
    grain = ask.target if ask.joins is not None and ask.awaited else None
    if not isinstance(grain, Activation) or grain.holder is not attempt:
        return None
    if (turn := grain.turn) is None or turn.verdict is not None:
        return None
    return turn if ask.is_queued or turn.message is ask else None


def _refuse(ask: Message, turn: Turn) -> None:
    ask.withdraw()
    problem = f"{ask.label} would wait for ever, as {turn.label} awaits it in the same transaction"
    ask.answer(None, Deadlock(f"{problem}; it was not run. Make these calls one after another"))
