"""What nodes tell each other unasked: events, crashes, and hints to look in the store.

Every event goes to every node, and each node counts its own. So a subscription is in force as soon
as it is made, and a count that does not match shows a gap. Telling the others which topics are
wanted would save traffic, but each subscription would have to wait for all of them.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import msgpack

from einkorn.store import CancelMail, GrainAddress, NewMail
from einkorn.tombstones import Sighting

from ..transport import MAX_UNREAD_EVENTS, Notice, ProtocolError, Server, Session

if TYPE_CHECKING:
    from .._class import GrainClass
    from ._node import ClusterNode


class Notices:
    def __init__(self, node: "ClusterNode", server: Server) -> None:
        self._node = node
        self._runtime = node.runtime
        self._server = server
        self._listeners: dict[str, Session] = {}  # the other nodes, once they have dialled this one
        self._published = 0
        self._behind: set[Session] = set()
        self._heard: dict[str, int] = {}  # how many events each of the others has published
        self._gone_quietly: set[str] = set()
        self._hints: dict[tuple[str | None, str], None] = {}

    def is_in_touch(self, node: str) -> bool:
        return node in self._heard and self._listeners.get(node) in self._server.sessions

    # Telling.

    def greet(self, session: Session) -> None:
        """Of a node's connections the latest is used, and once that has ended the one before."""
        if (peer := session.connection.node) is not None and peer != self._runtime.id:
            self._listeners[peer] = session
        self._send_count(session)

    def pulse(self) -> None:
        """It also shows the other end that the connection still works."""
        sessions = self._server.sessions
        self._listeners = {}
        self._behind.intersection_update(sessions)
        for session in sessions:
            self.greet(session)

    def spread(self, topic: str, data: bytes | None) -> None:
        if data is None:
            self._skip_event()
            return
        event = Notice("event", topic, data)
        for session in self._listeners.values():
            if session in self._behind:
                self._send_count(session)
            if not _send(session, event):
                self._behind.add(session)
        self._published += 1

    def _skip_event(self) -> None:
        """It is counted but never sent, which the others take for a gap."""
        self._published += 1
        for session in self._listeners.values():
            self._behind.add(session)
            self._send_count(session)

    def _send_count(self, session: Session, verb: str = "count") -> None:
        if _send(session, Notice(verb, str(self._published), b"")):
            self._behind.discard(session)

    def say_farewell(self) -> None:
        for session in self._listeners.values():
            self._send_count(session, "farewell")

    def tell_all(self, verb: str, text: str = "", value: bytes = b"") -> None:
        for session in self._server.sessions if verb == "look" else self._listeners.values():
            _send(session, Notice(verb, text, value))

    def report_crash(self, sighting: Sighting) -> None:
        row = [sighting.pattern, sighting.time, sighting.sequence]
        self.tell_all("crash", "", msgpack.packb(row, unicode_errors="surrogatepass"))

    def announce(self, post: "Iterable[tuple[GrainClass, NewMail | CancelMail]]") -> None:
        """Mail has been stored. An owner that misses the hint finds it at its next tick."""
        router = self._node.router
        for kind, item in post:
            owner = router.owner_of(kind.name, item.to.key)
            if owner is None:
                router.seek_host(kind.name, kind.spec.defined_as)
            elif isinstance(item, NewMail):
                self.hint(owner, kind.name)
            elif (session := self._listeners.get(owner)) is not None:
                row = msgpack.packb([item.to.key, item.stream, item.uid])
                _send(session, Notice("recall", kind.name, row))

    def hint(self, owner: str | None, type: str) -> None:
        """To all, if the owner is None. The hints of one batch go as one."""
        if owner != self._runtime.id:
            if not self._hints:
                self._runtime.clock.call_later(0, self._send_hints)
            self._hints[owner, type] = None

    def _send_hints(self) -> None:
        hints, self._hints = self._hints, {}
        for owner, type in hints:
            if owner is None:
                self.tell_all("mail", type)
            elif (session := self._listeners.get(owner)) is not None:
                _send(session, Notice("mail", type, b""))

    # Hearing.

    def hear(self, node: str, notice: Notice) -> None:
        try:
            self._hear(node, *notice)
        except (ValueError, TypeError, OverflowError) as error:
            raise ProtocolError(f"a notice is malformed ({type(error).__name__})") from None

    def _hear(self, node: str, verb: str, text: str, value: bytes) -> None:
        match verb:
            case "event":
                self._heard[node] = self._heard.get(node, 0) + 1
                self._runtime.bus.deliver_here(text, value)
            case "count" | "farewell":
                self._compare_counts(node, int(text))
                if verb == "farewell":
                    self._gone_quietly.add(node)
            case "look":
                self._node.scout.nudge()
            case "place":
                self._node.balancer.go_ahead(text)
            case "mail":
                self._node.balancer.look_for_mail(text)
            case "recall":
                self._recall(text, *msgpack.unpackb(value))
            case "crash":
                pattern, time, sequence = msgpack.unpackb(value, unicode_errors="surrogatepass")
                sighting = Sighting(tuple(map(str, pattern)), float(time), int(sequence))  # type: ignore[arg-type]
                self._runtime.crash_recorder.index.add(sighting)

    def _compare_counts(self, node: str, count: int) -> None:
        if count != (heard := self._heard.get(node)):
            self._heard[node] = count
            if count != (heard or 0):
                self._runtime.bus.report_gap()
            self._node.changed.unpark_all()

    def _recall(self, type: str, key: int | str, stream: bytes, uid: str | None) -> None:
        kind = self._node.balancer.offered(type)
        if kind is not None and (grain := kind.active.get(key)) is not None:
            grain.recall(CancelMail(GrainAddress(type, key), stream, uid))

    def forget(self, node: str) -> None:
        """A node that left with no farewell may have published events that never came."""
        if self._heard.pop(node, None) is not None and node not in self._gone_quietly:
            self._runtime.bus.report_gap()
        self._gone_quietly.discard(node)


def _send(session: Session, notice: Notice) -> bool:
    if has_room := session.connection.unsent <= MAX_UNREAD_EVENTS:
        session.connection.send(notice)
    return has_room
