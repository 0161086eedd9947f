"""Simulates TCP as its users see it: bytes come in order, late, or never, and then it breaks."""

import math
from collections import Counter, deque
from random import Random

import trio

from einkorn.grains.transport.tcp import Endpoint

from ._scheduler import Scheduler

Way = tuple[str, str]  # from one machine to another

_SYN_AGAIN, _GIVE_UP = 1.0, 10
_SPLIT = 0.1  # the share of writes that arrive in two parts


class Wires:
    def __init__(self, scheduler: Scheduler, random: Random) -> None:
        self.scheduler = scheduler
        self.listeners: dict[str, _Listener] = {}
        self.random = random
        self._usual = random.choice((0.0001, 0.001, 0.005))
        self._blocked: Counter[Way] = Counter()
        self._lag: dict[Way, float] = {}
        self._ends: dict[_End, None] = {}

    def latency(self, way: Way) -> float:
        return (self._usual + self._lag.get(way, 0.0)) * (0.5 + self.random.random())

    def is_blocked(self, way: Way) -> bool:
        return self._blocked[way] > 0

    def block(self, ways: list[Way]) -> None:
        self._blocked.update(ways)

    def unblock(self, ways: list[Way]) -> None:
        """Open the ways again, and send what was held up, as TCP would."""
        self._blocked.subtract(ways)
        for end in list(self._ends):
            if end.way_in in ways:
                self.scheduler.call_later(self.latency(end.way_in), end.take_in)

    def set_lag(self, ways: list[Way], seconds: float) -> None:
        self._lag |= dict.fromkeys(ways, seconds)

    def hurry(self) -> None:
        """Deliver all that is late now."""
        for end in self._ends:
            end.take_in(early=True)

    def cut(self, ways: list[Way]) -> None:
        """Break the connections, and lose what is on its way."""
        for end in list(self._ends):
            if end.way_in in ways:
                end.be_cut()

    def close_all_of(self, machine: str) -> None:
        self.listeners.pop(machine, None)
        for end in list(self._ends):
            if end.way_in[1] == machine:
                end.close()

    async def connect(self, here: str, there: str) -> trio.abc.Stream:
        out, back = (here, there), (there, here)
        for _ in range(_GIVE_UP):
            await trio.sleep(self.latency(out) + self.latency(back))
            if not (self.is_blocked(out) or self.is_blocked(back)):
                break
            await trio.sleep(_SYN_AGAIN)
        else:
            raise trio.BrokenResourceError(f"{there} did not answer")
        if (listener := self.listeners.get(there)) is None:
            raise ConnectionRefusedError(f"nothing listens at {there}")
        local, remote = _End(self, back), _End(self, out)
        local.other, remote.other = remote, local
        listener.let_in(remote)
        return local


class Interface:
    """Serves as one machine's `Network`."""

    secure = False

    def __init__(self, wires: Wires, machine: str) -> None:
        self._wires, self._machine = wires, machine

    async def listen(self) -> Endpoint:
        return Endpoint(self.open_listener(), self._machine, self._machine)

    def open_listener(self) -> trio.abc.Listener[trio.abc.Stream]:
        listener = self._wires.listeners[self._machine] = _Listener(self._wires, self._machine)
        return listener

    async def dial(self, address: str) -> trio.abc.Stream:
        return await self._wires.connect(self._machine, address)


class _Listener(trio.abc.Listener[trio.abc.Stream]):
    def __init__(self, wires: Wires, machine: str) -> None:
        self._wires, self._machine = wires, machine
        self._waiting: deque[_End] = deque()
        self._arrival = trio.lowlevel.ParkingLot()

    def let_in(self, end: "_End") -> None:
        self._waiting.append(end)
        self._arrival.unpark_all()

    async def accept(self) -> trio.abc.Stream:
        while not self._waiting:
            await self._arrival.park()
        return self._waiting.popleft()

    async def aclose(self) -> None:
        if self._wires.listeners.get(self._machine) is self:
            del self._wires.listeners[self._machine]
        for end in self._waiting:
            end.close()


class _End(trio.abc.Stream):
    other: "_End"

    def __init__(self, wires: Wires, way_in: Way) -> None:
        self.way_in = way_in
        self._wires = wires
        self._coming: deque[tuple[float, bytes]] = deque()  # empty bytes are the end
        self._unread = b""
        self._over = self._broken = self._closed = False
        self._arrival = trio.lowlevel.ParkingLot()
        wires._ends[self] = None

    def _expect(self, data: bytes) -> None:
        if not (self._closed or self._broken):
            scheduler, delay = self._wires.scheduler, self._wires.latency(self.way_in)
            self._coming.append((scheduler.current_time() + delay, data))
            scheduler.call_later(delay, self.take_in)

    def take_in(self, early: bool = False) -> None:
        now = math.inf if early else self._wires.scheduler.current_time()
        while (
            self._coming and self._coming[0][0] <= now and not self._wires.is_blocked(self.way_in)
        ):
            data = self._coming.popleft()[1]
            self._unread += data
            self._over |= not data
            self._arrival.unpark_all()

    def be_cut(self) -> None:
        """Break this end, which finds out in its own time."""
        if not self._broken:
            self._coming.clear()
            self._expect(b"")
            self._broken = True

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            del self._wires._ends[self]
            self._arrival.unpark_all()
            self.other._expect(b"")

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        if self._closed:
            raise trio.ClosedResourceError
        if self._over:
            raise trio.BrokenResourceError("the connection was reset")
        random = self._wires.random
        cut = int(random.random() * len(data)) if random.random() < _SPLIT else 0
        for part in filter(None, (bytes(data[:cut]), bytes(data[cut:]))):
            self.other._expect(part)
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self._unread or self._over or self._closed:
            await trio.lowlevel.checkpoint()
        else:
            await self._arrival.park()
        if self._closed:
            raise trio.ClosedResourceError
        size = max_bytes or len(self._unread)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data
