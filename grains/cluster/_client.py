"""A client of a cluster. It reads the roster from the store, and calls each owner itself."""

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import NoNode, NotDelivered
from einkorn.store import Peer, Roster, RosterReader

from ..transport import Connection, Notice, Request
from ..transport.client import Call, Caller
from ..transport.tcp import Network
from ._roster import RosterWatcher
from ._router import Router

_TIME_TO_INTRODUCE = 5.0


class ClusterCaller(Caller):
    """Routes a client's calls. Its own link, to any one node, carries the subscriptions."""

    id = None

    def __init__(self, roster_reader: RosterReader, network: Network) -> None:
        super().__init__(self._dial_any, roster_reader.where)
        self.watcher = RosterWatcher(roster_reader)
        self.dispatcher = self.router = Router(self.watcher, network, self)
        self.router.start(self)
        self._count_silence()

    async def open(self, timeout: float, *, wait: bool) -> None:
        self.start_task(lambda: self.watcher.run(self._follow))
        await super().open(timeout, wait=wait)

    async def aclose(self) -> None:
        self.router.close("the client was closed")
        await super().aclose()
        await self.watcher.reader.aclose()

    async def _follow(self, roster: Roster) -> None:
        self.router.follow(roster)

    def _count_silence(self) -> None:
        tick = self.watcher.tick
        if (connection := self.link.connection) is not None:
            peer = self.watcher.roster.nodes.get(connection.node or "")
            self.link.count_silence(tick, tick + (peer.dead_after if peer else 0))
        self.timers.call_later(tick, self._count_silence)

    async def _dial_any(self) -> Connection:
        """Connect to some node. The tries overlap, since a paused one takes long to say nothing."""
        nodes = list((await self.watcher.look()).nodes.values())
        if not nodes:
            raise NoNode("no node is running")
        first = self.router.any_node()
        nodes.sort(key=lambda peer: (peer.profile.draining, peer.profile.id != first))
        connections: list[Connection] = []
        errors: list[Exception] = []

        async def dial(node: str, failed: trio.Event) -> None:
            try:
                connections.append(await self.router.dial(node))
                nursery.cancel_scope.cancel()
            except Exception as error:
                errors.append(error)
                failed.set()

        async with trio.open_nursery() as nursery:
            for peer in nodes:
                nursery.start_soon(dial, peer.profile.id, failed := trio.Event())
                with trio.move_on_after(self.watcher.tick):
                    await failed.wait()
        for spare in connections[1:]:
            await spare.aclose()
        if not connections:
            raise next((e for e in errors if not isinstance(e, ConnectionRefusedError)), errors[0])
        return connections[0]

    # What the router needs.

    start_work = Caller.start_task

    def address_of(self, peer: Peer) -> str:
        return peer.profile.address

    def hear(self, node: str, notice: Notice) -> None:
        if notice.name == "look":
            self.watcher.look_now()

    def forget(self, node: str) -> None:
        pass

    async def introduce(self, name: str, defined_as: str) -> bool:
        codec = Codec()
        if not self.watcher.roster.nodes:
            raise NotDelivered("no node is running")
        frame = Request(name="introduce", text=name, value=codec.encode(defined_as))
        call = Call(f"the search for a host of {name}", frame, resendable=True)
        return bool(call.read(codec, await call.perform(self.router, _TIME_TO_INTRODUCE)))
