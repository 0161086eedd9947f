"""One node of a cluster: it wires the parts that need the registry, joins, and leaves."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import msgpack
import trio

from einkorn._core.errors import OutcomeUnknown, ShardMoved, StoreError
from einkorn.store import CancelMail, Deposed, GrainAddress, Peer, Profile, Roster
from einkorn.supervision import Message, Ref, passes_through
from einkorn.tombstones import Sighting

from ..activation._activation import Activation
from ..classes._class import GrainClass
from ..classes._ref import GrainRef
from ..classes._registry import Registry
from ..operations._managing import SYSTEM_MESSAGES
from ..transport import (
    TRANSACTION_REQUESTS,
    Ask,
    CallFrame,
    Connection,
    Elsewhere,
    Greeting,
    Notice,
    ProtocolError,
    Request,
    Tell,
)
from ..transport.client import Call
from ..transport.server import Admin, Host, Server
from ..transport.tcp import Endpoint
from ._actors import RemoteActors
from ._balancer import ShardBalancer
from ._member import Member
from ._notices import EventCounts
from ._placement import ClassPlacement, ClusterPlacements
from ._router import NO_ANSWER, home_shard, password

_TIME_FOR_PEERS = 1.0  # to answer, when this node can do without
_DEPOSALS_WHILE_JOINING = 2  # after these, another one fails the open
_TASKS_PER_POLL = 512


class ClusterNode:
    """A system's part in a cluster, from `join` to `leave`."""

    def __init__(
        self,
        registry: Registry,
        placements: ClusterPlacements,
        endpoint: Endpoint,
        admin: Admin,
        longest_turn: float,
    ) -> None:
        self.runtime = runtime = registry.runtime
        self.id: str = runtime.id
        self.membership = placements.membership
        self.watcher = placements.watcher
        self.router = placements.router
        self.notices = placements.notices
        self.roster_has_changed = placements.roster_has_changed
        self.placements = placements
        self._registry = registry
        self._endpoint = endpoint
        self._changed = trio.lowlevel.ParkingLot()  # the roster, the links or this node's shards
        self._counts = EventCounts(runtime.bus.report_gap)
        self._handing_over = False
        self.balancer = ShardBalancer(registry, placements, longest_turn, self._changed.unpark_all)
        self.commit_unhosted = self.balancer.commit_unhosted
        self.announce_mail = partial(self.notices.hint_at_mail, None)
        self.end_calls = partial(self.router.close, "the system has shut down")
        self.forget = self._counts.forget
        capabilities = tuple(sorted(runtime.capabilities))
        profile = Profile(self.id, endpoint.address, placements.network.secure, capabilities)
        self.member = Member(registry, placements, profile)
        passwords = (password(self.membership.cluster, way, self.id) for way in ("from", "to"))
        self.limits = runtime.codec.limits
        host = ClusterHost(registry, admin, self)
        self.server = Server(host, endpoint.listener, Greeting(self.limits, self.id, *passwords))

    # Coming and going.

    async def join(self) -> None:
        """Join the cluster, offer this node's classes, and take the shards that are free."""
        runtime = self.runtime
        runtime.find_remote_actor = RemoteActors(self.placements, self._registry.is_in_sight).find
        runtime.bus.spread = self.notices.publish
        runtime.crash_recorder.report = self.notices.report_crash
        self.router.start(self)
        self.placements.transactions.cycles.start(self.server.find_call)
        runtime.start_task(self.server.run)
        self._pulse()
        await self.member.join()
        runtime.start_task(partial(self.watcher.run, self._follow))
        await self.watcher.look()
        await self._meet_the_others()
        stay = partial(self.member.stay, self.balancer.drop_everything)
        for task in (stay, self.balancer.run, self._poll_for_mail):
            runtime.start_task(task)
        for _ in range(_DEPOSALS_WHILE_JOINING):
            if await self._take_a_share_unless_deposed():
                return
        await self._take_a_share()

    async def _take_a_share_unless_deposed(self) -> bool:
        """Return True with a share, or False once the node was deposed and could join again."""
        balancer, before = self.balancer, self.balancer.terms_ended
        try:
            await self._take_a_share()
            if balancer.terms_ended == before:
                return True
        except StoreError as error:
            if not isinstance(error, Deposed) and balancer.terms_ended == before:
                raise
        with trio.move_on_after(self.membership.dead_after):
            await self._until(lambda: self.member.has_joined and balancer.terms_ended != before)
        return False

    async def _take_a_share(self) -> None:
        for grain_class in list(self._registry.classes.values()):
            await self.balancer.offer(grain_class)
        await self.balancer.offer_all(self.roster)
        await self.watcher.look()
        await self.balancer.balance(at_once=True)
        self.roster_has_changed()

    async def _meet_the_others(self) -> None:
        """Raise if a living node refuses this one, as no call could reach the shards it took."""
        beats = {node: peer.beat for node, peer in self.roster.nodes.items()}
        with trio.move_on_after(_TIME_FOR_PEERS):
            await self._until(lambda: all(map(self._has_tried, self.others())))
        while refused := [node for node in self.others() if self.router.link_to(node).refusal]:
            for node in refused:
                peer = self.roster.nodes[node]
                if beats.setdefault(node, peer.beat) != peer.beat:
                    why = self.router.link_to(node).refusal
                    raise StoreError(f"this node cannot join {peer.process}: {why}")
            await trio.sleep(self.watcher.tick)
            await self.watcher.look()

    def _has_tried(self, node: str) -> bool:
        return self.is_in_touch(node) or self.router.link_to(node).has_failed

    async def hand_over_everything(self) -> None:
        """Drain, at the start of a shutdown. The shards that are left go on serving meanwhile."""
        self._handing_over = True
        try:
            with suppress(StoreError):
                if self.member.has_joined and self.others():
                    await self.membership.drain(self.id)
                    self.notices.tell_all("look")
                    await self.watcher.look()
                    await self._until(self._has_handed_over)
        finally:
            self._handing_over = False

    def _has_handed_over(self) -> bool:
        return self.watcher.error is not None or not self.balancer.has_more_than_its_quota()

    async def leave(self) -> None:
        """Leave the cluster, at the end of a shutdown, when every turn is over."""
        self.notices.say_farewell()
        await self.member.leave()
        self.notices.tell_all("look")

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            with trio.move_on_after(self.watcher.tick):  # a look that fails wakes nobody
                await self._changed.park()

    # Keeping up.

    @property
    def roster(self) -> Roster:
        """The cluster as this node last saw it."""
        return self.watcher.roster

    @property
    def is_ready(self) -> bool:
        """Whether the node is in touch with the store, and is not draining."""
        in_touch = self.watcher.error is None and not self.membership.cut_off
        return in_touch and self.member.has_joined and not self.member.profile.draining

    def others(self) -> list[str]:
        return [node for node in self.roster.nodes if node != self.id]

    def is_in_touch(self, node: str) -> bool:
        """Tell whether notices pass between that node and this one, in both directions."""
        return node in self._counts and self.notices.reaches(node)

    async def catch_up(self) -> None:
        """Read the roster, balance the shards and look for mail, without waiting for a tick."""
        with suppress(StoreError):
            await self.watcher.look()
            await self.balancer.balance()
            await self.look_for_mail()

    async def _follow(self, roster: Roster) -> None:
        self.router.follow(roster)
        for node in self.others():
            self.router.link_to(node)
        self.balancer.wake()
        self._changed.unpark_all()
        await self.member.watch(roster)

    def _pulse(self) -> None:
        self.notices.pulse()
        self.runtime.timers.call_later(self.watcher.tick, self._pulse)

    # Mail that other nodes have stored.

    @trio.lowlevel.enable_ki_protection
    async def _poll_for_mail(self) -> None:
        while True:
            await trio.sleep(self.watcher.tick)
            with suppress(StoreError):
                await self.look_for_mail()

    async def look_for_mail(self) -> None:
        """Find in the store the new mail and the cancelled tasks whose notices were lost."""
        scheduler, began = self._registry.scheduler, self.runtime.now()
        for name in (names := await self._registry.backend.mail_types()):
            self._deliver_mail(name)
            scheduler.unhosted.notice(name)
        self._registry.note_classes_with_mail(names, began)
        if tasks := scheduler.tasks.next_to_check(_TASKS_PER_POLL):
            missing = await self.membership.missing(list(tasks.values()))
            for task, mail in tasks.items():
                if mail.sequence in missing and task in scheduler.tasks:
                    task.interrupt()

    def _deliver_mail(self, name: str) -> None:
        if (grain_class := self.balancer.offered(name)) is not None:
            self._registry.scheduler.poll_soon(grain_class)

    # Requests of the system and of other nodes.

    async def ask_others(
        self, name: str, text: str, value: object, timeout: float
    ) -> dict[str, Any]:
        """Send a request to every other node, and return each one's answer or error."""
        answers: dict[str, Any] = {}

        async def ask(node: str) -> None:
            frame = Request(name=name, text=text, value=self.runtime.codec.encode(value))
            call = Call(f"{name} {text}", frame, node, resendable=True)
            try:
                answers[node] = await self.placements.call(call, timeout)
            except Exception as error:
                answers[node] = error

        async with trio.open_nursery() as nursery:
            for node in self.others():
                nursery.start_soon(ask, node)
        return answers

    def class_named(self, name: str, defined_as: str) -> GrainClass:
        return self.balancer.offered(name) or self._registry.class_named(name, defined_as)

    async def offer(self, name: str, defined_as: str) -> None:
        """Say in the store that this node can host the class, if it can."""
        if self.member.has_joined and not self.runtime.closed:
            await self.balancer.offer(self.class_named(name, defined_as))

    async def introduce(self, name: str, defined_as: str) -> bool:
        """Have every node offer a class on its first use, and return whether all have answered."""
        await self.offer(name, defined_as)
        answers = (await self.ask_others("offer", name, defined_as, _TIME_FOR_PEERS)).values()
        self.balancer.note_all_offered(name)
        self.notices.tell_all("place", name)
        await self.watcher.look()
        await self.balancer.balance()
        return self.member.has_joined and not any(isinstance(a, NO_ANSWER) for a in answers)

    async def find_hosts(self, name: str) -> bool:
        """Introduce a class that is known only by its name, and tell whether any node offers it."""
        await self.introduce(name, "")
        return self.placements.is_offered(name)

    def admits_while_closing(self, peer: str | None, chain: bytes) -> bool:
        """Tell whether a call follows from accepted work, here or on another node that leaves."""
        caller = self.roster.nodes.get(peer or "")
        also_leaving = caller is not None and caller.profile.draining
        is_own = peer == self.id or passes_through(chain, self.id)
        return self._handing_over or also_leaving or is_own

    # Links to and from the other nodes.

    def address_of(self, peer: Peer) -> str:
        return self._endpoint.inner_address if peer.profile.id == self.id else peer.profile.address

    def met(self, node: str | None) -> None:
        """Note that a node, or with None a client, has dialled this one."""
        if node is not None:
            self.watcher.look_now()
            if (link := self.router.links.get(node)) is not None:
                link.hurry()
        self._changed.unpark_all()

    def hear(self, node: str, notice: Notice) -> None:
        """Act on another node's notice. One with an unknown name is ignored."""
        try:
            if node != self.id:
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
                    self._changed.unpark_all()
            case "look":
                self.watcher.look_now()
            case "place":
                self.balancer.note_all_offered(text)
            case "mail":
                self._deliver_mail(text)
            case "recall":
                key, stream, uid = msgpack.unpackb(value)
                grain_class = self.balancer.offered(text)
                if grain_class is not None and (grain := grain_class.find(key)) is not None:
                    grain.cancel_mail(CancelMail(GrainAddress(text, key), stream, uid))
            case "crash":
                pattern, time, sequence = msgpack.unpackb(value, unicode_errors="surrogatepass")
                sighting = Sighting(tuple(map(str, pattern)), float(time), int(sequence))  # type: ignore[arg-type]
                self.runtime.crash_recorder.index.add(sighting)


class ClusterHost(Host):
    """Sends back the calls that are another node's, and answers the requests between nodes."""

    def __init__(self, registry: Registry, admin: Admin, node: ClusterNode) -> None:
        super().__init__(registry, admin)
        self._placements = node.placements
        self._shards = node.membership.shards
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
        placement = grain.grain_class.placement
        assert isinstance(placement, ClassPlacement)
        if (shard := placement.shard_with(grain)) is None or shard.epoch != frame.shard_epoch:
            return False
        # Under an alias, the frame's epoch may be that of another shard.
        key = frame.key if frame.bound_to is None else frame.bound_to
        return home_shard(key, self._shards) == shard.number and frame.id not in self.resends

    def redirect(self, frame: CallFrame, error: BaseException) -> Elsewhere | None:
        if isinstance(error, ShardMoved):
            return Elsewhere(frame.number, False, error.id)
        is_lost = isinstance(error, StoreError | OutcomeUnknown)
        if is_lost and self._placements.membership.cut_off and _can_be_repeated(frame):
            return Elsewhere(frame.number, True, None)
        return super().redirect(frame, error)

    async def join(self, frame: Ask, peer: str | None) -> object:
        if peer is None:
            return await super().join(frame, peer)
        return await self._placements.transactions.join(self, frame, peer)

    async def serve(self, request: Request) -> object:
        if request.name in TRANSACTION_REQUESTS:
            return await self._placements.transactions.serve(request)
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
