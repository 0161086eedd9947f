"""Finds the cycles of waiting that pass through a transaction, an ordinary turn and another node.

Ages keep transactions alone out of cycles. So each cycle has a transaction that waits for an
ordinary turn, of a grain or an actor, and that one follows the waits from node to node. If they
lead to a grain that it holds, it gives way. Giving way after a mere delay was rejected: a slow
call would be repeated, with its outside effects, whenever anyone waited. If they lead to another
transaction, the wait does not count towards its timeout.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from einkorn._core.errors import Deadlock
from einkorn.supervision import Message, asks_behind, chain_of, passes_through

from ...activation._activation import Activation
from ...atomic import Attempt, actors_asked, let_through, other_holder
from ._ask import JoinedAsk
from ._branch import Branch, Peers
from ._records import Identity
from ._root import branch_of
from ._siblings import SiblingSearch

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.32
_TIME_TO_ANSWER = 1.0
_MOST_HOPS = 256

# A node, and there either an attempt's id and 0, or a caller's node and the number of its call.
Hop = tuple[str, str, int]
Found = tuple[list[Hop], bool]  # the next hops, and whether another transaction is in the way


class CycleSearch:
    """Watches the transactions that wait on this node, and answers the searches of other nodes."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._runtime = peers.runtime
        self._find_call: Callable[[str, int], Message | None] = lambda node, number: None
        self._watched: dict[Attempt, tuple[float, float]] = {}  # when it is due, and its pause
        self._searching: set[Attempt] = set()
        self._is_ticking = False
        self.siblings = SiblingSearch(peers)

    def start(self, find_call: Callable[[str, int], Message | None]) -> None:
        self._find_call = find_call

    def watch(self, attempt: Attempt) -> None:
        due = self._runtime.now() + _FIRST_PAUSE
        if attempt in self._watched:  # the calls beside one that waits must not put its search off
            due = min(due, self._watched[attempt][0])
        self._watched[attempt] = due, _FIRST_PAUSE
        if not self._is_ticking:
            self._is_ticking = True
            self._runtime.timers.call_later(_FIRST_PAUSE, self._tick)

    def _tick(self) -> None:
        now = self._runtime.now()
        for attempt, (due, pause) in list(self._watched.items()):
            if attempt.stopped is not None or attempt.is_ending:
                del self._watched[attempt]
            elif due <= now and attempt not in self._searching:
                since, pause = due - pause, min(2 * pause, _LONGEST_PAUSE)
                self._watched[attempt] = now + pause, pause
                self.siblings.begin(attempt)
                self._begin(attempt, since)
        if is_ticking := bool(self._watched):
            self._runtime.timers.call_later(_FIRST_PAUSE, self._tick)
        self._is_ticking = is_ticking

    def _begin(self, attempt: Attempt, since: float) -> None:
        asks = [ask for ask in attempt.asks() if _is_for_an_ordinary_turn(ask)]
        let_through(behind := asks_behind(asks))
        if not any(map(_leads_out_of_sight, behind)):
            self._note_delay(attempt, False, since)
            return
        self._peers.contested.note(attempt)
        seeker = branch_of(self._peers, attempt).identity
        found = self._follow(asks, seeker)
        self._searching.add(attempt)
        self._runtime.start_task(partial(self._search, attempt, seeker, found, since))

    async def _search(self, attempt: Attempt, seeker: Identity, first: Found, since: float) -> None:
        hops, is_delayed = first
        for node, name, number in hops:  # which grow
            if attempt.stopped is not None or len(hops) > _MOST_HOPS:
                break
            found: Any
            if node == self._runtime.id:
                found = self.hops_from(name, number, seeker)
            else:
                asked, shape = (number, *seeker), tuple[list[tuple[str, str, int]], bool]
                found = await self._peers.ask(node, "waits", name, asked, shape, _TIME_TO_ANSWER)
            if found is not None:
                hops += [hop for hop in map(tuple, found[0]) if hop not in hops]
                is_delayed |= found[1]
        self._searching.remove(attempt)
        self._note_delay(attempt, is_delayed, since)

    def _note_delay(self, attempt: Attempt, is_delayed: bool, since: float) -> None:
        excused = attempt.note_delay(is_delayed, since, self._runtime.now())
        self._runtime.counters.transaction_wait += excused

    def hops_from(self, name: str, number: int, seeker: Identity) -> Found:
        """Follow the waits of a branch or of a call on this node, as far as they stay here."""
        if number:
            call = self._find_call(name, number)
            return self._follow([] if call is None else [call], seeker)
        branch = self._peers.branches.get(name)
        return self._follow([] if branch is None else branch.attempt.asks(), seeker)

    def _follow(self, first: list[Message], seeker: Identity) -> Found:
        hops: dict[Hop, None] = {}
        let_through(behind := asks_behind(first))
        self._note_actors(behind, seeker)
        for ask in behind:
            if ask.away is not None and (node := self._peers.router.node_with(ask.away)):
                if isinstance(ask.away, JoinedAsk):
                    hops[node, ask.joins.attempt.remote.id, 0] = None
                else:
                    hops[node, self._runtime.id, ask.away.number] = None
            elif (branch := _branch_in_the_way(ask)) is not None:
                if branch.id == seeker.id:
                    _break_cycle(ask, branch.attempt, seeker)
                    return [], False
                hops[branch.root, branch.id, 0] = None
        return list(hops), any(ask.is_queued and other_holder(ask) for ask in behind)

    def _note_actors(self, asks: list[Message], seeker: Identity) -> None:
        if seeker.node != self._runtime.id:
            self._peers.contested_actors.note(seeker, actors_asked(asks))
        elif (root := self._peers.branches.get(seeker.id)) is not None:
            root.attempt.note_actors(actors_asked(asks))


def _branch_in_the_way(ask: Message) -> Branch | None:
    holder = other_holder(ask) if ask.is_queued else None
    if holder is None or holder.stopped is not None or not isinstance(holder.remote, Branch):
        return None
    return holder.remote


def _leads_out_of_sight(ask: Message) -> bool:
    return ask.away is not None or _branch_in_the_way(ask) is not None


def _is_for_an_ordinary_turn(ask: Message) -> bool:
    return ask.joins is None or (ask.away is None and ask.is_queued and other_holder(ask) is None)


def _break_cycle(ask: Message, holder: Attempt, seeker: Identity) -> None:
    """Have the transaction give way to the ask, unless that is beneath it and would come again."""
    if not passes_through(chain_of(ask), seeker.node, seeker.message_id):
        holder.coordinator.run_again(after=ask)
        return
    assert isinstance(ask.target, Activation)
    ask.target.take(ask)
    problem = f"{ask.label} would wait for ever, as the transaction that holds its grain awaits it"
    ask.answer(None, Deadlock(f"{problem}; it was not run. Use ek.tell"))
