"""The streams have no buffer, so what a caller has not read is known to the byte."""

import math
from collections import defaultdict
from contextlib import AsyncExitStack

import memory_network
import msgpack
import pytest
import trio
from memory_network import MemoryNetwork
from trio.testing import lockstep_stream_pair, memory_stream_pair, wait_all_tasks_blocked

import einkorn as ek
from einkorn._core.codec import Limits
from einkorn._system._listen import serve_clients
from einkorn.grains.transport import Ask, Connection, Greeting, Request
from einkorn.grains.transport._frames import Dropped, Event, FrameReader, Hello, Result, pack

MIB = 2**20
HEADER = 5  # of a long `bytes` value
ENVELOPE = len(pack(Result(1, bytes(MIB)))) - MIB  # an event's is the same


class Hatches:
    def __init__(self):
        self.begun = 0
        self.opened = defaultdict(trio.Event)


@ek.grain
class Cook:
    hatches: Hatches = ek.consume()

    async def serve(self, hatch=0, size=0, load=b""):
        self.hatches.begun += 1
        await self.hatches.opened[hatch].wait()
        return bytes(size)


@pytest.fixture
def hatches():
    return Hatches()


@pytest.fixture
async def host(hatches):
    options = {"classes": [Cook], "provide": {Hatches: hatches}, "shutdown_timeout": 0}
    async with ek.open_system(":memory:", **options) as system:
        yield system
        for session in list(system._node.server.sessions):  # or it waits for them to read
            await session.connection.aclose()


def listen(host, stream_pair):
    serve_clients(host, network := MemoryNetwork(stream_pair=stream_pair))
    return network


def connect(host):
    return memory_network.connect(listen(host, memory_stream_pair))


class Peer:
    """It reads only when told to."""

    def __init__(self, stream):
        self.stream, self._reader = stream, FrameReader()
        self._reader.allow_values_of(16 * MIB)

    @classmethod
    async def of(cls, host):
        peer = cls(await listen(host, lockstep_stream_pair).dial())
        assert isinstance(await peer.read(), Hello)
        return peer

    async def greet(self):
        await self.send(Greeting(Limits()).hello())
        await self.send(Request(1, 30.0, False, math.inf, "subscribe", "news", b""))
        assert isinstance(await self.read(), Result)
        return self

    async def send(self, *frames):
        await self.stream.send_all(b"".join(map(pack, frames)))
        await wait_all_tasks_blocked()

    async def read(self):
        while (frame := next(self._reader.frames(), None)) is None:
            self._reader.feed(data := await self.stream.receive_some(2**30))
            assert data
        await wait_all_tasks_blocked()
        return frame


def ask(number, **arguments):
    target, value = ("Cook", number, None, 0, None, ""), msgpack.packb(arguments)
    rest = (None, None, b"", False, None, b"", b"", 0.0, b"")
    return Ask(number, 30.0, False, math.inf, *target, "serve", str(number), *rest, value)


async def calls_begun(host, hatches, loads):
    """At first, and once those have been answered."""
    async with connect(host) as client, trio.open_nursery() as nursery:
        for key, load in enumerate(loads):
            nursery.start_soon(client.lookup(Cook, key).serve, 0, 0, load)
            if load:
                await wait_all_tasks_blocked()  # so that they keep their order
        await wait_all_tasks_blocked()
        at_first = hatches.begun
        hatches.opened[0].set()
    return at_first, hatches.begun


async def test_calls_under_way(mock_clock, host, hatches, scaled):
    most = scaled("einkorn.grains.transport._frames.MAX_CALLS", 16_384, 8)
    assert await calls_begun(host, hatches, [b""] * (most + 1)) == (most, most + 1)


@pytest.mark.parametrize(("short_by", "begun"), [(1, 9), (0, 8)])
async def test_the_bytes_of_calls_under_way(mock_clock, host, hatches, scaled, short_by, begun):
    most = scaled("einkorn.grains.transport._frames.MAX_CALL_BYTES", 64 * MIB, MIB)
    size = most // 8 - len(msgpack.packb({"hatch": 0, "size": 0, "load": bytes(MIB)})) + MIB
    loads = [bytes(size - short_by), *[bytes(size)] * 7, b"1"]
    assert await calls_begun(host, hatches, loads) == (begun, 9)


async def test_subscriptions(mock_clock, host, scaled, monkeypatch):
    most = scaled("einkorn.grains.transport._frames.MAX_SUBSCRIPTIONS", 4096, 8)
    monkeypatch.setattr("einkorn.grains.transport.client._context.MAX_SUBSCRIPTIONS", most)
    async with connect(host) as client, AsyncExitStack() as stack:
        for topic in range(most):
            events = await stack.enter_async_context(client.subscribe(str(topic)))
        with pytest.raises(ek.TooLarge, match="subscriptions"):
            await stack.enter_async_context(client.subscribe("one more"))
        await host.publish(str(most - 1), "news")
        assert await events.receive() == "news"


@pytest.mark.parametrize(("unread", "begun"), [(MIB, 2), (MIB + 1, 1)])
async def test_unread_output_stops_the_hosts_reading(mock_clock, host, hatches, unread, begun):
    peer = await (await Peer.of(host)).greet()
    await host.publish("news", bytes(unread - ENVELOPE - HEADER))
    await peer.send(ask(2), ask(3))  # it looks after each frame
    assert hatches.begun == begun
    await peer.read()
    assert hatches.begun == 2


@pytest.mark.parametrize(("unread", "heard"), [(8 * MIB, b"\1"), (8 * MIB + 1, None)])
async def test_unread_output_drops_events(mock_clock, host, unread, heard):
    peer = await (await Peer.of(host)).greet()
    await host.publish("news", bytes(unread - ENVELOPE - HEADER))
    await host.publish("news", 1)
    await peer.read()
    assert await peer.read() == Event(1, heard)


@pytest.mark.parametrize(
    ("over_by", "answer", "kind"), [(0, 1025, Result), (1, 1024, Result), (1, 1025, Dropped)]
)
async def test_unread_output_drops_answers(
    mock_clock, host, hatches, scaled, over_by, answer, kind
):
    most = scaled("einkorn.grains.transport.server._server.MAX_UNREAD_ANSWERS", 64 * MIB, MIB)
    sizes = [most // 8 - ENVELOPE - HEADER + extra for extra in [over_by, *[0] * 7]]
    peer = await (await Peer.of(host)).greet()
    fillers = [ask(number, size=size) for number, size in enumerate(sizes, 2)]
    await peer.send(*fillers, ask(99, hatch=1, size=answer - 3))  # and a header of three
    for hatch in (0, 1):
        hatches.opened[hatch].set()
        await wait_all_tasks_blocked()
    assert [type(await peer.read()) for _ in range(9)] == [*[Result] * 8, kind]


@pytest.mark.parametrize("delay", [9.99, 10.01])
async def test_the_handshake(host, mock_clock, delay):
    peer = await Peer.of(host)
    mock_clock.jump(delay)
    await wait_all_tasks_blocked()
    if delay < 10:
        await peer.greet()
    else:
        assert await peer.stream.receive_some() == b""


async def test_connections(autojump_clock, host, scaled, monkeypatch, caplog):
    most = scaled("einkorn.grains.transport._connection.MAX_CONNECTIONS", 10_000, 3)
    monkeypatch.setattr("einkorn.grains.transport.server._server.MAX_CONNECTIONS", most)
    network = listen(host, memory_stream_pair)

    async def greet(node=None):
        return await Connection.greet(await network.dial(), Greeting(Limits(), node))

    clients = [await greet() for _ in range(most)]
    with pytest.raises(ek.NotDelivered, match=f"at its limit of {most:,} connections"):
        async with memory_network.connect(network):
            pass
    assert f"at its limit of {most:,} connections" in caplog.text
    await (await greet("a node")).aclose()
    await clients.pop().aclose()
    await wait_all_tasks_blocked()
    async with memory_network.connect(network) as client:
        await client.publish("news", 1)
