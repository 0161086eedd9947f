"""Clients that say nothing, read nothing or trickle, beside one that behaves, on a real host."""

import math
import re
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import pytest

import einkorn as ek
from einkorn._core.codec import Limits
from einkorn.grains.transport import Greeting
from einkorn.grains.transport._frames import Ask, FrameReader, Result, pack

HELLO = pack(Greeting(Limits()).hello())
MEBIBYTE = 2**20


@pytest.fixture
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("t") / "store"  # short, since it is dialled by hand


@pytest.fixture
def host(start):
    return start()


@pytest.fixture
def dial(host, store):
    with ExitStack() as sockets:

        def dial(first_words=b""):
            peer = sockets.enter_context(socket.socket(socket.AF_UNIX))
            peer.settimeout(60)
            peer.connect(str(store / "host.sock"))
            peer.sendall(first_words)
            return peer

        yield dial


@pytest.fixture
async def ledger(host, store):
    """Through the client that behaves."""

    @ek.grain
    class Ledger:
        async def add(self) -> int: ...

    async with ek.connect(store) as client:
        yield client.lookup(Ledger, "a")


def ask(number, method, **arguments):
    target = "Ledger", "a", None, 0, None, ""
    rest = None, None, b"", False, None, b"", b"", 0.0, b""
    value = msgpack.packb(arguments)
    return pack(Ask(number, 100.0, False, math.inf, *target, method, f"id {number}", *rest, value))


def memory_of(host):
    status = Path(f"/proc/{host.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+) kB", status)[1]) * 1024


async def test_silent_clients_cost_little_and_hold_up_nothing(host, dial, ledger):
    assert await ledger.add() == 1
    before, promise = memory_of(host), (16 * MEBIBYTE).to_bytes(4)
    for first_words in [b"", HELLO[:7], HELLO, HELLO + promise] * 50:
        assert dial(first_words).recv(1)  # the host's greeting
    assert await ledger.add() == 2
    assert memory_of(host) - before < 20 * MEBIBYTE
    host.finish()


async def test_a_client_that_sends_byte_by_byte_is_answered_and_so_are_others(dial, ledger):
    peer, reader, count = dial(HELLO), FrameReader(), 0
    for byte in ask(1, "add"):
        assert await ledger.add() == (count := count + 1)
        peer.sendall(bytes([byte]))
    frames = []
    while len(frames) < 2:
        reader.feed(peer.recv(1))
        frames += reader.frames()
    assert frames[1] == Result(1, msgpack.packb(count + 1))


@pytest.mark.parametrize("size", [1000, MEBIBYTE])
async def test_a_client_that_asks_and_never_reads_is_held_back(host, dial, ledger, size):
    assert await ledger.add() == 1
    before, peer, unsent, asked = memory_of(host), dial(HELLO), b"", 0
    peer.setblocking(False)
    asked_so_far = []
    for count in range(2, 40):
        with suppress(BlockingIOError):
            while True:
                asked += not unsent
                unsent = unsent or ask(asked, "blank", size=size)
                unsent = unsent[peer.send(unsent) :]
                assert asked < 100_000
        assert await ledger.add() == count  # of the same grain
        asked_so_far.append(asked)
    assert asked_so_far[-10] == asked, "the host reads on and on"
    assert memory_of(host) - before < (20 if size < MEBIBYTE else 160) * MEBIBYTE
    host.finish()
