"""Settles a simulation: waits until all is as if the faults had only been slow."""

from contextlib import suppress
from functools import partial

import trio

from einkorn._core.errors import (
    MailboxFull,
    NotDelivered,
    OutcomeUnknown,
    ProcessKilled,
    SchemaError,
    StoreError,
    SystemClosed,
    TurnTimeout,
)
from einkorn._core.time import current_calendar
from einkorn._system import Node
from einkorn._system._settling import until_settled
from einkorn.grains import Delivery, MailBody
from einkorn.grains.cluster import ClusterNode
from einkorn.grains.transport.client import Caller
from einkorn.grains.workflows import retries_of_resting
from einkorn.store import StoredMail
from einkorn.supervision import Fate, Message, TurnHooks

from ._world import World

_INJECTED = (
    ProcessKilled,
    StoreError,
    OutcomeUnknown,
    NotDelivered,
    MailboxFull,
    SystemClosed,
    TurnTimeout,
)
_POLL = 0.05
_PATIENCE = 30.0  # for mail that never comes due, as its class has no host or cannot activate


class Recovery(TurnHooks):
    def __init__(self, world: World) -> None:
        self._world = world
        self._faulty = False
        self._set_back: dict[str, bool] = {}  # by uid: whether a fault caused its latest failure
        world.on_node.append(self._watch)
        world.on_fault.append(partial(self._set_faulty, True))

    def _watch(self, node: Node) -> None:
        node.runtime.attach(self)
        self._set_faulty(self._faulty)

    def _set_faulty(self, faulty: bool) -> None:
        """Say whether faults are about. Without any, errors are the program's, and park mail."""
        self._faulty = faulty
        for process in self._world.running.values():
            if process.node is not None:
                process.node.registry.scheduler.parking.never_park(
                    _INJECTED if faulty else (ProcessKilled,)
                )

    def message_over(self, message: Message, fate: Fate, error: BaseException | None) -> None:
        if isinstance(message, Delivery) and error is not None and fate != "cut":
            self._set_back[message.mail.uid] = message.is_injected(error)

    async def wait(self, client: Caller) -> None:
        """Wait for the recovery, once the faults have ended."""
        if not self._faulty:
            await self._settle()
            return
        await self._until_in_touch(client)
        await self._settle()
        self._set_faulty(False)
        give_up = max([current_calendar(), *await self._delayed()]) + _PATIENCE
        while (delayed := await self._delayed()) and current_calendar() < give_up:
            await trio.sleep(max(_POLL, min(delayed) - current_calendar()))
            await self._settle()

    async def _settle(self) -> None:
        await self._world.serving()[0].visit(lambda system: until_settled(system._node))

    async def _until_in_touch(self, client: Caller) -> None:
        """Wait until each node has beaten again, as a silent one may yet be taken for dead."""
        terms = self._world.database.terms
        beats = {term: term.beat for term in terms.values() if term.profile is not None}
        while True:
            await self._world.until_all_are_up()
            if all(beats.get(t) != t.beat for t in terms.values()) and self._is_in_touch(client):
                return
            await trio.sleep(_POLL)

    def _is_in_touch(self, client: Caller) -> bool:
        if client.link.connection is None:
            return False
        nodes = [p.node for p in self._world.serving() if p.node is not None]
        clusters = [node.cluster for node in nodes if isinstance(node.cluster, ClusterNode)]
        if not clusters:
            return client.link.connection.node == nodes[0].runtime.id
        ids = {cluster.id for cluster in clusters}
        roster = self._world.database.roster(0)
        return roster.nodes.keys() == ids and all(
            cluster.member.has_joined
            and cluster.roster == roster
            and not cluster.balancer.has_more_than_its_quota()
            and all(map(cluster.is_in_touch, cluster.others()))
            for cluster in clusters
        )

    async def _delayed(self) -> list[float]:
        """List when each thing is due that would have run by now, but for a fault."""
        dues = []
        for mail in self._world.database.heads():
            if (retries := await self._retries_of_waiting(mail)) is not None:
                dues += retries
            elif self._is_delayed(mail):
                dues.append(mail.due)
        return dues

    async def _retries_of_waiting(self, mail: StoredMail) -> list[float] | None:
        """For a workflow that only waits, list when the steps that met a fault are retried."""
        node = self._world.serving()[0].node
        assert node is not None
        found = await retries_of_resting(self._world.database, node.runtime.codec, mail)
        if found is None:
            return None
        return [due for due, error in found if isinstance(error, _INJECTED)]

    def _is_delayed(self, mail: StoredMail) -> bool:
        if mail.failures:  # one that no node lived to report came with a fault
            return self._set_back.get(mail.uid, True) or mail.due <= current_calendar()
        with suppress(SchemaError):
            body = MailBody.unpack(mail.body)
            return body.schedule is None or body.schedule.due(body.tick) <= current_calendar()
        return False
