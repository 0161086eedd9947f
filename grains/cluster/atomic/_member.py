"""A branch on another node than the root's.

    running -> held -> prepared -> settled        any but the last two -> stopped

Invariant: from its start it has one call open at the root, whose answer is the outcome. So a
broken connection, a dead root and a lost outcome are one case, which both sides notice. A prepared
branch then revokes its grant and retires its grains, and their successors read what the store has.
A row for each outcome was rejected: pruning it would let a root that was paused commit after all.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import trio

from einkorn._core.codec import Encoded
from einkorn._core.errors import EinkornError, OutcomeUnknown, ShardMoved, StoreError, SystemClosed
from einkorn.store import Change, Grant, Group, Outrun
from einkorn.supervision import Failure, Message

from ...activation._activation import Activation
from ...atomic import Age, Attempt, GroupCommit, age_to_go_behind, favour
from ...transport import Result, encode_error
from ...transport.client import Answer
from ._ask import LONGER_THAN_ANY
from ._branch import Branch, BranchRequest, Peers
from ._places import TIME_TO_RENEW
from ._records import Ending, Header, Report, pack, pack_changes
from ._suspect import SuspectCall

_PAUSE_FOR_THE_ROOT = 0.02
_PAGE_PAST_MAX_BYTES = 2**15  # which a frame has room for, however small `max_bytes` is


class MemberBranch(Branch):
    """Is the `Coordinator` of its attempt, and passes each decision on to the root."""

    cell = None

    def __init__(self, peers: Peers, header: Header) -> None:
        attempt = Attempt(header.age, peers.runtime.now(), header.timeout, self)
        super().__init__(peers, attempt, header.identity)
        self.root_label = header.identity.label
        attempt.spread(self)
        self._end: Ending | None = None
        self._spoiled = b""
        self._prepared: tuple[GroupCommit, Grant, bytes] | None = None
        self._enlistment = _Enlistment(self, self._runtime.id, self._settle)
        self._runtime.begin_work()
        self._enlistment.start(peers.router, LONGER_THAN_ANY)

    def news(self) -> Report:
        return Report(self.attempt.clock, self.all_tallies(), self._spoiled, self._end)

    @property
    def _has_enlisted(self) -> bool:
        return self._peers.router.node_with(self._enlistment) is not None

    def standing(self) -> tuple[bool, list[str]]:
        is_held_up, nodes = super().standing()
        return is_held_up or not self._has_enlisted, nodes

    async def serve(self, message: Message, id: str, guard: SuspectCall | None) -> Encoded:
        """Take no grain while the root is out of reach, as no outcome could come."""
        while not self._has_enlisted:
            await trio.sleep(_PAUSE_FOR_THE_ROOT)
            if self._end is not None:
                break
        return await super().serve(message, id, guard)

    # As the coordinator.

    def root_id(self) -> str:
        return self.identity.message_id

    def run_again(
        self, after: Message | None = None, behind: Age | None = None, gives_way: bool = False
    ) -> None:
        gives_way = gives_way or after is not None
        if gives_way and self._may_stop:
            self._keep_places()
        if self._stop(Ending(gives_way=gives_way, behind=behind or age_to_go_behind(after))):
            self._tell_root()
            if after is not None and after.is_queued and isinstance(after.target, Activation):
                after.target.put_first(after)
                favour(after)

    def fail(self, failure: Failure) -> None:
        if failure.cut and self._may_pass(failure.error):
            self.run_again()
        elif self._stop(self._ending(failure), failure.error) and not self._incoming:
            self._tell_root()  # else the answers do, so that the callers get the error as well

    def spoil(self, error: Exception) -> None:
        self._spoiled = self._spoiled or encode_error(self._runtime.codec, error)

    def _may_pass(self, error: BaseException) -> bool:
        """Tell whether a rerun would find the grain on another node, or the store back."""
        if isinstance(error, StoreError):
            return self._peers.is_out_for_now()
        return isinstance(error, ShardMoved | SystemClosed)

    def _keep_places(self) -> None:
        ask = partial(self._peers.ask, self.root, "places", self.id, None, bool, TIME_TO_RENEW)
        self._peers.contested.keep_places(self.attempt, ask)
        self._peers.contested_actors.note(self.identity, self.attempt.actors_in_the_way)

    @property
    def _may_stop(self) -> bool:
        return self._end is None and self._prepared is None

    def _stop(self, ending: Ending, why: BaseException | None = None) -> bool:
        """Undo and let go, and return True, unless it has stopped or can no longer."""
        if may_stop := self._may_stop:
            self._end = ending
            self.attempt.stop(why or self.attempt.not_run("the call"))
        return may_stop

    def _tell_root(self) -> None:
        self._peers.tell(self.root, "end", self.id, pack(self.news()))

    # What the root asks at its end.

    async def hold(self) -> bool:
        """Let no older transaction roll it back, and wait for its grains' own commits."""
        self.attempt.begin_ending()
        gates = [grain.gate for grain in self.attempt.members]
        try:
            while self._end is None and (busy := [gate for gate in gates if gate.uncommitted]):
                await busy[-1].drained()
        except StoreError:
            return False
        return self._end is None

    async def prepare(self, offset: int) -> tuple[int, bytes] | None:
        """Return the size of its changes, and the page of them that begins there."""
        if self._prepared is None:
            if not await self.hold():
                return None
            self.attempt.seal()
            commit, grant = GroupCommit(self.attempt, None), self._peers.membership.grant()
            timed = [*commit.timed_changes(), *((0, read) for read in commit.reads())]
            changes = [(time, replace(change, grant=grant)) for time, change in timed]
            self._prepared = commit, grant, pack_changes(changes)
        data = self._prepared[2]
        end = offset + self._runtime.codec.limits.max_bytes + _PAGE_PAST_MAX_BYTES
        return len(data), data[offset:end]

    async def confirm(self) -> bool:
        """Let go, and tell whether all that it has read was held until now, and is the truth."""
        was_held = self._end is None or bool(self._end.error)
        if not self._incoming:  # whose answers would have the root run again
            self._stop(Ending())
        try:
            await self.attempt.wait_for_commits()
            await self._runtime.committer.commit(object(), None)
        except StoreError:
            return False
        return was_held and self.attempt.lost_commit() is None

    # Its end.

    def _settle(self, outcome: bytes) -> None:
        del self._peers.branches[self.id]
        if self._prepared is None:
            if self._may_stop and outcome == pack("gave way"):
                self._keep_places()
            self._stop(Ending())
        else:
            commit, grant, _ = self._prepared
            failed: EinkornError | None = None
            if outcome in (pack("aborted"), pack("gave way")):
                failed = Outrun("its transaction was rolled back as it was being committed")
            elif outcome != pack("committed"):
                self._peers.membership.revoke(grant)
                failed = OutcomeUnknown(f"node {self.root} has not said how its transaction ended")
            else:
                self._follow_the_commit()
            commit.release(failed, lambda _: None)
            self.attempt.let_go()
        self._runtime.end_work()

    def _follow_the_commit(self) -> None:
        """Commit once more, so that this node notices a failover which loses the root's commit.

        Its grains' next turns do not wait for that, but fail with it, as they may rest on a loss.
        """
        changed = [grain for grain, one in self.attempt.members.items() if one.slots]

        def settle(failed: EinkornError | None) -> None:
            if failed is not None:
                for grain in changed:
                    grain.note_failed_commit(failed)
                    grain.passivate()

        if changed:
            gates = [grain.gate for grain in changed]
            self._runtime.committer.submit_group(gates, Group([Change()]), 0, settle)


class _Enlistment(BranchRequest):
    """Asks the root for the outcome. It ends without one if the connection does, or the root."""

    def __init__(self, branch: Branch, node: str, on_end: Callable[[bytes], object]) -> None:
        super().__init__(branch.root, "enlist", branch.id, (node, branch.token))
        self._on_end = on_end

    def end(self, outcome: Answer | EinkornError) -> None:
        self.disarm()
        self._on_end(outcome.value if type(outcome) is Result else b"")
