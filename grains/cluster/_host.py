"""How a node of a cluster serves calls, where that differs from the only host of a store."""

from typing import Protocol

from einkorn._core.errors import OutcomeUnknown, ShardMoved, StoreError
from einkorn.store import id_for_name
from einkorn.supervision import Message, Ref

from .._class import GrainClass
from .._operations import SYSTEM_MESSAGES
from .._ref import GrainRef
from .._registry import Registry
from ..activation._activation import Activation
from ..transport import Ask, CallFrame, Connection, Elsewhere, Request, Tell
from ..transport.server import Admin, Host
from ._placement import ClusterPlacements


class ServingNode(Protocol):
    """What the host needs of its node. `ClusterNode` says what each method does."""

    def met(self, node: str | None) -> None: ...

    def admits_while_closing(self, peer: str | None, chain: bytes) -> bool: ...

    def class_named(self, name: str, defined_as: str) -> GrainClass: ...

    async def offer(self, name: str, defined_as: str) -> None: ...

    async def introduce(self, name: str, defined_as: str) -> bool: ...


class ClusterHost(Host):
    """Sends back the calls that are another node's, and answers the requests between nodes."""

    def __init__(
        self, registry: Registry, admin: Admin, placements: ClusterPlacements, node: ServingNode
    ) -> None:
        super().__init__(registry, admin)
        self._placements = placements
        self._node = node

    def opened(self, connection: Connection) -> None:
        self._placements.notices.add(connection)
        self._node.met(connection.node)

    def closed(self, connection: Connection) -> None:
        self._placements.notices.remove(connection)

    def check_admits(self, peer: str | None, chain: bytes) -> None:
        if self.runtime.closed or not self._node.admits_while_closing(peer, chain):
            self.runtime.check_open()

    def hosted_class(self, name: str, defined_as: str) -> GrainClass:
        if not (grain_class := self._node.class_named(name, defined_as)).hosted:
            raise ShardMoved(f"this node does not host {name}")
        return grain_class

    def is_first_attempt(self, frame: Ask, message: Message) -> bool:
        # A resend has come to this node too, unless the shard has been elsewhere in between.
        grain = message.target
        assert isinstance(grain, Activation)
        if isinstance(frame.key, str) and id_for_name(frame.key) != grain.id:
            return False  # under an alias, the frame's epoch may be that of another shard
        assert isinstance(grain.grain_class, GrainClass)
        epoch = self._placements.of(grain.grain_class).epoch_of(grain)
        return epoch == frame.shard_epoch and frame.id not in self.resends

    def redirect(self, frame: CallFrame, error: BaseException) -> Elsewhere | None:
        if isinstance(error, ShardMoved):
            return Elsewhere(frame.number, False, error.id)
        is_lost = isinstance(error, StoreError | OutcomeUnknown)
        if is_lost and self._placements.membership.cut_off and _can_be_repeated(frame):
            return Elsewhere(frame.number, True, None)
        return super().redirect(frame, error)

    async def serve(self, request: Request) -> object:
        if request.name not in ("offer", "introduce"):
            return await super().serve(request)
        act = self._node.offer if request.name == "offer" else self._node.introduce
        return await act(request.text, str(self.runtime.codec.decode(request.value)))

    async def _check_request(self, ref: Ref, only_reads: bool) -> None:
        if only_reads or isinstance(ref, GrainRef):  # an actor has no next host to wait for
            await super()._check_request(ref, only_reads)
        if isinstance(ref, GrainRef) and await ref._is_remote():
            raise self._placements.of(ref._class).moved(ref._key)


def _can_be_repeated(frame: CallFrame) -> bool:
    """Tell whether the call has one effect however often it arrives."""
    if isinstance(frame, Ask):
        return not frame.one_way and frame.method not in SYSTEM_MESSAGES
    return isinstance(frame, Tell)
