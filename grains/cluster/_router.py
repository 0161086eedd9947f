"""Takes each call to the node that owns its grain, however often that changes.

Invariant: a call whose node is unknown waits in `_unrouted`, and every call that is not on the wire
is placed afresh with each roster. A node never passes a call on; it sends it back. Forwarding
would save a round trip, but two nodes with stale rosters could then toss a call back and forth.
"""

import hashlib
import itertools
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from functools import lru_cache, partial
from typing import Protocol

from einkorn._core.codec import Limits
from einkorn._core.drivers import Tasks
from einkorn._core.errors import (
    EinkornError,
    NodeGone,
    NotDelivered,
    OutcomeUnknown,
    SchemaError,
    StoreError,
    SystemClosed,
    Unhosted,
)
from einkorn._core.failures import clone, text_of
from einkorn._core.random import unique_id
from einkorn.store import U64_END, ClassShards, Peer, Roster, id_for_name, shard_of

from .._keys import Key
from ..transport import Channel, Elsewhere, Greeting, Notice, Refused
from ..transport.client import Call, CallQueue, Destination, Link, ToGrain
from ..transport.tcp import Connect, Network, connect_stream
from ._plan import able_hosts
from ._roster import RosterWatcher

NO_ANSWER = (NotDelivered, OutcomeUnknown, StoreError, SystemClosed)  # as opposed to a refusal

_MOST_ALIASES = 65_536
_TIME_FOR_LAST_ANSWERS = 0.2  # how long the link to a node that has left stays open


class RouterTasks(Tasks, Protocol):
    """Runs a router's timers and tasks: a node's `Runtime`, or a client."""

    def start_work(self, function: Callable[[], Awaitable[object]]) -> None: ...


class RouterOwner(Protocol):
    """The node or client that a router serves."""

    limits: Limits

    @property
    def id(self) -> str | None: ...

    def address_of(self, peer: Peer) -> str: ...

    def hear(self, node: str, notice: Notice) -> None: ...

    def forget(self, node: str) -> None: ...

    async def introduce(self, name: str, defined_as: str) -> bool:
        """Have every node that can host the class say so, and return whether all answered."""


def password(cluster: str, direction: str, node: str) -> str:
    """Return what is said to a node, or by it. Neither gives away the other, or `cluster`."""
    return hashlib.blake2b(f"{cluster} {direction} {node}".encode(), digest_size=16).hexdigest()


@lru_cache(maxsize=4096)
def home_shard(key: Key, shards: int) -> int:
    """Return the shard of a key that is no alias. One call asks for it several times."""
    return shard_of(key if isinstance(key, int) else id_for_name(key), shards)


class Router:
    """The `Dispatcher` of a node, or of a cluster's client: it keeps a link to each node."""

    def __init__(
        self,
        watcher: RosterWatcher,
        network: Network,
        tasks: RouterTasks,
        connect: Connect = connect_stream,
    ) -> None:
        self.timers = tasks.timers
        self.numbers: Iterator[int] = itertools.count(1)
        self.links: dict[str, Link] = {}
        self._watcher = watcher
        self._shards = watcher.reader.shards
        self._network = network
        self._connect = connect
        self._tasks = tasks
        self._unrouted = CallQueue(self.timers, self.numbers)
        self._aliases: OrderedDict[tuple[str, Key], int] = OrderedDict()
        self._once_hosted: set[str] = set()
        self._seeking: set[str] = set()
        self._closed: str | None = None
        self._salt = unique_id()

    def start(self, owner: RouterOwner) -> None:
        """Begin to route for a node or a client. No call may be placed before."""
        self._local = owner
        self._count_silence()

    @property
    def waiting(self) -> int:
        return self._unrouted.waiting + sum(link.calls.waiting for link in self.links.values())

    # Where things are.

    def learn_name(self, type: str, name: str, id: int | None) -> None:
        """Remember the id of a name if that leads to another shard, and otherwise forget it.

        An erasure frees names, so this is only a hint. A call keeps its name, and the node that it
        reaches looks that up unless the grain is in memory.
        """
        if id is None or shard_of(id, self._shards) == home_shard(name, self._shards):
            self._aliases.pop((type, name), None)
        else:
            self._aliases[type, name] = id
            self._aliases.move_to_end((type, name))
            if len(self._aliases) > _MOST_ALIASES:
                self._aliases.popitem(last=False)

    def unalias(self, type: str, key: Key) -> Key:
        return self._aliases.get((type, key), key) if self._aliases else key

    def shard_of(self, type: str, key: Key) -> int:
        return home_shard(self.unalias(type, key) if self._aliases else key, self._shards)

    def owner_of(self, type: str, key: Key) -> str | None:
        shards = self._watcher.roster.classes.get(type)
        return None if shards is None else shards.owners[self.shard_of(type, key)]

    def has_owners(self, type: str) -> bool:
        shards = self._watcher.roster.classes.get(type)
        return shards is not None and any(shards.owners)

    def any_node(self) -> str | None:
        """Return the healthiest node. Clients break ties differently, so that they spread out."""

        def rank(node: str) -> tuple[bool, bool, int]:
            link = self.links.get(node)
            failing = link is not None and link.has_failed
            return failing, nodes[node].profile.draining, id_for_name(self._salt + node)

        nodes = self._watcher.roster.nodes
        return min(nodes, key=rank, default=None)

    # Calls.

    def place(self, call: Call) -> None:
        """Queue a call for its node, hold it until one is known, or end it."""
        if self._closed is not None:
            call.give_up(SystemClosed, self._closed)
        elif call.stays_here():
            pass
        elif (node := self._choose(call)) is not None:
            self._send(call, node)
        elif isinstance(call.to, str) and 0 < call.awaits_look <= self._watcher.seen:
            call.give_up(NodeGone, "its node has left the cluster")
        else:
            self._hold(call)

    def node_with(self, call: Call) -> str | None:
        """Return the node that a call has been sent to, unless it is over or has yet to leave."""
        return next((node for node, link in self.links.items() if link.calls.has_sent(call)), None)

    def _choose(self, call: Call) -> str | None:
        to, roster = call.to, self._watcher.roster
        if to is None:
            return self.any_node()
        if isinstance(to, str):
            return to if to in roster.nodes else None
        if (shards := roster.classes.get(to.type)) is None:
            return None
        id = self._aliases.get((to.type, to.key)) if self._aliases else None
        owner = shards.owners[shard := home_shard(to.key if id is None else id, self._shards)]
        if not to.needs_owner and (owner is None or self.link_to(owner).has_failed):
            reachable = (node for node in shards.hosts if not self.link_to(node).has_failed)
            return next(reachable, owner)
        if owner is None or (owner == self._local.id and call.can_stay):
            return None
        call.aim(id, shards.shard_epochs[shard])
        return owner

    def _send(self, call: Call, node: str) -> None:
        try:
            call.prepare()
        except EinkornError as error:
            call.end(error)
        else:
            self.link_to(node).calls.place(call)

    def _hold(self, call: Call) -> None:
        to, watcher = call.to, self._watcher
        self._unrouted.hold(call, str(watcher.error or self._why_no_node(to)))
        if isinstance(to, str) and not call.awaits_look:
            call.wait_for_look(watcher.begun + 1)
            watcher.look_now()
        watcher.look_soon()
        if isinstance(to, ToGrain):
            self.seek_host(to.type, to.defined_as)

    def _why_no_node(self, to: Destination) -> str:
        if not self._watcher.roster.nodes:
            return "no node is running"
        return "its shard has no owner yet" if isinstance(to, ToGrain) else "its node is not there"

    def _on_retry(self, call: Call, redirect: Elsewhere | None) -> None:
        if redirect is None or self._learns_id(call.to, redirect.id):
            self.place(call)
        else:
            self.put_off(call, "its shard is on the move")

    def put_off(self, call: Call, why: str) -> None:
        """Hold a call until the next roster, as placing it now would lead to the same failure."""
        self._unrouted.hold(call, str(self._watcher.error or why))
        self._watcher.look_soon()

    def _learns_id(self, to: Destination, id: int | None) -> bool:
        if not (isinstance(to, ToGrain) and isinstance(to.key, str) and 0 <= (id or 0) < U64_END):
            return False
        before = self.unalias(to.type, to.key)
        self.learn_name(to.type, to.key, id)
        return id is not None and before != id == self.unalias(to.type, to.key)

    def place_all(self) -> None:
        """Place afresh, in their first order, the calls that have no node to go to."""
        queues = [self._unrouted, *(k.calls for k in self.links.values() if k.calls.absence)]
        waiting = [call for queue in queues for call in queue.take_waiting()]
        for call in sorted(waiting, key=lambda call: call.number):
            self.place(call)

    def follow(self, roster: Roster) -> None:
        self._once_hosted.update(name for name, p in roster.classes.items() if able_hosts(p))
        for node in [node for node in self.links if node not in roster.nodes]:
            self._remove(node)
        self.place_all()

    def close(self, why: str) -> None:
        """End every call. The links stay, for the last notices."""
        self._closed = why
        for queue in (self._unrouted, *(link.calls for link in self.links.values())):
            queue.close(why)

    # Classes that have no host.

    def seek_host(self, type: str, defined_as: str) -> None:
        """Begin to ask the nodes to offer a class, if none owns any of it."""
        if type not in self._seeking and not self.has_owners(type):
            self._seeking.add(type)
            self._tasks.start_work(partial(self._seek, type, defined_as))

    async def _seek(self, type: str, defined_as: str) -> None:
        refusal: Exception | None = None
        try:
            everyone_answered = await self._local.introduce(type, defined_as)
            shards = (await self._watcher.look()).classes.get(type)
            if everyone_answered and type not in self._once_hosted:
                refusal = _unhosted(type, shards)
        except NO_ANSWER:
            pass  # the calls wait, and lead to another try
        except Exception as error:
            refusal = error
        if refusal is None:
            self.timers.call_later(self._watcher.tick, partial(self._seeking.discard, type))
        else:
            self._seeking.discard(type)
            self._refuse_calls_to(type, refusal)

    def _refuse_calls_to(self, type: str, refusal: Exception) -> None:
        for call in self._unrouted.take_waiting():
            if not (isinstance(call.to, ToGrain) and call.to.type == type):
                self._unrouted.place(call)
            elif isinstance(refusal, EinkornError) and not call.may_have_run:
                call.end(clone(refusal))
            else:
                call.give_up(NotDelivered, f"no host was found: {text_of(refusal)}")

    # Links.

    def link_to(self, node: str) -> Link:
        if (link := self.links.get(node)) is None:
            calls = CallQueue(self.timers, self.numbers, self._on_retry)
            dial, hear = partial(self.dial, node), partial(self._local.hear, node)
            link = Link(dial, f"node {node}", calls, self._tasks, hear, self._watcher.look_soon)
            self.links[node] = link
            link.start()
        return link

    async def dial(self, node: str) -> Channel:
        if (peer := self._watcher.roster.nodes.get(node)) is None:
            raise ConnectionError("it has left the cluster")
        if peer.profile.secure and not self._network.secure:
            raise Refused(f"the node at {peer.profile.address} uses TLS, and this side has no tls=")
        if self._network.secure and not peer.profile.secure:
            raise Refused(f"the node at {peer.profile.address} has no TLS, but this side has tls=")
        cluster, local = self._watcher.reader.cluster, self._local
        passwords = password(cluster, "to", node), password(cluster, "from", node)
        greeting = Greeting(local.limits, local.id, *passwords, node)
        return await self._connect(self._network, local.address_of(peer), greeting)

    def _remove(self, node: str) -> None:
        link = self.links.pop(node)

        def close() -> None:
            if link.closed:
                return
            link.close("its node has left the cluster")
            self._local.forget(node)
            for call in link.calls.take_waiting():
                self.place(call)

        if link.connection is None:
            close()
            return
        for call in link.calls.take_waiting():
            self._unrouted.place(call)
        link.on_next_loss(close)
        self.timers.call_later(_TIME_FOR_LAST_ANSWERS, close)

    def _count_silence(self) -> None:
        for node, link in self.links.items():
            if (peer := self._watcher.roster.nodes.get(node)) is not None:
                link.count_silence(self._watcher.tick, peer.dead_after + self._watcher.tick)
        self.timers.call_later(self._watcher.tick, self._count_silence)


def _unhosted(type: str, shards: ClassShards | None) -> EinkornError:
    if shards is None or not shards.hosts:
        advice = "a node must import it, have it in classes=, and grant what it requires"
        return Unhosted(f"nothing hosts {type}: {advice}")
    newest = max(shards.hosts.values())
    return SchemaError(
        f"{type} was stored by version {shards.version}, and the newest that a node has is "
        f"{newest}; its state is untouched: start a node with the newer code"
    )
