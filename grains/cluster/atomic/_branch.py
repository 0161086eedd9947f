"""What the branches of a transaction have in common: joined calls, to other nodes and from them.

Invariant: a joined call is sent once, and its caller goes on only when it knows that the call was
kept or undone. In any doubt the transaction runs again. Resending was rejected: a branch's memory
is all that could tell a repeat, and doubt is likeliest when that is gone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from einkorn._core.codec import Encoded
from einkorn._core.errors import EinkornError, NotDelivered, ShardMoved, StoreError, TooLarge
from einkorn._core.rows import unpack_shaped
from einkorn.store import Membership
from einkorn.supervision import Failure, Message, NodeRuntime

from ...atomic import MAX_JOINED, Attempt, ClaimsByGrain, JoinedCall, unpack_claims
from ...transport import Request, Result, decode_error, encode_error
from ...transport.client import Answer, Call
from ...transport.server import RecentResends
from .._router import Router
from .._target import RemoteTarget
from ._actors import ContestedActors
from ._ask import LONGER_THAN_ANY, JoinedAsk
from ._places import ContestedGrains
from ._records import TALLIES, Ending, Header, Identity, Report, Tally, pack, read_tallies
from ._suspect import SuspectCall

_TIME_TO_UNDO = 1.0  # a call that was given up; after that the transaction runs again
_TIME_TO_EXPLAIN = 1.0  # why it is late; likewise


class BranchRequest(Call):
    """Is a request to one node about a transaction, and is sent once."""

    is_exempt = True

    def __init__(self, node: str, name: str, id: str, value: object) -> None:
        frame = Request(name=name, text=id, value=pack(value))
        super().__init__(name, frame, node, resendable=False)


class Peers:
    """Has what the branches on one node need of it."""

    def __init__(
        self,
        runtime: NodeRuntime,
        router: Router,
        membership: Membership,
        is_out_for_now: Callable[[], bool],
    ) -> None:
        self.runtime = runtime
        self.router = router
        self.membership = membership
        self.is_out_for_now = is_out_for_now
        self.branches: dict[str, Branch] = {}  # by the ids of their attempts
        self.lost_calls = RecentResends()
        self.contested = ContestedGrains(runtime)
        self.contested_actors = ContestedActors(runtime, self.ask)

    async def ask(
        self, node: str, name: str, id: str, value: object, shape: Any, wait: float
    ) -> Any:
        """Make a request about a transaction. Return None unless an answer of that shape comes."""
        call = BranchRequest(node, name, id, value)
        with suppress(EinkornError, ValueError):
            answer = await call.perform(self.router, wait)
            return unpack_shaped(answer.value, shape) if type(answer) is Result else None
        return None

    def tell(self, node: str, name: str, id: str, value: object) -> None:
        """Make a request whose answer is of no use, and which can do no harm if it is lost."""
        call = BranchRequest(node, name, id, value)
        call.start(self.router, _TIME_TO_UNDO)


class Branch(ABC):
    """Is one attempt of a transaction on one node, as the other nodes see it."""

    def __init__(self, peers: Peers, attempt: Attempt, identity: Identity) -> None:
        self.attempt = attempt
        self.identity = identity
        self.id, self.root = identity.id, identity.node
        self.token = peers.runtime.new_id()
        self.tallies: dict[str, Tally] = {}  # of the other branches that it has heard of
        self._peers = peers
        self._runtime = peers.runtime
        self._outgoing: dict[JoinedAsk, None] = {}
        self._incoming: dict[str, tuple[trio.CancelScope, Message]] = {}  # by their frames' ids
        peers.branches[self.id] = self

    @abstractmethod
    def news(self) -> Report: ...

    # What it knows of the others.

    @property
    def joined(self) -> int:
        return sum(tally.joined for tally in self.tallies.values())

    @property
    def waited(self) -> float:
        return sum(tally.waited for tally in self.tallies.values())

    def claims(self) -> ClaimsByGrain:
        return unpack_claims(tally.claims for tally in self.tallies.values())

    def all_tallies(self) -> dict[str, Tally]:
        own = Tally(self.token, len(self.attempt.members), self.attempt.waited)
        if (claims := self.attempt.claims) is not None:
            own = own._replace(claim_changes=claims.changes, claims=claims.pack())
        return {**self.tallies, self._runtime.id: own}

    def learn(self, clock: int, tallies: dict[str, Tally]) -> None:
        """Take in what another branch knows, and run again if a node has lost its first branch."""
        self.attempt.advance_clock(clock)
        known = self.all_tallies()
        for node, tally in tallies.items():
            if known.setdefault(node, tally).token != tally.token:
                self.attempt.coordinator.run_again()
            elif node != self._runtime.id:
                self.tallies[node] = max(known[node], tally)

    def follow(self, report: Report, call: JoinedCall | None = None) -> None:
        """Act on another branch's news, which may have come in answer to a call."""
        coordinator, codec = self.attempt.coordinator, self._runtime.codec
        self.learn(report.clock, report.tallies)
        if report.spoiled:
            coordinator.spoil(decode_error(codec, report.spoiled))
        if (ending := report.ending) is not None and not ending.error:
            coordinator.run_again(behind=ending.behind, gives_way=ending.gives_way)
            return
        if ending is not None:
            failure = Failure(decode_error(codec, ending.error), ending.crashed, ending.cut)
        elif len(self.attempt.members) + self.joined > MAX_JOINED + 1:  # by calls side by side
            failure = Failure(
                TooLarge(f"a transaction can join at most {MAX_JOINED:,} grains"), True
            )
        else:
            return
        if call is None:
            coordinator.fail(failure)
        elif self.attempt.stopped is None:
            call.fail_transaction(failure)
            call.message.answer(None, failure.error)

    def standing(self) -> tuple[bool, list[str]]:
        """Tell whether it waits through no fault of its own, and which nodes have its calls."""
        nodes = {self._peers.router.node_with(ask) for ask in self._outgoing}
        is_held_up = None in nodes or bool(self.attempt.stopped) or self.attempt.waits_for_another
        return is_held_up or self._peers.is_out_for_now(), sorted(filter(None, nodes))

    async def is_held_up(self) -> bool:
        is_held_up, nodes = self.standing()
        for node in nodes:  # which grow
            if is_held_up:
                break
            if node != self._runtime.id:
                shape = tuple[bool, list[str], TALLIES]
                said = await self._peers.ask(
                    node, "standing", self.id, None, shape, _TIME_TO_EXPLAIN
                )
                if said is None:
                    return True
                is_held_up, callees, tallies = said
                self.learn(0, read_tallies(tallies))
                nodes += [callee for callee in callees if callee not in nodes]
        return is_held_up

    # Calls to other nodes.

    async def send(self, call: JoinedCall, target: RemoteTarget) -> None:
        """Have the grain's node run a call, and answer it unless the grain turns out to be here."""
        attempt, message = self.attempt, call.message
        await attempt.wait_for_commits()
        if attempt.stopped is not None:
            raise attempt.not_run(message.label)
        timeout = float(attempt.timeout)
        header = Header(self.identity, attempt.age, timeout, attempt.clock, self.all_tallies())
        ask = JoinedAsk(target, message, header, self._peers.lost_calls)
        self._outgoing[ask] = None
        try:
            ask.send(self._peers.router)
            await self._wait_for(ask)
        finally:
            del self._outgoing[ask]
            ask.leave()
        if attempt.stopped is None and ask.outcome is not None:
            self._take_outcome(call, ask, ask.outcome)
        if attempt.stopped is not None and message.awaited:
            raise attempt.not_run(message.label)

    async def _wait_for(self, ask: JoinedAsk) -> None:
        """Wait for the call's end. If the caller is cancelled, have it undone unless it is over."""
        try:
            await ask.until_over()
        except trio.Cancelled:
            node = self._peers.router.node_with(ask)
            if node is not None and self.attempt.stopped is None:
                ask.give_up_waiting()
                self._peers.tell(node, "give up", self.id, ask.id)
                with trio.move_on_after(_TIME_TO_UNDO, shield=True):
                    await ask.until_over()
                if not ask.is_over:
                    self.attempt.coordinator.run_again()
            if ask.outcome is None:
                raise

    def _take_outcome(
        self, call: JoinedCall, ask: JoinedAsk, outcome: Answer | EinkornError
    ) -> None:
        message, codec = call.message, self._runtime.codec
        if not isinstance(outcome, EinkornError) and type(outcome) is not Result:
            message.answer(None, decode_error(codec, outcome.value))  # it could not begin
            return
        if isinstance(outcome, EinkornError):
            if not ask.may_have_run:
                raise outcome
            self.attempt.coordinator.run_again()
            return
        message.forget_hooks()
        try:
            report = Report.unpack(outcome.value)
            self.follow(report, call)
            if self.attempt.stopped is not None:
                return
            if report.has_changed:
                call.note_change()
            if report.raised:
                message.answer(None, decode_error(codec, report.value))
            else:
                message.answer(codec.decode(report.value), None)
        except (EinkornError, ValueError) as error:  # it has run, and cannot be undone alone
            error.add_note(f"the result of {message.label} cannot be read on this node")
            call.fail_transaction(Failure(error, crashed=True))
            message.answer(None, error)

    def stop(self) -> None:
        """Stop waiting for its calls. Their branches go on until the root says otherwise."""
        for ask in list(self._outgoing):
            ask.leave()

    # Calls from other nodes.

    async def serve(self, message: Message, id: str, guard: SuspectCall | None) -> Encoded:
        """Run a joined call, and return its report once all that it has read is on disk."""
        attempt, codec = self.attempt, self._runtime.codec
        call = JoinedCall(attempt, message, None, None, guard)
        raised, value = True, b""
        try:
            with self._incoming.setdefault(id, (trio.CancelScope(), message))[0] as scope:
                raised, value = await self._run(call)
            if scope.cancelled_caught:
                why = (
                    f"{message.label} was undone, as its caller was cancelled, or its time ran out"
                )
                value = encode_error(codec, NotDelivered(why))
            if attempt.stopped is None:
                await attempt.wait_for_commits()
        except StoreError as error:
            attempt.lose(error)
        except trio.Cancelled:  # with its connection
            attempt.coordinator.run_again()
            raise
        finally:
            self._incoming.pop(id, None)
        if (news := self.news()).ending is not None:
            return pack(news)
        return pack(news._replace(has_changed=call.has_changed, raised=raised, value=value))

    async def _run(self, call: JoinedCall) -> tuple[bool, bytes]:
        codec = self._runtime.codec
        try:
            result = await call.run(LONGER_THAN_ANY)
            return False, result if type(result) is Encoded else codec.encode(result, "the result")
        except Exception as error:
            if isinstance(error, ShardMoved) and not (self.attempt.stopped or call.has_had_grain):
                raise  # it has not begun, and is sent back
            return True, encode_error(codec, error)

    def give_up(self, id: str) -> None:
        if id in self._incoming:
            self._incoming[id][0].cancel()

    def stands_for(self, id: str) -> list[Message]:
        """Return the message of a call from another node, and its ticket if it has one."""
        if id not in self._incoming:
            return []
        message, asks = self._incoming[id][1], self.attempt.asks()
        return [message, *(ask for ask in asks if ask.joins and ask.joins.message is message)]

    def _ending(self, failure: Failure) -> Ending:
        return Ending(
            encode_error(self._runtime.codec, failure.error), failure.crashed, failure.cut
        )
