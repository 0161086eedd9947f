"""What nodes tell each other unasked: events, crashes, and hints to look in the store.

Every event goes to every node, and each node counts its own. So a subscription is in force as soon
as it is made, and a count that does not match shows a gap. Telling the others which topics are
wanted would save traffic, but each subscription would have to wait for all of them.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial

import msgpack

from einkorn._core.failures import text_of
from einkorn.store import CancelMail
from einkorn.supervision import Runtime
from einkorn.tombstones import Sighting

from ..transport import MAX_CALLS, Connection, Notice
from ..transport.server import MAX_UNREAD_EVENTS

Send = Callable[[], Awaitable[object]]


class Notices:
    """Sends this node's notices, over the connections that the others have dialled."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._connections: dict[Connection, None] = {}  # of clients too
        self._listeners: dict[str, Connection] = {}  # by node
        self._published = 0
        self._behind: set[Connection] = set()
        self._hints: dict[tuple[str | None, str], None] = {}

    def reaches(self, node: str) -> bool:
        return self._listeners.get(node) in self._connections

    def add(self, connection: Connection) -> None:
        """Start telling a caller. A node hears on the latest of its connections that is open."""
        self._connections[connection] = None
        if (peer := connection.node) is not None and peer != self._runtime.id:
            self._listeners[peer] = connection
        self._send_count(connection)

    def remove(self, connection: Connection) -> None:
        self._connections.pop(connection, None)

    def pulse(self) -> None:
        """Send everyone the count of events, which also shows that the connection works."""
        self._listeners = {}
        self._behind.intersection_update(self._connections)
        for connection in self._connections:
            self.add(connection)

    def publish(self, topic: str, data: bytes | None) -> None:
        """Send an event to the other nodes. None is counted and not sent, so they see a gap."""
        if data is None:
            self._published += 1
            for connection in self._listeners.values():
                self._behind.add(connection)
                self._send_count(connection)
            return
        event = Notice("event", topic, data)
        for connection in self._listeners.values():
            if connection in self._behind:
                self._send_count(connection)
            if not _send(connection, event):
                self._behind.add(connection)
        self._published += 1

    def _send_count(self, connection: Connection, name: str = "count") -> None:
        if _send(connection, Notice(name, str(self._published), b"")):
            self._behind.discard(connection)

    def say_farewell(self) -> None:
        for connection in self._listeners.values():
            self._send_count(connection, "farewell")

    def tell_all(self, name: str, text: str = "", value: bytes = b"") -> None:
        """Send a notice to the other nodes, and one about the roster to clients too."""
        for connection in self._connections if name == "look" else self._listeners.values():
            _send(connection, Notice(name, text, value))

    def report_crash(self, sighting: Sighting) -> None:
        row = [sighting.pattern, sighting.time, sighting.sequence]
        self.tell_all("crash", "", msgpack.packb(row, unicode_errors="surrogatepass"))

    def cancel_mail(self, owner: str, type: str, cancel: CancelMail) -> None:
        """Tell a grain's owner that mail has been cancelled, which it may be running."""
        if (connection := self._listeners.get(owner)) is not None:
            row = msgpack.packb([cancel.to.key, cancel.stream, cancel.uid])
            _send(connection, Notice("recall", type, row))

    def hint_at_mail(self, owner: str | None, type: str) -> None:
        """Tell an owner, or with None every node, that a class has new mail.

        The hints of one batch go as one. An owner that misses it finds the mail at its next tick.
        """
        if owner != self._runtime.id:
            if not self._hints:
                self._runtime.timers.call_later(0, self._send_hints)
            self._hints[owner, type] = None

    def _send_hints(self) -> None:
        hints, self._hints = self._hints, {}
        for owner, type in hints:
            if owner is None:
                self.tell_all("mail", type)
            elif (connection := self._listeners.get(owner)) is not None:
                _send(connection, Notice("mail", type, b""))


def _send(connection: Connection, notice: Notice) -> bool:
    if has_room := connection.unsent <= MAX_UNREAD_EVENTS:
        connection.send(notice)
    return has_room


class EventCounts:
    """Counts the events that each other node has published, and reports the gaps to the bus."""

    def __init__(self, on_gap: Callable[[], object]) -> None:
        self._on_gap = on_gap
        self._heard: dict[str, int] = {}
        self._said_farewell: set[str] = set()

    def __contains__(self, node: str) -> bool:
        return node in self._heard

    def add_one(self, node: str) -> None:
        self._heard[node] = self._heard.get(node, 0) + 1

    def compare(self, node: str, count: int, *, is_last: bool) -> bool:
        """Take the node's own count, and return whether it is another than the one kept here."""
        heard, self._heard[node] = self._heard.get(node), count
        if count != (heard or 0):
            self._on_gap()
        if is_last:
            self._said_farewell.add(node)
        return count != heard

    def forget(self, node: str) -> None:
        """Drop a node that has left. With no farewell, some of its events may never have come."""
        if self._heard.pop(node, None) is not None and node not in self._said_farewell:
            self._on_gap()
        self._said_farewell.discard(node)


class BackgroundRequests:
    """Sends the requests of each queue in order, so that no cancel overtakes its reminder."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._queues: dict[object, deque[Send]] = {}

    def add(self, queue: object, send: Send) -> None:
        if queue not in self._queues:
            self._queues[queue] = deque()
            self._runtime.start_work(partial(self._send_all, queue))
        if len(self._queues[queue]) < MAX_CALLS:
            self._queues[queue].append(send)
        else:
            self._note_failure(f"{MAX_CALLS:,} others are waiting")

    async def _send_all(self, queue: object) -> None:
        while sends := self._queues[queue]:
            try:
                await sends.popleft()()
            except Exception as error:
                self._note_failure(text_of(error))
        del self._queues[queue]

    def _note_failure(self, why: str) -> None:
        self._runtime.counters.failed_tells += 1
        self._runtime.log.warning("a request to another node was dropped: %s", why)
