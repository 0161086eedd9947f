"""Peers that write the wire format by hand, some of them badly."""

import math
from contextlib import suppress

import msgpack
import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

import einkorn as ek
from einkorn.grains.transport import _connection
from einkorn.grains.transport._connection import DirectSocket
from einkorn.grains.transport._frames import FrameReader, ProtocolError, Result, pack

HELLO = [0, "einkorn", 2, None, None, 2**24, 100, 10**6, 64, 0.0]
RESULT, RAISED, DROPPED, EVENT = 5, 6, 8, 9


@ek.grain
class Vault:
    opened: int = 0

    async def peek(self, size=0):
        return "x" * size if size else self.opened

    async def on_activate(self):
        pass

    async def _open(self):
        self.opened += 1


def framed(fields):
    body = fields if isinstance(fields, bytes) else msgpack.packb(fields)
    return len(body).to_bytes(4) + body


def ask(number, method, timeout=30.0, **arguments):
    value = msgpack.packb(arguments)
    target = ["Vault", 1, None, 0, None, ""]
    rest = [f"i{number}", None, None, b"", False, None, b"", b"", 0.0, b"", value]
    return framed([1, number, timeout, False, math.inf, *target, method, *rest])


async def dial(store, hello=HELLO):
    stream = await trio.open_unix_socket(store / "host.sock")
    await stream.send_all(framed(hello))
    assert (await next_frame(stream))[:3] == HELLO[:3]
    return stream


async def next_frame(stream):
    async def exactly(count):
        data = bytearray()
        while len(data) < count:
            data += (more := await stream.receive_some(count - len(data)))
            assert more
        return data

    return msgpack.unpackb(await exactly(int.from_bytes(await exactly(4))))


async def until_hung_up(stream):
    with suppress(trio.BrokenResourceError):
        async for _ in stream:
            pass


@ek.grain
class Till:
    rung: int = 0

    async def ring(self):
        self.rung += 1
        return self.rung


@pytest.mark.parametrize("resent", [(False, True), (True, False)])
async def test_a_call_has_one_effect_whichever_of_its_attempts_comes_first(host, store, resent):
    till = host.lookup(Till, 1)
    await till.ring()  # it is active and idle, so a new call would need no look in the store
    for flag in resent:
        target = ["Till", 1, None, 0, None, ""]
        rest = ["one id", None, None, b"", False, None, b"", b"", 0.0, b"", b"\x80"]
        async with await dial(store) as stream:
            await stream.send_all(framed([1, 1, 30.0, flag, math.inf, *target, "ring", *rest]))
            assert await next_frame(stream) == [RESULT, 1, msgpack.packb(2)]
    assert await till.ring() == 3


@pytest.mark.parametrize("key", [None, "k"])
async def test_a_late_first_attempt_does_not_bring_back_a_replaced_reminder(host, store, key):
    async def remind(id, key, first, resent):
        target, rest = (
            ["Till", 1, None, ""],
            [id, key, None, b"", bytes(16), "due", first, None, b"\x80"],
        )
        async with await dial(store) as stream:
            await stream.send_all(framed([2, 1, 30.0, resent, math.inf, *target, "ring", *rest]))
            assert await next_frame(stream) == [RESULT, 1, msgpack.packb(id)]

    till, never = host.lookup(Till, 1), 2.0**35
    await remind("old", key, never, resent=True)
    await remind("new", None, never, resent=False)
    await remind("old", key, 1.0, resent=False)  # as if its time had come meanwhile
    await ek.testing.settle(host)
    assert await till.ring() == 1


@pytest.mark.parametrize("direct", [True, False])
async def test_answers_come_whole_with_or_without_the_direct_socket(direct, store, monkeypatch):
    if not direct:
        monkeypatch.setattr(_connection, "DirectSocket", lambda stream: None)
    write_now, left_over = DirectSocket.write_now, []

    def noting(self, data):
        rest = write_now(self, data)
        left_over.append(bool(rest))
        return rest

    monkeypatch.setattr(DirectSocket, "write_now", noting)

    async def peek(sizes):
        for size in sizes:
            assert await client.lookup(Vault, 1).peek(size) == "x" * size

    async with ek.open_system(store), ek.connect(store) as client:
        await peek([1, 3_000_000, 2, 500_000])  # more than one write can take
        async with trio.open_nursery() as nursery:
            for size in (1, 2, 1_000_000, 3):
                nursery.start_soon(peek, [size] * 3)
    assert set(left_over) == ({False, True} if direct else set())


BAD = {
    "oversized": b"\xff\xff\xff\xff",
    "empty": framed(b""),
    "not msgpack": framed(b"\xc1"),
    "not an array": framed(b"\x05"),
    "nested": framed([4, [[[]]]]),
    "unknown kind": framed([99]),
    "wrong fields": framed([1, "one"]),
    "a host's frame": framed([RESULT, 1, b""]),
    "no deadline": ask(1, "peek", float("nan")),
    "a huge envelope": ask(1, "m" * 40_000),
    "one number twice": ask(1, "peek") * 2,
}


@pytest.mark.parametrize("data", BAD.values(), ids=BAD)
async def test_a_bad_frame_costs_only_its_connection(client, store, data, caplog):
    async with await dial(store) as stream:
        await stream.send_all(data)
        await until_hung_up(stream)
    assert await client.lookup(Vault, 1).peek() == 0
    assert "a client was disconnected" in caplog.text


@pytest.mark.parametrize("method", ["_open", "on_activate", "opened", "__init__", "missing"])
async def test_only_public_messages_can_be_called(host, store, method):
    async with await dial(store) as stream:
        await stream.send_all(ask(1, method))
        kind, _, error = await next_frame(stream)
        assert kind == RAISED
        assert b"no public message" in error
        await stream.send_all(ask(2, "peek"))
        assert await next_frame(stream) == [RESULT, 2, b"\x00"]


async def test_arguments_that_do_not_fit_crash_nothing(host, store):
    async with await dial(store) as stream:
        await stream.send_all(ask(1, "peek", colour="red"))
        assert b"SchemaError" in (await next_frame(stream))[2]
    assert await host.tombstones.list() == []


@pytest.mark.parametrize(
    ("hello", "why"),
    [([0, "einkorn", 3, "more"], "version 3"), ([*HELLO[:3], "c", *HELLO[4:]], "another cluster")],
)
async def test_a_client_of_another_version_or_cluster_is_refused(host, store, hello, why, caplog):
    async with await dial(store, hello) as stream:
        await until_hung_up(stream)
    assert why in caplog.text


async def test_a_host_of_another_version_is_named_at_once(store, nursery):
    async def greet(stream):
        await stream.send_all(framed([0, "einkorn", 3]))
        await until_hung_up(stream)

    store.mkdir()
    listener = trio.socket.socket(trio.socket.AF_UNIX)
    await listener.bind(str(store / "host.sock"))
    listener.listen()
    await nursery.start(trio.serve_listeners, greet, [trio.SocketListener(listener)])
    with pytest.raises(ek.EinkornError, match="version 3 of the protocol"):
        async with ek.connect(store, call_timeout=3600):
            pass


async def test_a_client_that_never_greets_is_let_go(mock_clock, host, store):
    async with await trio.open_unix_socket(store / "host.sock") as stream:
        await next_frame(stream)
        mock_clock.jump(11)
        await until_hung_up(stream)


async def test_a_client_with_too_many_calls_is_let_go(host, store, monkeypatch, caplog):
    monkeypatch.setattr("einkorn.grains.transport._frames.MAX_CALLS", 4)
    async with await dial(store) as stream:
        await stream.send_all(b"".join(ask(number, "peek") for number in range(5)))
        await until_hung_up(stream)
    assert "too many calls" in caplog.text


async def test_answers_do_not_pile_up_for_a_client_that_does_not_read(client, store):
    async with await dial(store) as stream:
        await stream.send_all(b"".join(ask(n, "peek", size=2**22) for n in range(30)))
        await trio.testing.wait_all_tasks_blocked()
        assert await client.lookup(Vault, 1).peek() == 0
        kinds = [(await next_frame(stream))[0] for _ in range(30)]
    assert set(kinds) == {RESULT, DROPPED}
    assert kinds.count(RESULT) <= 18


async def test_nor_do_events(host, store):
    async with await dial(store) as stream:
        await stream.send_all(framed([3, 1, 30.0, False, math.inf, "subscribe", "big", b""]))
        await next_frame(stream)
        for _ in range(30):
            await host.publish("big", bytes(2**20))
        heard = 0
        while await next_frame(stream) != [EVENT, 1, None]:
            heard += 1
    assert heard <= 10


async def test_nor_does_such_a_client_hold_up_a_shutdown(store):
    async with ek.open_system(store) as system:
        stream = await dial(store)
        await stream.send_all(ask(1, "peek", size=2**22))
        while not system.statistics().turns:
            await trio.lowlevel.checkpoint()
    await stream.aclose()


@given(st.lists(st.binary(max_size=300), max_size=9), st.integers(1, 50))
def test_frames_survive_being_cut_anywhere(values, step):
    frames = [Result(number, value) for number, value in enumerate(values)]
    data, reader, read = b"".join(map(pack, frames)), FrameReader(), []
    for start in range(0, len(data), step):
        reader.feed(data[start : start + step])
        read += reader.frames()
    assert read == frames


@given(st.binary(max_size=40), st.integers(0, 60))
def test_a_damaged_frame_is_read_or_refused(junk, where):
    body, reader = ask(1, "peek")[4:], FrameReader()
    reader.feed(framed(body[:where] + junk + body[where + len(junk) :]))
    with suppress(ProtocolError):
        list(reader.frames())
