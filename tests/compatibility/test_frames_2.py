"""Today's code talks with peers of version 2, as tests/support/kept/frames_2.py recorded them."""

import hashlib
import math
from dataclasses import replace
from datetime import timedelta
from itertools import groupby

import msgpack
import postgres
import pytest
import trio
from kept import KEPT, command, frames_2, run_at
from kept import app_1 as app

import einkorn as ek
from einkorn.grains.transport._frames import FrameReader, pack

HELLO, ASK, TELL, REQUEST, WITHDRAW, RESULT, RAISED, NOTICE = 0, 1, 2, 3, 4, 5, 6, 10
SOON = timedelta(seconds=30)
CLOCK = 12
# The timeout, when it was sent, the id, the stream and its times.
VARYING = {ASK: (2, 4, 12, 19, 20), TELL: (2, 4, 10, 14, 16), REQUEST: (2, 4)}


@pytest.fixture
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("k")  # short, for a socket


def recorded(name):
    return frames_2.load(KEPT / "frames-2" / f"{name}.txt")


def fields_of(data):
    return msgpack.unpackb(data[4:])


def parse(data):
    reader = FrameReader()
    reader.feed(data)
    [frame] = reader.frames()
    return frame


async def receive(stream):
    """The next frame that is neither a notice nor a reading of the clock."""

    async def exactly(count):
        data = b""
        while len(data) < count:
            data += (more := await stream.receive_some(count - len(data)))
            assert more, "the other side hung up"
        return data

    while True:
        length = await exactly(4)
        data = length + await exactly(int.from_bytes(length))
        if fields_of(data)[0] not in (NOTICE, CLOCK):
            return data


def test_each_kind_of_frame_has_the_same_bytes():
    samples = [data for _, data in recorded("samples")]
    assert [pack(frame) for frame in frames_2.SAMPLES] == samples
    assert [(type(f), f) for f in map(parse, samples)] == [(type(f), f) for f in frames_2.SAMPLES]


def test_errors_keep_the_modules_by_which_peers_and_stored_replies_name_them():
    exported = [getattr(ek, name) for name in ek.__all__]
    errors = [cls for cls in exported if isinstance(cls, type) and issubclass(cls, Exception)]
    elsewhere = {cls: cls.__module__ for cls in errors if cls.__module__ != "einkorn._core.errors"}
    heap = "einkorn.supervision.heap._errors"
    assert elsewhere == {ek.Collected: heap, ek.Resurrection: heap}


def gist(answer, verbs):
    """An answer without what may differ: the wording of errors, and the figures in reports."""
    kind, number, value = fields_of(answer)
    if kind == RAISED:
        module, name, _, _, is_refusal, *_ = msgpack.unpackb(value)
        return number, kind, module, name, is_refusal
    if kind == RESULT and verbs.get(number) in ("status", "inspect", "admin"):
        report = msgpack.unpackb(value)
        return number, kind, sorted(report) if isinstance(report, dict) else report
    return number, kind, value


def sent_just_now(data):
    """The same frame, without its reading of the clock of the host that it was recorded with."""
    frame = parse(data)
    return pack(frame._replace(sent_at=math.inf)) if hasattr(frame, "sent_at") else data


async def play_the_caller(stream, conversation, old_host=b"", new_host=b""):
    verbs = {}
    for speaker, lines in groupby(conversation, lambda line: line[0]):
        frames = [data.replace(old_host, new_host) for _, data in lines]
        if speaker == "caller":
            verbs |= {f[1]: f[5] for f in map(fields_of, frames) if f[0] == REQUEST}
            await stream.send_all(b"".join(map(sent_just_now, frames)))
        else:
            answers = [gist(await receive(stream), verbs) for _ in frames]
            assert sorted(answers) == sorted(gist(data, verbs) for data in frames)


def connections(conversation):
    """Each as its two greetings, by speaker, and the rest."""
    found = []
    for speaker, data in conversation:
        if fields_of(data)[0] != HELLO:
            found[-1][1].append((speaker, data))
        elif found and len(found[-1][0]) == 1:
            found[-1][0][speaker] = data
        else:
            found.append(({speaker: data}, []))
    return found


async def play_callers_of_a_folder(store, name):
    for greetings, conversation in connections(recorded(name)):
        async with await trio.open_unix_socket(store / "host.sock") as stream:
            await stream.send_all(greetings["caller"])
            old, new = fields_of(greetings["host"]), fields_of(await receive(stream))
            assert new[:4] + new[5:-1] == old[:4] + old[5:-1]
            await play_the_caller(stream, conversation, old[4].encode(), new[4].encode())


async def totals(system, *names):
    await ek.testing.settle(system)
    return [await system.lookup(app.KeptTill, name).ring(0) for name in names]


def test_a_host_serves_an_old_client(store):
    async def main():
        async with frames_2.open_host(store) as system:
            await play_callers_of_a_folder(store, "client")
            assert await totals(system, "till", "told") == [7, 1]

    run_at(SOON, main)
    [reminder] = command(store, "reminders", "list")
    assert (reminder["name"], reminder["period"]) == ("hourly", 3600)


def test_a_host_serves_old_commands(store):
    async def main():
        async with frames_2.open_host(store) as system:
            await play_callers_of_a_folder(store, "commands")
            assert await totals(system, "till", "gone") == [5, 0]

    run_at(SOON, main)


def steady_part(data):
    fields = fields_of(data)
    if fields[0] == REQUEST and fields[5] == "cancel":
        fields[-1] = len(fields[-1])  # the handle has a random id
    return [value for at, value in enumerate(fields) if at not in VARYING.get(fields[0], ())]


def test_a_client_says_the_same_to_an_old_host_and_understands_it(store):
    [(greetings, conversation)] = connections(recorded("client"))

    async def play_the_host(listener):
        async with await listener.accept() as stream:
            for speaker, data in [*greetings.items(), *conversation]:
                if speaker == "host":
                    await stream.send_all(data)
                else:
                    assert steady_part(await receive(stream)) == steady_part(data)

    async def main():
        with trio.socket.socket(trio.socket.AF_UNIX) as socket:
            await socket.bind(str(store / "host.sock"))
            socket.listen()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(play_the_host, trio.SocketListener(socket))
                async with ek.connect(store) as client:
                    await frames_2.be_a_client(client)

    run_at(SOON, main)


async def test_a_peer_of_version_1_is_refused_by_name(store, caplog):
    hello = msgpack.packb([HELLO, "einkorn", 1, None, None, 2**24, 100, 10**6, 64])
    async with frames_2.open_host(store), await trio.open_unix_socket(store / "host.sock") as old:
        await old.send_all(len(hello).to_bytes(4) + hello)
        assert fields_of(await receive(old))[:3] == [HELLO, "einkorn", 2]  # so that it can say why
        assert await old.receive_some() == b""
    assert "the peer speaks version 1 of the protocol, and this side 2" in caplog.text


async def dial_as_a_node(url):
    with postgres.shared().connect(url) as database:
        query = "select cluster::text, name, address from einkorn_store, nodes"
        [(cluster, node, address)] = database.execute(query)

    def password(direction):
        return hashlib.blake2b(f"{cluster} {direction} {node}".encode(), digest_size=16).hexdigest()

    host, _, port = address.rpartition(":")
    stream = await trio.open_tcp_stream(host, int(port))
    hello = msgpack.packb([HELLO, "einkorn", 2, password("to"), "old", 2**24, 100, 10**6, 64, 0.0])
    await stream.send_all(len(hello).to_bytes(4) + hello)
    assert fields_of(await receive(stream))[:5] == [HELLO, "einkorn", 2, password("from"), node]
    return stream


def test_a_node_serves_an_old_node_and_heeds_its_notices():
    async def main(url):
        async with frames_2.open_host(url) as system:
            await totals(system, 0)  # by then it has its shards
            async with await dial_as_a_node(url) as stream:
                await play_the_caller(stream, recorded("node"))
            assert await totals(system, "till", "alias", "gone") == [5, 5, 0]
            await hear_notices(system)

    run_at(SOON, main, postgres.shared().url())


async def hear_notices(system):
    notices = {notice.name: notice for notice in (parse(data) for _, data in recorded("notices"))}
    assert {"event", "count", "crash", "mail", "recall"} <= set(notices)
    cluster = system._node.cluster  # only a member of the cluster would be dialled for them
    async with system.subscribe("sales", app.KeptLine) as events:
        for verb in ["event", *sorted(notices.keys() - {"event"})]:
            cluster.hear("old", notices[verb])
        assert await events.receive() == app.KeptLine("tea")

    with pytest.raises(ExceptionGroup):
        await system.lookup(app.KeptTill, "till").crash()
    [tombstone] = await system.tombstones.list()
    pattern, *_ = msgpack.unpackb(notices["crash"].value)
    same = replace(tombstone, code_version=pattern[3], input_digest=pattern[4], sequence=99)
    assert system.tombstones.classify(same).matches == 2
