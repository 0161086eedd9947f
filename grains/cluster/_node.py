"""One node of a cluster: its parts, and all that grains and connections ask of them."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, cast

import trio

from einkorn._core.codec import Limits
from einkorn._core.errors import StoreError
from einkorn.store import CancelMail, Deposed, Membership, NewMail, Peer, Profile, Roster
from einkorn.supervision import Cell, Ref, passes_through

from .._class import GrainClass
from .._keys import Key, subject_of
from .._placement import Shard, ShardMoved
from .._ref import GrainRef
from .._registry import Registry
from ..transport import (
    Admin,
    Call,
    Endpoint,
    Greeting,
    Link,
    Network,
    Request,
    Server,
    Session,
    ToGrain,
    perform_verb,
)
from ._actors import FarActorRef, FarActors
from ._envoy import Envoy
from ._followups import BackgroundRequests
from ._news import Notices
from ._router import NO_ANSWER, Router, password
from ._scout import RosterWatcher
from ._steward import ShardBalancer
from ._term import Term

_TIME_FOR_PEERS = 1.0  # to answer, when this node can do without
_DEPOSALS_WHILE_JOINING = 2  # after these, another one fails the open
_TASKS_PER_POLL = 512


class ClusterNode:
    def __init__(
        self,
        registry: Registry,
        membership: Membership,
        network: Network,
        endpoint: Endpoint,
        admin: Admin,
        longest_turn: float,
    ) -> None:
        self.registry = registry
        self.runtime = runtime = registry.runtime
        self.id: str = runtime.id
        self.membership = membership
        self.changed = trio.lowlevel.ParkingLot()  # the roster, the links or this node's shards
        self.scout = RosterWatcher(membership)
        self.router = Router(self, self.scout, network, runtime.clock)
        self.balancer = ShardBalancer(self, longest_turn)
        passwords = (password(membership.cluster, way, runtime.id) for way in ("from", "to"))
        self.server = Server(
            registry, endpoint.listener, admin, Greeting(self.limits, runtime.id, *passwords)
        )
        self.news = Notices(self, self.server)
        capabilities = tuple(sorted(runtime.capabilities))
        self.term = Term(self, Profile(runtime.id, endpoint.address, network.secure, capabilities))
        self.actors = FarActors(self)
        self.followups = BackgroundRequests(runtime)
        self._endpoint = endpoint
        self._handing_over = False

    # Coming and going.

    async def join(self) -> None:
        """When this returns, the node has made its offers and taken what was free."""
        runtime = self.runtime
        self.registry.cluster = self
        runtime.far_actor = self.actors.find
        runtime.bus.spread = self.news.spread
        runtime.crash_recorder.report = self.news.report_crash
        self.server.on_session = self._met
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
        return self.news.is_in_touch(node) or self.router.link_to(node).has_failed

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

    def _met(self, session: Session) -> None:
        self.news.greet(session)
        if (node := session.connection.node) is not None:
            self.scout.nudge()
            if (link := self.router.links.get(node)) is not None:
                link.hurry()
        self.changed.unpark_all()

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

    # For grains.

    def shard_for(self, kind: GrainClass, key: Key) -> Shard | None:
        """The shard in which that grain may be activated, if it is open on this node."""
        shard = kind.shards.get(self.router.shard_of(kind.name, key))
        return shard if shard is not None and shard.open else None

    def may_own(self, kind: GrainClass, key: Key) -> bool:
        """A shard that is closed, or whose release is in doubt, may yet be opened again."""
        here = self.router.shard_of(kind.name, key) in kind.shards
        return here or self.router.owner_of(kind.name, key) == self.id

    def envoy(self, ref: Ref) -> Cell:
        return cast(Cell, Envoy(self, ref))

    def learn_name(self, kind: GrainClass, name: str, id: int) -> None:
        self.router.learn_name(kind.name, name, id)

    def moved(self, kind: GrainClass, key: Key) -> ShardMoved:
        """For a caller on another node: the grain is not here."""
        error = ShardMoved(f"{subject_of(kind.name, key)} is not on this node")
        if isinstance(id := self.router.unalias(kind.name, key), int):
            error.id = id
        return error

    def announce(self, post: Iterable[tuple[GrainClass, NewMail | CancelMail]]) -> None:
        self.news.announce(post)

    async def is_far(self, kind: GrainClass, key: Key) -> bool:
        """Whether another node may have the grain in memory."""
        if isinstance(key, str) and key not in kind.active and not self.runtime.closed:
            await kind.adopt()
            if (id := await self.registry.backend.resolve(kind.name, key)) is not None:
                self.learn_name(kind, key, id)
        if key in kind.active or self.router.shard_of(kind.name, key) in kind.shards:
            return False
        return self.has_owners(kind) and not self.runtime.closed

    def is_offered(self, name: str) -> bool:
        """Tell whether any node offers to host the class that is stored under that name."""
        placement = self.scout.roster.classes.get(name)
        return placement is not None and bool(placement.hosts)

    def has_owners(self, kind: GrainClass) -> bool:
        placement = self.scout.roster.classes.get(kind.name)
        return placement is not None and any(placement.owners)

    async def call(self, call: Call, timeout: float) -> Any:
        return call.read(self.runtime.codec, await call.perform(self.router, timeout))

    async def perform(self, ref: Ref, verb: str, subject: object, *arguments: object) -> Any:
        """Have a verb of `transport/_verbs.py` done where the ref leads."""
        if isinstance(ref, GrainRef):
            to: ToGrain | str = ToGrain(ref._kind.name, ref._key, ref._spec.defined_as)
        else:
            to = cast(FarActorRef, ref)._origin
        return await perform_verb(self.call, ref, to, verb, subject, *arguments)

    def perform_later(self, ref: Ref, verb: str, *arguments: object) -> None:
        self.followups.add(verb, partial(self.perform, ref, verb, ref, *arguments))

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

    def kind_named(self, name: str, defined_as: str) -> GrainClass:
        return self.balancer.offered(name) or self.registry.kind_named(name, defined_as)

    def welcomes(self, peer: str | None, chain: bytes) -> bool:
        """While it shuts down: what accepted work has led to, here or on a node that also is."""
        caller = self.scout.roster.nodes.get(peer or "")
        also_leaving = caller is not None and caller.profile.draining
        return self._handing_over or also_leaving or passes_through(chain, self.id)

    async def offer(self, name: str, defined_as: str) -> None:
        """Say so in the store, if this node can host the class."""
        if self.term.in_force and not self.runtime.closed:
            await self.balancer.offer(self.kind_named(name, defined_as))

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
            link.on_notice = partial(self.news.hear, node)

    def unlinked(self, node: str) -> None:
        self.news.forget(node)
