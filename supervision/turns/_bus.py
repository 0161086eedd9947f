"""The bus, which hands live events to the listeners of their topic, at most once."""

from collections.abc import Callable, Iterable
from typing import Protocol


class Listener(Protocol):
    """Hears the events of a topic. Users hold a `Subscription`, so the names are private."""

    def _hear(self, data: bytes) -> None: ...

    def _miss(self) -> None: ...

    def close(self) -> None: ...


class Bus:
    def __init__(self) -> None:
        self.spread: Callable[[str, bytes | None], object] | None = None  # to the other nodes
        self._topics: dict[str, dict[Listener, None]] = {}

    def add(self, topic: str, listener: Listener) -> None:
        self._topics.setdefault(topic, {})[listener] = None

    def remove(self, topic: str, listener: Listener) -> None:
        listeners = self._topics.get(topic, {})
        listeners.pop(listener, None)
        if not listeners:
            self._topics.pop(topic, None)

    def deliver(self, topic: str, data: bytes) -> None:
        if self.spread is not None:
            self.spread(topic, data)
        self.deliver_here(topic, data)

    def deliver_here(self, topic: str, data: bytes) -> None:
        for listener in list(self._topics.get(topic, ())):
            listener._hear(data)

    def lose(self, topic: str) -> None:
        """Tell the listeners that an event of this node's will never go out."""
        if self.spread is not None:
            self.spread(topic, None)
        for listener in list(self._topics.get(topic, ())):
            listener._miss()

    def report_gap(self) -> None:
        """Events of another node may have been lost, of whatever topics."""
        for listeners in list(self._topics.values()):
            for listener in list(listeners):
                listener._miss()

    def close(self) -> None:
        for listeners in list(self._topics.values()):
            for listener in list(listeners):
                listener.close()


class Publication:
    __slots__ = ("bus", "topic", "data")

    def __init__(self, bus: Bus, topic: str, data: bytes) -> None:
        self.bus, self.topic, self.data = bus, topic, data

    def __call__(self) -> None:
        self.bus.deliver(self.topic, self.data)


def lose_events(sends: Iterable[object]) -> None:
    """Report as lost the events of a turn that may or may not have been committed."""
    places = ((send.bus, send.topic) for send in sends if isinstance(send, Publication))
    for bus, topic in dict.fromkeys(places):
        bus.lose(topic)
