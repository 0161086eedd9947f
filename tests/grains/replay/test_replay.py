"""A crashed turn runs again on what it knew, cut off from everything else."""

import base64
import gc
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
import trio

import einkorn as ek


class Bug(Exception):
    pass


class SoldOut(ek.Refusal):
    pass


@dataclass
class Quote:
    price: int


@ek.grain
class Market:
    asked: int = 0

    async def quote(self, wait: float) -> Quote:
        self.asked += 1
        await trio.sleep(wait)
        return Quote(self.asked)

    async def buy(self) -> None:
        raise SoldOut("pears", 3)


class Client:
    pass


def desk(script, hook="act", **policy):
    """A grain whose turn is `script`. A class from another script is its mended code."""

    class Desk:
        total: int = 0
        notes: list[str] = ek.field([])
        book: ek.Table[int, str] = ek.Table()
        client: Client = ek.consume()

        async def fill(self, rows: int, width: int = 1) -> None:
            self.total += 5
            self.book.update({n: str(n) * width for n in range(rows)})

        async def act(self, *args: object) -> object:
            return await script(self, *args)

    if hook != "act":

        async def run_script(self, *args):
            await script(self)

        setattr(Desk, hook, ek.on_idle(1)(run_script) if hook == "idle" else run_script)
    return ek.grain(ek.tombstone(**policy)(Desk))


def crashing(script):
    async def then_crash(self, *args):
        raise Bug(await script(self, *args))

    return then_crash


async def record(system, cls, *args, fill=(3,)):
    """The crash of one call, and its recording."""
    ref = system.lookup(cls, "d")
    await ref.fill(*fill)
    with pytest.raises((Bug, ek.EinkornError)) as caught:
        await ek.options(ref, timeout=1000).act(*args)
    return caught.value, await recording(system)


async def recording(system):
    [tombstone] = await system.tombstones.list("Desk/d", limit=1)
    capsule = (await system._node.archive.read_full(tombstone.sequence)).recording
    assert tombstone.replayable == (capsule is not None)
    return capsule and base64.b64encode(capsule).decode()


async def replay(cls, recorded, **options):
    return await trio.to_thread.run_sync(partial(ek.testing.replay, cls, recorded, **options))


@pytest.fixture
async def system():
    async with ek.open_system(":memory:", provide={Client: Client()}) as system:
        yield system


async def replays_alike(system, script, *args, **options):
    """It crashes the same way again, and returns the same once the crash is taken out."""
    error, recorded = await record(system, desk(crashing(script)), *args, **options)
    with pytest.raises(Bug) as again:
        await replay(desk(crashing(script)), recorded)
    replayed = await replay(desk(script), recorded)
    assert again.value.args == error.args == (replayed.result,)
    return replayed


async def nothing(self, *args):
    pass


async def test_it_starts_from_the_state_and_arguments_before_the_turn(location):
    async def script(self, items):
        self.total += items.pop()
        self.notes.append("seen")
        self.book[0] += "!"
        return self.total, items, self.book[0]

    async with ek.open_system(location, provide={Client: Client()}) as system:
        replayed = await replays_alike(system, script, [1, 2])
    assert replayed.fields == {"total": 7, "notes": ["seen"], "book": {0: "0!", 1: "1", 2: "2"}}


async def test_a_send_that_failed_in_the_store_fails_again(system, monkeypatch):
    async def script(self):
        await ek.tell_every(60, self.act)

    async def unreadable(*_):
        raise ek.StoreError("the read failed")

    monkeypatch.setattr(system._node.backend, "stream_ends", unreadable)
    _, recorded = await record(system, desk(script))
    with pytest.raises(ek.StoreError, match="the read failed"):
        await replay(desk(script), recorded)


async def test_a_durable_message_is_recorded_as_it_was_sent(system):
    async def script(self, items):
        return items.pop(), ek.context().attempt

    await ek.tell(system.lookup(desk(crashing(script)), "d").act, [1, 2])
    await ek.testing.settle(system)
    assert (await replay(desk(script), await recording(system))).result == (2, 1)


async def test_it_has_the_recorded_clock_and_context(autojump_clock, system):
    async def script(self):
        before, context = ek.now(), ek.context()
        await trio.sleep(200)
        return before, ek.now(), context.id, context.name, context.message_id

    await replays_alike(system, script)


async def test_reconstruct_takes_none_of_the_turns_times(autojump_clock, system):
    async def script(self):
        before = ek.now()
        await trio.sleep(200)
        return before, ek.now()

    error, recorded = await record(system, desk(crashing(script)))
    mended = ek.grain(type("Desk", (desk(script),), {"reconstruct": lambda self: ek.now()}))
    assert ((await replay(mended, recorded)).result,) == error.args


async def test_it_gets_the_recorded_answers_and_errors(system):
    async def script(self):
        market = ek.lookup(Market, "m")
        try:
            await market.buy()
        except SoldOut as error:
            return error.args, await market.quote(0), await market.quote(0)

    await replays_alike(system, script)
    assert await system.lookup(Market, "m").quote(0) == Quote(3)


async def test_concurrent_answers_come_in_their_recorded_order(autojump_clock, system):
    async def script(self):
        order = []

        async def ask(wait):
            await ek.lookup(Market, wait).quote(wait)
            order.append(wait)

        async with trio.open_nursery() as nursery:
            for wait in (4, 1, 6, 3, 5, 2):
                nursery.start_soon(ask, wait)
        return order

    await replays_alike(system, script)


async def test_an_answer_that_never_came_does_not_come(autojump_clock, system):
    async def script(self):
        with trio.move_on_after(5):
            return await ek.lookup(Market, 1).quote(10)
        return "late", await ek.lookup(Market, 1).quote(10)

    await replays_alike(system, script)


async def test_a_turn_timeout_and_a_failed_commit_happen_again(autojump_clock, system):
    async def script(self, hang):
        self.notes.append(await trio.sleep(1000) if hang else object())

    cls = desk(script)
    for hang in (True, False):
        error, recorded = await record(system, cls, hang)
        with pytest.raises(type(error)):
            await replay(cls, recorded)


async def test_it_has_the_limits_of_the_node_that_recorded_it():
    async def deep(self):
        for _ in range(120):
            self.notes = [self.notes]

    async def long(self):
        self.notes = ["x" * 5000]

    limits = {"max_depth": 150, "max_bytes": 4096}
    async with ek.open_system(":memory:", provide={Client: Client()}, **limits) as system:
        await replays_alike(system, deep)
        _, recorded = await record(system, desk(long))
    with pytest.raises(ek.TooLarge, match="4,096"):
        await replay(desk(long), recorded)


@pytest.mark.parametrize("hook", ["on_activate", "on_deactivate", "idle"])
async def test_a_hook_is_replayed(autojump_clock, system, hook):
    async def script(self):
        self.total += 1
        return self.total

    ref = system.lookup(desk(crashing(script), hook), "d")
    with suppress(Bug):
        await ref.fill(0)
    await trio.sleep(1.5)
    await ek.stop(ref)
    recorded, before = await recording(system), 0 if hook == "on_activate" else 5
    with pytest.raises(Bug, match=str(before + 1)):
        await replay(desk(crashing(script), hook), recorded)
    assert (await replay(desk(script, hook), recorded)).fields["total"] == before + 1


async def test_of_a_large_table_only_the_entries_read_are_kept(system):
    async def script(self):
        return self.book[700][:3], -1 in self.book, len(self.book), next(iter(self.book))

    async def nosy(self):
        return self.book[701]

    await replays_alike(system, script, fill=(2000, 500))
    with pytest.raises(AssertionError, match="entries of book that were not recorded"):
        await replay(desk(nosy), await recording(system))


@pytest.mark.parametrize(
    ("size", "policy", "kept"),
    [(10**6, {}, True), (2**20, {}, False), (1, {"replay": False}, False)],
)
async def test_a_recording_is_optional_and_at_most_a_mebibyte(system, size, policy, kept):
    _, recorded = await record(system, desk(crashing(nothing), **policy), bytes(size))
    assert (recorded is not None) == kept


async def test_a_refusal_is_an_outcome_and_sends_go_nowhere(system):
    ran = []

    async def script(self, refuse=False):
        ran.append(refuse)
        await ek.tell(self.act, True)
        await ek.tell_after(0, self.act, True)
        await ek.start_task(self.act, True)
        await ek.tell(ek.lookup(Market, 1).quote, 0)
        await ek.publish("news", 1)

    async def refusing(self):
        raise SoldOut

    _, recorded = await record(system, desk(crashing(nothing)))
    assert (await replay(desk(script), recorded)).outcome == "returned"
    assert ran == [False]
    assert isinstance((await replay(desk(refusing), recorded)).error, SoldOut)
    assert len(await system.tombstones.list()) == 1


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        yield listener


def connect(address):
    with socket.socket() as client:
        client.connect(address)


async def use(self, effect, address):
    if effect == "socket":
        connect(address)
    elif effect == "trio thread":
        await trio.to_thread.run_sync(connect, address)
    elif effect == "own thread":
        with ThreadPoolExecutor() as pool:
            pool.submit(connect, address).result()
    elif effect == "process":
        subprocess.run([sys.executable, "-c", ""], check=True)
    elif effect == "field":
        _ = self.client
    else:
        await ek.lookup(Market, 1).buy()


@pytest.mark.parametrize(
    ("effect", "named"),
    [
        *((effect, "the network") for effect in ("socket", "trio thread", "own thread")),
        ("process", "a subprocess"),
        ("field", "the consumed field Desk.client"),
        ("call", "Market/1.buy, to which no answer was recorded"),
    ],
)
async def test_an_effect_is_refused_even_if_the_turn_catches_it(system, server, effect, named):
    async def script(self):
        with suppress(BaseException):
            await use(self, effect, server.getsockname())

    _, recorded = await record(system, desk(crashing(nothing)))
    with pytest.raises(AssertionError, match=named):
        await replay(desk(script), recorded)
    with pytest.raises(BlockingIOError):
        server.accept()


async def test_effects_can_be_allowed(system, server):
    async def script(self):
        connect(server.getsockname())
        return type(self.client).__name__

    _, recorded = await record(system, desk(crashing(nothing)))
    replayed = await replay(desk(script), recorded, allow_effects=True, provide={Client: Client()})
    assert replayed.result == "Client"
    server.accept()[0].close()
    with pytest.raises(AssertionError, match="nothing provides"):
        await replay(desk(script), recorded, allow_effects=True)


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    """A file that is not among the temporary ones."""
    for name in ("scratch", "books"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    (tmp_path / "books/ledger").write_text("today")
    return tmp_path / "books/ledger"


def replace(file):
    with tempfile.NamedTemporaryFile(delete=False) as draft:
        Path(draft.name).replace(file)


CHANGES = {
    "write": lambda file: file.write_text("last week"),
    "replace": replace,
    "remove": Path.unlink,
    "remove the folder": lambda file: shutil.rmtree(file.parent),
    "sqlite": lambda file: sqlite3.connect(file.with_name("db")).close(),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_a_replay_changes_no_file_unless_effects_are_allowed(system, ledger, change):
    async def script(self):
        CHANGES[change](ledger)

    def books():
        return [file.read_text() for file in ledger.parent.glob("*")]

    _, recorded = await record(system, desk(crashing(nothing)))
    with pytest.raises(AssertionError, match=r"write access to .*books"):
        await replay(desk(script), recorded)
    assert books() == ["today"]
    await replay(desk(script), recorded, allow_effects=True, provide={Client: Client()})
    assert books() != ["today"]


async def test_a_replay_may_read_files_and_write_temporary_ones(system, ledger):
    async def script(self):
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile():
            Path(os.devnull).write_text("noise")
            return Path(shutil.copy(ledger, folder)).read_text()

    _, recorded = await record(system, desk(crashing(nothing)))
    assert (await replay(desk(script), recorded)).result == "today"


async def test_a_fork_has_the_network_after_a_replay(system, server):
    _, recorded = await record(system, desk(crashing(nothing)))
    gc.disable()  # the replay that is over lingers until a collection
    try:
        await replay(desk(nothing), recorded)
        fork = ek.forks.single(lambda _: connect(server.getsockname()))
    finally:
        gc.enable()
    assert await ek.wait(fork) == ek.Exited(0)


async def test_a_recording_that_does_not_fit_says_so(system):
    _, recorded = await record(system, desk(crashing(nothing)))
    with pytest.raises(AssertionError, match="Market has no method act"):
        await replay(Market, recorded)
    with pytest.raises(ek.StoreError, match="cannot be read"):
        await replay(Market, recorded[:40])
