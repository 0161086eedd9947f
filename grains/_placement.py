"""The seam between grains and a cluster: which shards are here, and where other mail goes."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

from einkorn._core.errors import NotDelivered
from einkorn.store import CancelMail, NewMail
from einkorn.supervision import Cell, Ref

from ._keys import Key

if TYPE_CHECKING:
    from ._class import GrainClass
    from .activation._activation import Activation


class ShardMoved(NotDelivered):
    """The grain is not on this node, or no longer. The message had no effect here."""

    id: int | None = None  # that its name is bound to


class Shard:
    """One that this node owns. Only an open one takes new residents."""

    __slots__ = ("number", "shard_epoch", "open", "residents", "refusals", "on_empty")

    def __init__(self, number: int, shard_epoch: int) -> None:
        self.number = number
        self.shard_epoch = shard_epoch
        self.open = True
        self.residents: dict[Activation, None] = {}
        self.refusals = 0  # how often it has failed to empty in time
        self.on_empty: Callable[[], object] | None = None

    def take_in(self, grain: "Activation") -> None:
        if grain.shard is not self:
            if grain.shard is not None:
                grain.shard.let_go(grain)
            grain.shard = self
            self.residents[grain] = None

    def let_go(self, grain: "Activation") -> None:
        del self.residents[grain]
        grain.shard = None
        if not self.residents and self.on_empty is not None:
            self.on_empty()


class Cluster(Protocol):
    """`ClusterNode` says what each of these does."""

    @property
    def cut_off(self) -> bool: ...

    def shard_for(self, kind: "GrainClass", key: Key) -> Shard | None: ...

    def may_own(self, kind: "GrainClass", key: Key) -> bool: ...

    def envoy(self, ref: Ref) -> Cell: ...

    def learn_name(self, kind: "GrainClass", name: str, id: int) -> None: ...

    def moved(self, kind: "GrainClass", key: Key) -> ShardMoved: ...

    def announce(self, post: "Iterable[tuple[GrainClass, NewMail | CancelMail]]") -> None: ...

    def is_offered(self, name: str) -> bool: ...

    def has_owners(self, kind: "GrainClass") -> bool: ...

    def kind_named(self, name: str, defined_as: str) -> "GrainClass": ...

    def welcomes(self, peer: str | None, chain: bytes) -> bool: ...

    def perform_later(self, ref: Ref, verb: str, *arguments: object) -> None: ...

    async def is_far(self, kind: "GrainClass", key: Key) -> bool: ...

    async def perform(self, ref: Ref, verb: str, subject: object, *arguments: object) -> Any: ...

    async def offer(self, name: str, defined_as: str) -> None: ...

    async def introduce(self, name: str, defined_as: str) -> bool: ...
