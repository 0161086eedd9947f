"""One node's part in all transactions: it makes their branches, and passes requests on to them."""

import trio

from einkorn._core.codec import Encoded
from einkorn._core.errors import ShardMoved, StoreError
from einkorn._core.rows import unpack_shaped
from einkorn.supervision import Target

from ...atomic import Attempt, JoinedCall, RootTurn
from ...classes._ref import GrainRef
from ...transport import Ask, Request
from ...transport.server import Host, joined_message
from .._target import RemoteTarget
from ._branch import Branch, Peers
from ._cycles import CycleSearch
from ._member import MemberBranch
from ._records import Header, Identity, Report, pack
from ._root import RootBranch, branch_of
from ._suspect import SuspectCall, suspect_id

_PAUSE_FOR_THE_STORE = 0.1


class Transactions:
    """Is the `Cluster` of this node's transactions."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._branches = self._peers.branches
        self.cycles = CycleSearch(self._peers)
        self.watch = self.cycles.watch

    # As a joined call sees it.

    async def send(self, call: JoinedCall, target: Target) -> None:
        assert isinstance(target, RemoteTarget)
        attempt = call.attempt
        _give_way_to_handover(attempt, target)
        if attempt.stopped is not None:
            raise attempt.not_run(call.message.label)
        await branch_of(self._peers, attempt).send(call, target)

    @property
    def has_lost_calls(self) -> bool:
        return bool(self._peers.lost_calls)

    def guard_for(self, call: JoinedCall) -> SuspectCall | None:
        root = call.attempt.coordinator
        assert isinstance(root, RootTurn | MemberBranch)
        if isinstance(root, RootTurn):
            id, attempt = root.message.id, root.message.attempt
        else:
            id, attempt = root.identity.message_id, root.identity.message_attempt
        if id is None or suspect_id(id, call.message) not in self._peers.lost_calls:
            return None
        return SuspectCall(id, attempt, call.message)

    async def outlast(self, attempt: Attempt, error: BaseException) -> None:
        if isinstance(error, StoreError) and self._peers.is_out_for_now():
            await trio.sleep(_PAUSE_FOR_THE_STORE)
            attempt.coordinator.run_again()

    # As other nodes see it.

    async def join(self, host: Host, frame: Ask, peer: str | None) -> Encoded:
        """Run a joined call from another node, in a branch that is made if need be."""
        header = Header.unpack(frame.transaction)
        branch = self._branches.get(header.identity.id)
        if host.runtime.closing and branch is None:
            host.check_admits(peer, frame.chain)
        message = joined_message(host, frame, peer)
        assert message.ref is not None
        if isinstance(target := message.ref._target(), RemoteTarget):
            if branch is not None:
                _give_way_to_handover(branch.attempt, target)
            raise target.moved()
        if branch is None and header.identity.node == host.runtime.id:
            raise ShardMoved("its transaction is over")  # of which its caller is about to hear
        branch = branch or MemberBranch(self._peers, header)
        branch.learn(header.clock, header.tallies)
        root, guard = header.identity, None
        if header.is_suspect:
            guard = SuspectCall(root.message_id, root.message_attempt, message)
        return await branch.serve(message, frame.id, guard)

    async def serve(self, request: Request) -> Encoded:
        """Answer one of `TRANSACTION_REQUESTS`, with None if the branch that it means is gone."""
        return pack(await self._answer(request.name, request.text, request.value))

    async def _answer(self, name: str, id: str, value: bytes) -> object:
        if name == "give up":
            await trio.lowlevel.checkpoint()  # for the task of a call that came just before it
        match name, self._branches.get(id):
            case "waits", _:
                number, *seeker = unpack_shaped(value, tuple[int, str, str, str, str, int])
                return self.cycles.hops_from(id, number, Identity(*seeker))
            case "siblings", Branch() as branch:
                call, subject = unpack_shaped(value, tuple[str, str])
                return self.cycles.siblings.hops_from(branch, call, subject)
            case "gives way", found:
                if isinstance(found, RootBranch):
                    await found.until_over()
                return self._peers.contested.are_kept(id)
            case "places", RootBranch() as root if root.attempt.stopped is None:
                await root.hear_of_its_end()
                return True
            case "places", _:
                return await self._peers.contested.are_needed(id)
            case "give up", Branch() as branch:
                branch.give_up(unpack_shaped(value, str))
            case "standing", Branch() as branch:
                return *branch.standing(), branch.all_tallies()
            case "enlist", RootBranch() as root:
                return await root.tell_outcome(*unpack_shaped(value, tuple[str, str]))
            case "end", Branch() as branch:
                branch.follow(Report.unpack(unpack_shaped(value, bytes)))
            case "prepare", MemberBranch() as member:
                token, offset = unpack_shaped(value, tuple[str, int])
                return await member.prepare(offset) if token == member.token else None
            case "hold", MemberBranch() as member:
                return unpack_shaped(value, str) == member.token and await member.hold()
            case "confirm", MemberBranch() as member:
                return unpack_shaped(value, str) == member.token and await member.confirm()
        return None


def _give_way_to_handover(attempt: Attempt, target: RemoteTarget) -> None:
    """Run again if it waits for a shard that this node is handing over, and holds that up."""
    ref = target.ref
    assert isinstance(ref, GrainRef)
    if ref._class.placement.may_own(ref._key) and any(grain.leaving for grain in attempt.members):
        attempt.coordinator.run_again()
