"""Records conversations in version 2 of the protocol. A line has who spoke, and a frame in hex."""

import tempfile
from contextlib import contextmanager, suppress
from datetime import timedelta
from unittest.mock import patch

import postgres
import pytest
import trio

import einkorn as ek
from einkorn.grains.transport import _channel, _connection
from einkorn.grains.transport import _frames as frames

from . import app_1 as app
from . import command, run_at

FROM_CALLER = frames.CallFrame | frames.Withdraw

# No two fields of a frame have one value, so that a swap shows.
SAMPLES = [
    frames.Hello(
        magic="einkorn", version=2, password="password", node="node", max_bytes=6, max_depth=3,
        max_items=4, max_collisions=5, clock=6.5,
    ),
    frames.Ask(
        number=2, timeout=0.5, resent=True, type="type", key="key", shard_epoch=3, origin="origin",
        bound_to=7,
        defined_as="defined as", method="method", id="id", idempotency_key="idempotency key",
        trace="trace", propagated=b"propagated", one_way=False, sender="sender", chain=b"chain",
        stream=b"stream", told=4.5, transaction=b"transaction", sent_at=6.5, value=b"value",
    ),
    frames.Tell(
        number=2, timeout=0.5, resent=True, type="type", key=3, origin="origin",
        defined_as="defined as", method="method", id="id", idempotency_key="idempotency key",
        trace="trace", propagated=b"propagated", stream=b"stream", reminder="name", first=4.5,
        period=5.5, sent_at=6.5, value=b"value",
    ),
    frames.Request(
        number=2, timeout=0.5, resent=True, sent_at=6.5, name="verb", text="text", value=b"value",
    ),
    frames.Withdraw(number=2),
    frames.Result(number=2, value=b"value"),
    frames.Raised(number=2, value=b"value"),
    frames.Elsewhere(number=2, may_have_run=True, id=3),
    frames.Dropped(number=2),
    frames.Event(number=2, value=None),
    frames.Notice(name="verb", text="text", value=b"value"),
    frames.Shed(number=2, late=True),
    frames.Clock(reading=0.5),
    frames.Full(limit=2),
]  # fmt: skip


def write(folder):
    save(folder / "samples.txt", SAMPLES)
    for name, record in ("client", record_client), ("commands", record_commands):
        with tempfile.TemporaryDirectory() as store:
            save(folder / f"{name}.txt", run_at(timedelta(), record, store))
    calls, notices = run_at(timedelta(), record_nodes, postgres.shared().url())
    save(folder / "node.txt", calls)
    save(folder / "notices.txt", notices)


def save(path, heard):
    def speaker(frame):
        greets = isinstance(frame, frames.Hello) and frame.node is None
        return "caller" if greets or isinstance(frame, FROM_CALLER) else "host"

    path.write_text("".join(f"{speaker(frame)} {frames.pack(frame).hex()}\n" for frame in heard))


def load(path):
    lines = map(str.split, path.read_text().splitlines())
    return [(speaker, bytes.fromhex(data)) for speaker, data in lines]


def open_host(store):
    return ek.open_system(store, classes=[app.KeptTill])


@contextmanager
def overhearing():
    def pack(frame):
        heard.append(frame)
        return frames.pack(frame)

    heard = []
    with patch.object(_connection, "pack", pack), patch.object(_channel, "pack", pack):
        yield heard


async def record_client(store):
    async with open_host(store):
        with overhearing() as heard:
            async with ek.connect(store) as client:
                await be_a_client(client)
    return heard


async def be_a_client(client):
    till = client.lookup(app.KeptTill, "till")
    assert await till.ring(5) == 5
    for _ in range(2):
        assert await ek.options(till, idempotency_key="once").ring(amount=2) == 7
    app.assert_are_the_values(await till.echo(app.values()))
    assert await client.lookup(app.KeptTill, 7).echo(till) == till
    await hear_of_failures(till)

    await ek.tell(client.lookup(app.KeptTill, "told").ring, 1)
    await ek.cancel(await ek.tell_after(3600, till.ring, 10))
    await ek.tell_every(3600, ek.options(till, reminder="hourly").ring, 100)
    async with client.subscribe("sales") as events:
        await client.publish("sales", app.KeptLine("tea"))
        assert await events.receive() == app.KeptLine("tea")

    clerk = await till.hire()
    assert await clerk.greet("Ann") == "hello, Ann"
    status = await ek.status(till)
    assert (status.name, status.last_exit.error.type) == ("KeptTill/till", "ExceptionGroup")
    await ek.stop(clerk)
    with pytest.raises(ek.ActorGone):
        await clerk.greet("Ann")


async def hear_of_failures(till):
    with pytest.raises(app.KeptRefusal) as refused:
        await till.refund(8)
    assert (refused.value.args, refused.value.left) == ((8,), 7)
    with pytest.raises(ek.KeyReused):
        await ek.options(till, idempotency_key="once").ring(3)
    with pytest.raises(ExceptionGroup) as crashed:
        await till.crash()
    key_error, os_error = crashed.value.exceptions
    assert (repr(key_error), os_error.filename) == ("KeyError('key')", "a file")


async def record_commands(store):
    async with open_host(store):
        with overhearing() as heard:
            await trio.to_thread.run_sync(be_an_operator, store)
    return heard


def be_an_operator(store):
    command(store, "call", "KeptTill", "till", "ring", "amount=5")
    command(store, "call", "KeptTill", "gone", "ring", "1")
    command(store, "grains", "inspect", "KeptTill", "till")
    command(store, "grains", "stop", "KeptTill", "till")
    command(store, "grains", "delete", "KeptTill", "gone")
    command(store, "quarantine", "list")


async def record_nodes(url):
    """The calls of one node with the other's answers, and the other's notices."""
    sent, send = [], _connection.Connection.send

    def noting(connection, frame):
        sent.append((connection.node, frame))
        send(connection, frame)

    with patch.object(_connection.Connection, "send", noting):
        async with ek.open_system(url, classes=[app.KeptLedger]) as near, open_host(url) as far:
            await near.lookup(app.KeptTill, 0).ring(0)  # by then each knows who has what
            await far.lookup(app.KeptLedger, 0).ask(far.lookup(app.KeptTill, 0), 0)
            began = len(sent)
            await be_a_node(near)
            to_far = [(node == far._runtime.id, frame) for node, frame in sent[began:]]
            await make_news(far)
            notices = [
                f for node, f in sent if node == near._runtime.id and type(f) is frames.Notice
            ]
    calls = [f for outward, f in to_far if outward == isinstance(f, FROM_CALLER)]
    return [f for f in calls if type(f) is not frames.Notice], {f.name: f for f in notices}.values()


async def be_a_node(system):
    till = system.lookup(app.KeptTill, "till")
    await system.lookup(app.KeptLedger, 1).ask(till, 5)
    await system.bind("alias", till)
    await system.inspect(till)
    await system.quarantine.clear(till)
    await system.quarantine.list()
    await system.lookup(app.KeptTill, "gone").ring(1)
    await system.delete(system.lookup(app.KeptTill, "gone"))


async def make_news(system):
    await system.publish("sales", app.KeptLine("tea"))
    with suppress(ExceptionGroup):
        await system.lookup(app.KeptTill, "till").crash()
    await ek.cancel(await ek.tell_after(3600, system.lookup(app.KeptLedger, 1).fill))
    await trio.sleep(0.1)
