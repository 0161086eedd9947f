"""One node of a cluster: its parts, and all that grains and connections ask of them."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import msgpack
import trio

from einkorn._core.codec import Limits
from einkorn._core.errors import StoreError
from einkorn.store import CancelMail, Change, Deposed, GrainAddress, Peer, Profile, Roster
from einkorn.supervision import passes_through
from einkorn.tombstones import Sighting

from .._class import GrainClass
from .._registry import Registry
from ..transport import (
    Admin,
    Call,
    Endpoint,
    Greeting,
    Link,
    Notice,
    ProtocolError,
    Request,
    Server,
)
from ._actors import FarActors
from ._host import ClusterHost
from ._news import EventCounts
from ._placement import ClusterPlacements
from ._router import NO_ANSWER, password
from ._steward import ShardBalancer
from ._term import Term

_TIME_FOR_PEERS = 1.0  # to answer, when this node can do without
_DEPOSALS_WHILE_JOINING = 2  # after these, another one fails the open
_TASKS_PER_POLL = 512


class ClusterNode:
    def __init__(
        self,
        registry: Registry,
        placements: ClusterPlacements,
        endpoint: Endpoint,
        admin: Admin,
        longest_turn: float,
    ) -> None:
        self.registry = registry
        self.placements = placements
        self.runtime = runtime = registry.runtime
        self.id: str = runtime.id
        self.membership = membership = placements.membership
        network = placements.network
        self.changed = trio.lowlevel.ParkingLot()  # the roster, the links or this node's shards
        self.scout, self.router = placements.watcher, placements.router
        self.news, self.followups = placements.notices, placements.background
        self.call = placements.call
        self.balancer = ShardBalancer(self, longest_turn)
        passwords = (password(membership.cluster, way, runtime.id) for way in ("from", "to"))
        host = ClusterHost(registry, admin, placements, self)
        self.server = Server(host, endpoint.listener, Greeting(self.limits, runtime.id, *passwords))
        self._counts = EventCounts(runtime.bus.report_gap)
        capabilities = tuple(sorted(runtime.capabilities))
        self.term = Term(self, Profile(runtime.id, endpoint.address, network.secure, capabilities))
        self.actors = FarActors(self)
        self._endpoint = endpoint
        self._handing_over = False

    # Coming and going.

    async def join(self) -> None:
        """When this returns, the node has made its offers and taken what was free."""
        runtime = self.runtime
        self.router.start(self)
        runtime.far_actor = self.actors.find
        runtime.bus.spread = self.news.publish
        runtime.crash_recorder.report = self.news.report_crash
        runtime.start_task(self.server.run)
        self._pulse()
        await self.term.begin()
        runtime.start_task(partial(self.scout.run, self._follow))
        await self.scout.look()
        await self._meet_the_others()
        for task in (self.term.keep, self.balancer.run, self._poll_for_mail):
            runtime.start_task(task)
        for _ in range(_DEPOSALS_WHILE_JOINING):
            if await self._take_a_share_unless_deposed():
                return
        await self._take_a_share()

    async def _take_a_share_unless_deposed(self) -> bool:
        """If it is deposed, this waits while `Term.keep` joins again."""
        balancer, before = self.balancer, self.balancer.terms_ended
        try:
            await self._take_a_share()
            if balancer.terms_ended == before:
                return True
        except StoreError as error:
            if not isinstance(error, Deposed) and balancer.terms_ended == before:
                raise
        with trio.move_on_after(self.membership.dead_after):
            await self._until(lambda: self.term.in_force and balancer.terms_ended != before)
        return False

    async def _take_a_share(self) -> None:
        for kind in list(self.registry.kinds.values()):
            await self.balancer.offer(kind)
        await self.balancer.offer_all(self.scout.roster)
        await self.scout.look()
        await self.balancer.balance(at_once=True)
        self.roster_has_changed()

    async def _meet_the_others(self) -> None:
        """A node that the living refuse must not take shards, as no call could reach them."""
        beats = {node: peer.beat for node, peer in self.scout.roster.nodes.items()}
        with trio.move_on_after(_TIME_FOR_PEERS):
            await self._until(lambda: all(map(self._has_tried, self.others())))
        while refused := [node for node in self.others() if self.router.link_to(node).refusal]:
            for node in refused:
                peer = self.scout.roster.nodes[node]
                if beats.setdefault(node, peer.beat) != peer.beat:
                    why = self.router.link_to(node).refusal
                    raise StoreError(f"this node cannot join {peer.process}: {why}")
            await trio.sleep(self.scout.tick)
            await self.scout.look()

    def _has_tried(self, node: str) -> bool:
        return self.is_in_touch(node) or self.router.link_to(node).has_failed

    async def hand_over_everything(self) -> None:
        """The start of a shutdown. Meanwhile the shards that are left serve the other nodes."""
        self._handing_over = True
        try:
            with suppress(StoreError):
                if self.term.in_force and self.others():
                    await self.membership.drain(self.id)
                    self.news.tell_all("look")
                    await self.scout.look()
                    await self._until(self._has_handed_over)
        finally:
            self._handing_over = False

    def _has_handed_over(self) -> bool:
        return self.scout.trouble is not None or not self.balancer.has_more_than_its_quota()

    async def leave(self) -> None:
        """The end of a shutdown: every turn is over."""
        self.news.say_farewell()
        await self.term.end()
        self.news.tell_all("look")

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            with trio.move_on_after(self.scout.tick):  # a look that fails wakes nobody
                await self.changed.park()

    # Keeping up.

    def others(self) -> list[str]:
        return [node for node in self.scout.roster.nodes if node != self.id]

    @property
    def cut_off(self) -> bool:
        return self.membership.cut_off

    def roster_has_changed(self) -> None:
        self.scout.nudge()
        self.news.tell_all("look")

    async def _follow(self, roster: Roster) -> None:
        self.router.follow(roster)
        for node in self.others():
            self.router.link_to(node)
        self.balancer.wake()
        self.changed.unpark_all()
        await self.term.watch(roster)

    def met(self, node: str | None) -> None:
        """Note that a node or a client has dialled this node."""
        if node is not None:
            self.scout.nudge()
            if (link := self.router.links.get(node)) is not None:
                link.hurry()
        self.changed.unpark_all()

    def is_in_touch(self, node: str) -> bool:
        """Tell whether notices pass between that node and this one, in both directions."""
        return node in self._counts and self.news.reaches(node)

    def _pulse(self) -> None:
        self.news.pulse()
        self.runtime.clock.call_later(self.scout.tick, self._pulse)

    @trio.lowlevel.enable_ki_protection
    async def _poll_for_mail(self) -> None:
        while True:
            await trio.sleep(self.scout.tick)
            with suppress(StoreError):
                await self.look_for_mail()

    async def look_for_mail(self) -> None:
        for name in await self.registry.backend.mail_types():
            self.balancer.look_for_mail(name)
            self.registry.scheduler.unhosted.notice(name)
        await self._look_for_recalls()

    async def _look_for_recalls(self) -> None:
        """The notice that another node has cancelled a task can be lost, but its row is gone."""
        running = self.registry.scheduler.tasks
        if not (tasks := list(islice(running, _TASKS_PER_POLL))):
            return
        for task in tasks:
            running[task] = running.pop(task)  # so the next poll begins with the others
        missing = await self.membership.missing([task.mail for task in tasks])
        for task in tasks:
            if task.mail.sequence in missing and task in running:
                task.interrupt()

    def hear(self, node: str, notice: Notice) -> None:
        """Act on another node's notice. One of an unknown name is ignored."""
        try:
            self._hear(node, *notice)
        except (ValueError, TypeError, OverflowError) as error:
            raise ProtocolError(f"a notice is malformed ({type(error).__name__})") from None

    def _hear(self, node: str, name: str, text: str, value: bytes) -> None:
        match name:
            case "event":
                self._counts.add_one(node)
                self.runtime.bus.deliver_here(text, value)
            case "count" | "farewell":
                if self._counts.compare(node, int(text), is_last=name == "farewell"):
                    self.changed.unpark_all()
            case "look":
                self.scout.nudge()
            case "place":
                self.balancer.go_ahead(text)
            case "mail":
                self.balancer.look_for_mail(text)
            case "recall":
                key, stream, uid = msgpack.unpackb(value)
                kind = self.balancer.offered(text)
                if kind is not None and (grain := kind.active.get(key)) is not None:
                    grain.recall(CancelMail(GrainAddress(text, key), stream, uid))
            case "crash":
                pattern, time, sequence = msgpack.unpackb(value, unicode_errors="surrogatepass")
                sighting = Sighting(tuple(map(str, pattern)), float(time), int(sequence))  # type: ignore[arg-type]
                self.runtime.crash_recorder.index.add(sighting)

    # For the system.

    @property
    def roster(self) -> Roster:
        """The cluster as this node last saw it."""
        return self.scout.roster

    @property
    def is_ready(self) -> bool:
        """Whether the node is in touch with the store, and is not draining."""
        in_touch = self.term.in_force and self.scout.trouble is None and not self.cut_off
        return in_touch and not self.term.profile.draining

    async def catch_up(self) -> None:
        """Read the roster, balance the shards and look for mail, without waiting for a tick."""
        with suppress(StoreError):
            await self.scout.look()
            await self.balancer.balance()
            await self.look_for_mail()

    async def find_hosts(self, name: str) -> bool:
        """Ask every node to offer a class, and tell whether any does."""
        await self.introduce(name, "")
        return self.placements.is_offered(name)

    async def commit_unhosted(self, change: Change) -> None:
        await self.balancer.commit_unhosted(change)

    def announce_mail(self, name: str) -> None:
        self.news.hint_at_mail(None, name)

    def end_calls(self) -> None:
        self.router.close("the system has shut down")

    async def ask_others(
        self, verb: str, text: str, value: object, timeout: float
    ) -> dict[str, Any]:
        """By node: its answer, or the error."""
        answers: dict[str, Any] = {}

        async def ask(node: str) -> None:
            fields = verb, text, self.runtime.codec.encode(value)
            try:
                answers[node] = await self.call(
                    Call(f"{verb} {text}", Request, fields, node, resendable=True), timeout
                )
            except Exception as error:
                answers[node] = error

        async with trio.open_nursery() as nursery:
            for node in self.others():
                nursery.start_soon(ask, node)
        return answers

    # For connections.

    def class_named(self, name: str, defined_as: str) -> GrainClass:
        return self.balancer.offered(name) or self.registry.kind_named(name, defined_as)

    def admits_while_closing(self, peer: str | None, chain: bytes) -> bool:
        """While it shuts down: what accepted work has led to, here or on a node that also is."""
        caller = self.scout.roster.nodes.get(peer or "")
        also_leaving = caller is not None and caller.profile.draining
        return self._handing_over or also_leaving or passes_through(chain, self.id)

    async def offer(self, name: str, defined_as: str) -> None:
        """Say so in the store, if this node can host the class."""
        if self.term.in_force and not self.runtime.closed:
            await self.balancer.offer(self.class_named(name, defined_as))

    async def introduce(self, name: str, defined_as: str) -> bool:
        """A class is in use for the first time. Returns whether every node has been asked."""
        await self.offer(name, defined_as)
        answers = await self.ask_others("offer", name, defined_as, _TIME_FOR_PEERS)
        self.balancer.go_ahead(name)
        self.news.tell_all("place", name)
        await self.scout.look()
        await self.balancer.balance()
        return self.term.in_force and not any(isinstance(a, NO_ANSWER) for a in answers.values())

    # For the router.

    @property
    def limits(self) -> Limits:
        return self.runtime.codec.limits

    def start_task(self, function: Callable[[], Awaitable[object]]) -> None:
        self.runtime.start_task(function)

    def start_work(self, function: Callable[[], Awaitable[object]]) -> None:
        self.runtime.start_work(function)

    def address_of(self, peer: Peer) -> str:
        return self._endpoint.inner_address if peer.profile.id == self.id else peer.profile.address

    def linked(self, node: str, link: Link) -> None:
        if node != self.id:
            link.on_notice = partial(self.hear, node)

    def unlinked(self, node: str) -> None:
        self._counts.forget(node)
