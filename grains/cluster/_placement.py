"""Which shards this node holds, and the way to the grains of all the others.

Invariant: a shard is held only while the store says that it is this node's, and is added only
after the claim has committed, so its grains load what the last owner wrote.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import ShardMoved, StoreError
from einkorn.store import CancelMail, Deposed, Membership, NewMail
from einkorn.supervision import Message, NodeRuntime, Ref, Target

from .._keys import Key, subject_of
from ..activation._activation import Activation
from ..classes._class import GrainClass
from ..classes._ref import GrainRef
from ..transport.client import Call, ToGrain, make_request
from ..transport.tcp import Network
from ._notices import BackgroundRequests, Notices
from ._roster import RosterWatcher
from ._router import Router
from ._target import RemoteTarget
from .atomic import Peers, Transactions

_PAUSE_FOR_THE_STORE = 0.1


class Shard:
    """One shard that this node owns. Only an open one takes new residents."""

    def __init__(self, number: int, epoch: int) -> None:
        self.number = number
        self.epoch = epoch
        self.residents: dict[Activation, None] = {}
        self.packed: dict[int, None] = {}  # the ids of idle grains that have no activation
        self.reopened = 0  # how often it has failed to empty in time
        self.winds_down_until = -math.inf  # so long, no workflow begins a step in it
        self.on_empty: Callable[[], object] | None = None  # set while it is closed

    @property
    def size(self) -> int:
        return len(self.residents) + len(self.packed)

    def close(self, on_empty: Callable[[], object]) -> None:
        self.on_empty = on_empty

    def wind_down(self, until: float) -> None:
        self.winds_down_until = until

    def reopen(self) -> None:
        self.on_empty = None
        self.reopened += 1


class ClusterPlacements:
    """Gives each class its placement, and has the parts of a node that lead to the others.

    It is made before the registry. `ClusterNode` has the parts that come after.
    """

    def __init__(self, runtime: NodeRuntime, membership: Membership, network: Network) -> None:
        self.runtime = runtime
        self.membership = membership
        self.network = network
        self.watcher = RosterWatcher(membership)
        self.router = Router(self.watcher, network, runtime)
        self.notices = Notices(runtime)
        self.background = BackgroundRequests(runtime)
        peers = Peers(runtime, self.router, membership, lambda: self.is_out_for_now)
        self.transactions = Transactions(peers)
        self.hosted: dict[GrainClass, ClassPlacement] = {}

    def of(self, grain_class: GrainClass) -> "ClassPlacement":
        placement = self.hosted.get(grain_class) or ClassPlacement(self, grain_class)
        if grain_class.hosted:  # any name in a frame makes one that is not, so they are not kept
            self.hosted[grain_class] = placement
        return placement

    @property
    def is_out_for_now(self) -> bool:
        """Whether the node has just lost the store or its term, and may well get them back."""
        return self.membership.cut_off and isinstance(self.membership.ending, Deposed | None)

    def is_offered(self, name: str) -> bool:
        shards = self.watcher.roster.classes.get(name)
        return shards is not None and bool(shards.hosts)

    def roster_has_changed(self) -> None:
        """Have this node, the others and their clients read the roster now."""
        self.watcher.look_now()
        self.notices.tell_all("look")

    async def call(self, call: Call, timeout: float) -> Any:
        return call.read(self.runtime.codec, await call.perform(self.router, timeout))


class ClassPlacement:
    """The `Placement` of one class on a node of a cluster."""

    is_shared = True

    def __init__(self, cluster: ClusterPlacements, grain_class: GrainClass) -> None:
        self.grain_class = grain_class
        self.shards: dict[int, Shard] = {}
        self.transactions = cluster.transactions
        self._cluster = cluster
        self._router = cluster.router
        self._shard_of: dict[Activation, Shard] = {}

    # The shards that it holds.

    def hold(self, epochs: Mapping[int, int]) -> bool:
        """Make the held shards those that the store has just named. Return whether any is new."""
        lost = [s for s in self.shards.values() if epochs.get(s.number) != s.epoch]
        self.evict(lost, StoreError(f"this node has lost a shard of {self.grain_class.name}"))
        new = {n: Shard(n, epoch) for n, epoch in epochs.items() if n not in self.shards}
        self.shards.update(new)
        if new:
            self.grain_class.note_tells()
            self.grain_class.prepare_again()
        return bool(new)

    def evict(self, shards: Iterable[Shard], why: StoreError) -> None:
        """Drop shards that are another node's now, so that their grains commit nothing more."""
        for shard in list(shards):
            for id in list(shard.packed):
                if id in shard.packed:  # the room that one leaves may send another away
                    self.grain_class.drop_packed(id)
            del self.shards[shard.number]
            for grain in list(shard.residents):
                grain.shut_gate(why)
                grain.passivate()
            self.grain_class.logs.wake_all()

    def let_go(self, shards: Iterable[Shard]) -> list[int]:
        """Drop empty shards, and return the numbers of those that were still held."""
        numbers = [shard.number for shard in shards if self.shards.get(shard.number) is shard]
        for number in numbers:
            del self.shards[number]
        if numbers:
            self.grain_class.logs.wake_all()
        return numbers

    def shard_with(self, grain: Activation) -> Shard | None:
        return self._shard_of.get(grain)

    def _open_shard(self, key: Key) -> Shard | None:
        shard = self.shards.get(self._router.shard_of(self.grain_class.name, key))
        return shard if shard is not None and shard.on_empty is None else None

    def _holds(self, key: Key) -> bool:
        return self._router.shard_of(self.grain_class.name, key) in self.shards

    def moved(self, key: Key) -> ShardMoved:
        """Return the error that sends a caller on another node to the grain's owner."""
        error = ShardMoved(f"{subject_of(self.grain_class.name, key)} is not on this node")
        if isinstance(id := self._router.unalias(self.grain_class.name, key), int):
            error.id = id
        return error

    # As `Placement` describes them.

    @property
    def has_shards(self) -> bool:
        return bool(self.shards)

    @property
    def held_shards(self) -> Collection[int]:
        return self.shards.keys()

    @property
    def is_owned_anywhere(self) -> bool:
        return self._router.has_owners(self.grain_class.name)

    def is_here(self, key: Key) -> bool:
        return self._open_shard(key) is not None

    def may_own(self, key: Key) -> bool:
        owner = self._router.owner_of(self.grain_class.name, key)
        return self._holds(key) or owner == self._cluster.runtime.id

    def is_winding_down(self, grain: Activation) -> bool:
        if (shard := self._shard_of.get(grain)) is None or shard.on_empty is not None:
            return True
        return self._cluster.runtime.now() < shard.winds_down_until

    async def is_remote(self, key: Key) -> bool:
        grain_class, runtime = self.grain_class, self._cluster.runtime
        if isinstance(key, str) and grain_class.find(key) is None and not runtime.closed:
            await grain_class.adopt()
            self.learn_name(key, await grain_class.registry.backend.resolve(grain_class.name, key))
        if grain_class.find(key) is not None or self._holds(key):
            return False
        return self.is_owned_anywhere and not runtime.closed

    def enter(self, grain: Activation, key: Key) -> bool:
        shard = self._open_shard(key)
        if shard is not None and self._shard_of.get(grain) is not shard:
            self.leave(grain)
            self._shard_of[grain] = shard
            shard.residents[grain] = None
        return shard is not None

    def leave(self, grain: Activation) -> None:
        if (shard := self._shard_of.pop(grain, None)) is not None:
            del shard.residents[grain]
            if not shard.size and shard.on_empty is not None:
                shard.on_empty()

    def pack(self, id: int, grain: Activation) -> None:
        self._shard_of[grain].packed[id] = None
        self.leave(grain)

    def unpack(self, id: int, grain: Activation | None) -> None:
        shard = self.shards[self._router.shard_of(self.grain_class.name, id)]
        del shard.packed[id]
        if grain is not None:
            self._shard_of[grain], shard.residents[grain] = shard, None
        elif not shard.size and shard.on_empty is not None:
            shard.on_empty()

    def learn_name(self, name: str, id: int | None) -> None:
        self._router.learn_name(self.grain_class.name, name, id)

    def remote_target(self, ref: Ref) -> Target:
        assert isinstance(ref, GrainRef)
        return RemoteTarget(self._cluster.runtime, self._router, ref, self.moved)

    def send_again(self, ask: Message, error: BaseException) -> bool:
        cluster = self._cluster
        is_own = type(ask) is Message and ask.awaited and not (ask.one_way or ask.expired)
        if not (is_own and isinstance(error, ShardMoved | StoreError)) or cluster.runtime.closing:
            return False
        if not isinstance(grain := ask.target, Activation):
            return False
        may_pass = cluster.is_out_for_now or isinstance(grain.gate.broken, Deposed)
        if isinstance(error, StoreError) and not may_pass:
            return False
        assert isinstance(ask.ref, GrainRef)
        RemoteTarget(cluster.runtime, self._router, ask.ref).admit_again(ask, error)
        return True

    async def wait_for_store(self, deadline: float) -> bool:
        if not self._cluster.is_out_for_now:
            return False
        while not self._cluster.runtime.closing:
            await trio.sleep_until(min(deadline, trio.current_time() + _PAUSE_FOR_THE_STORE))
            if trio.current_time() >= deadline:
                break
            if self._cluster.watcher.error is None:
                return True
        return False

    def announce(self, item: NewMail | CancelMail) -> None:
        name, notices = self.grain_class.name, self._cluster.notices
        if (owner := self._router.owner_of(name, item.to.key)) is None:
            self._router.seek_host(name, self.grain_class.spec.defined_as)
        elif isinstance(item, NewMail):
            notices.hint_at_mail(owner, name)
        else:
            notices.cancel_mail(owner, name, item)

    async def request(self, ref: Ref, name: str, *arguments: object) -> Any:
        assert isinstance(ref, GrainRef)
        to = ToGrain(self.grain_class.name, ref._key, ref._spec.defined_as)
        return await make_request(self._cluster.call, ref, to, name, ref, *arguments)

    def request_later(self, ref: Ref, name: str, *arguments: object) -> None:
        self._cluster.background.add(name, partial(self.request, ref, name, *arguments))
