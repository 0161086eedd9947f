"""Peers that do not belong to the cluster, or that write the wire format badly."""

import math
from contextlib import asynccontextmanager, suppress

import msgpack
import pytest
import trio
from nodes import key_on, node_id
from postgres import until

import einkorn as ek
from einkorn.grains.cluster import _node
from einkorn.grains.cluster._router import password
from einkorn.grains.operations._managing import OPEN_TO_CLIENTS, SYSTEM_MESSAGES
from einkorn.grains.transport import Ask, Notice, Tell
from einkorn.grains.transport._connection import Greeting
from einkorn.grains.transport._frames import FrameReader, Hello, Raised, Result, pack


@ek.grain
class Locker:
    n: int = 0

    async def add(self):
        self.n += 1
        return self.n

    async def on_activate(self):
        pass

    async def _empty(self):
        self.n = -100


@ek.grain
class Backroom:
    async def add(self):
        raise AssertionError("no node hosts this")


CLASSES = [Locker]


class Peer:
    def __init__(self, stream):
        self.stream = stream
        self._reader = FrameReader()

    async def answer(self):
        """The next frame that is no greeting or notice; None once the node has hung up."""
        with suppress(trio.BrokenResourceError):
            while True:
                for frame in self._reader.frames():
                    if not isinstance(frame, Hello | Notice):
                        return frame
                if not (data := await self.stream.receive_some()):
                    break
                self._reader.feed(data)
        return None

    async def call(self, frame):
        await self.stream.send_all(pack(frame))
        return await self.answer()


@asynccontextmanager
async def dial(system, **changes):
    cluster = system._node.cluster
    host, _, port = cluster.member.profile.address.partition(":")
    word = password(cluster.membership.cluster, "to", cluster.id)
    hello = Greeting(cluster.limits, None, word).hello()._replace(**changes)
    async with await trio.open_tcp_stream(host, int(port)) as stream:
        await stream.send_all(pack(hello))
        yield Peer(stream)


def blank(kind, **fields):
    usual = {"number": 1, "timeout": 30.0, "resent": False, "type": "Locker", "key": 1}
    usual |= {"shard_epoch": 0, "defined_as": "", "id": str(fields), "one_way": False, "chain": b""}
    usual |= {"stream": bytes(16), "told": 0.0, "propagated": b"", "value": msgpack.packb({})}
    usual |= {"sent_at": math.inf, "transaction": b""}
    return kind(*((usual | fields).get(name) for name in kind._fields))


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"password": None}, "another cluster"),
        ({"password": password("another", "to", "node")}, "another cluster"),
        ({"version": 1}, "version 1 of the protocol"),
        ({"magic": "spelt"}, "not einkorn"),
    ],
)
async def test_a_peer_of_another_cluster_or_version_is_refused(nodes, caplog, changes, why):
    system = await nodes.start()
    async with dial(system, **changes) as peer:
        with suppress(trio.BrokenResourceError):
            assert await peer.call(blank(Ask, method="add")) is None
    assert why in caplog.text
    assert await system.lookup(Locker, 1).add() == 1


async def test_what_a_node_says_in_its_greeting_lets_nobody_in(nodes):
    system = await nodes.start()
    async with dial(system, password=system._node.server._greeting.password) as peer:
        assert await peer.answer() is None


class Later(Greeting):
    def hello(self, *clock):
        return super().hello(*clock)._replace(version=3)


def foreign(limits, node, *passwords):
    return Greeting(limits, node, "another", "cluster")


@pytest.mark.parametrize(
    ("greeting", "why"), [(Later, "version 3 of the protocol"), (foreign, "another cluster")]
)
async def test_neither_node_nor_client_joins_such_a_node(
    url, nodes, sql, monkeypatch, greeting, why
):
    with monkeypatch.context() as patch:
        patch.setattr(_node, "Greeting", greeting)
        await nodes.start()
    before = sql("select shard, owner, tenure from shards order by shard")
    with pytest.raises(ek.StoreError, match=f"cannot join.*{why}"):
        await nodes.start()
    with pytest.raises(ek.NotDelivered, match=why):
        async with ek.connect(url):
            pass
    assert sql("select shard, owner, tenure from shards order by shard") == before
    assert sql("select count(*) from nodes") == [(1,)]


async def test_a_malformed_frame_costs_only_its_connection(two, caplog):
    system, other = two
    links = set(system._node.server.sessions)
    bad = [
        b"\xff\xff\xff\xff",
        b"\0\0\0\1\xc1",
        pack(blank(Ask, method=7)),
        pack(blank(Ask, method="add", timeout=float("inf"))),
        pack(Notice("look", "", b"")),  # only the side that answers may send one
    ]
    for data in bad:
        async with dial(system) as peer:
            await peer.stream.send_all(data)
            assert await peer.answer() is None
    assert caplog.text.count("a client was disconnected") == len(bad)
    assert links <= set(system._node.server.sessions)
    assert await other.lookup(Locker, key_on(system, Locker)).add() == 1


PATTERN = ["Locker/1", "Locker", "crash", "code", "input"]
BAD_NOTICES = [
    ("count", "many", b""),
    ("recall", "Locker", b"\xc1"),
    ("recall", "Locker", msgpack.packb([1])),
    ("recall", "Locker", msgpack.packb([[], b"", None])),
    ("crash", "", msgpack.packb(7)),
    ("crash", "", msgpack.packb([PATTERN, 1.0, float("inf")])),
]


async def test_a_malformed_notice_costs_only_its_connection(two):
    speaker, hearer = two
    link = hearer._node.cluster.router.link_to(node_id(speaker))
    locker = hearer.lookup(Locker, key_on(speaker, Locker))
    for count, notice in enumerate(BAD_NOTICES, 1):
        assert await locker.add() == count
        connection = link.connection
        speaker._node.cluster.notices.tell_all(*notice)
        with trio.move_on_after(10):
            await until(lambda old=connection: link.connection is not old)
        assert link.connection is not connection, notice
    speaker._node.cluster.notices.tell_all("of a later release")
    assert await locker.add() == len(BAD_NOTICES) + 1


async def test_a_client_can_call_only_public_methods_of_hosted_classes(url, nodes):
    system = await nodes.start()
    assert await system.lookup(Locker, 1).add() == 1
    async with dial(system) as peer:
        for method in (
            "_empty",
            "on_activate",
            "n",
            "__init__",
            *SYSTEM_MESSAGES.keys() - OPEN_TO_CLIENTS,
        ):
            for kind in Ask, Tell:
                answer = await peer.call(blank(kind, method=method))
                assert isinstance(answer, Raised)
                assert b"no public message" in answer.value
        for type in "Backroom", "Peer", "os.system":
            answer = await peer.call(blank(Ask, type=type, method="add"))
            assert answer is not None
            assert not isinstance(answer, Result)
        assert await peer.call(blank(Ask, method="add")) == Result(1, b"\x02")
    async with ek.connect(url) as client:
        with pytest.raises(ek.NotDelivered, match="nothing hosts Backroom"):
            await client.lookup(Backroom, 1).add()
    assert await system.tombstones.list() == []
