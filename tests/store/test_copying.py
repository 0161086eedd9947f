"""What a copy keeps, and what it leaves behind when it does not end well."""

import signal
from contextlib import aclosing, nullcontext
from itertools import pairwise

import postgres
import pytest
import trio
from processes import python

from einkorn import StoreError, StoreLocked
from einkorn.store import (
    Change,
    DropRecords,
    GrainAddress,
    NewMail,
    PutRecord,
    StoredTombstone,
    copy_store,
    open_backend,
    verify,
)
from einkorn.store.tools import _copy

KILLED = """
import contextlib, signal, sys, trio
from einkorn.store import copy_store

def stage(title):
    if title == "Reading the copy back":
        signal.raise_signal(signal.SIGKILL)
    return contextlib.nullcontext(lambda done, total: None)

trio.run(copy_store, *sys.argv[1:], stage)
"""


def at(wanted, action):
    """Stages that call the action after each page of one of them."""
    return lambda title: nullcontext(lambda done, total: title == wanted and action(done))


QUIETLY = at(None, None)


def letter(number):
    return NewMail(GrainAddress("Box", number % 2), bytes(16), str(number), "tell", b"%d" % number)


async def commit(location, *changes):
    async with aclosing(await open_backend(location, "host")) as backend:
        assert not await backend.commit(changes)


@pytest.fixture
def url():
    return postgres.shared().url()


@pytest.fixture
def folder(tmp_path):
    return str(tmp_path / "folder")


@pytest.fixture(params=["to postgres", "to lmdb"])
async def ends(request, url, folder):
    """A source with a grain in it, and a destination."""
    source, destination = (folder, url) if request.param == "to postgres" else (url, folder)
    await commit(source, Change("Box", 1, version=1, slots={"n": 5}))
    return source, destination


async def test_many_rows_and_large_ones_go_in_pages(ends):
    source, destination = ends
    slots = {f"big{n}": bytes([n]) * 3 * 2**20 for n in range(4)} | {"top": 2**64 - 1, "no": b""}
    name = "\0é" * 300
    grain = Change("Box", 2**64 - 1, name, version=3, slots=slots, marks=b"m")
    await commit(source, grain, Change(sends=[letter(n) for n in range(2500)]))
    done = [0]
    await copy_store(source, destination, at("Copying", done.append))
    assert max(after - before for before, after in pairwise(done)) == 2000
    assert len([count for count in done if 2 < count <= 9]) >= 2  # the large slots

    await commit(destination, Change(sends=[letter(2501)]))
    async with aclosing(await open_backend(destination, "host")) as backend:
        stored = await backend.load("Box", await backend.resolve("Box", name))
        assert (stored.name, stored.version, stored.slots, stored.marks) == (name, 3, slots, b"m")
        assert backend.backlog() == (2501, 0)
        assert (await backend.due_receivers("Box", 1.0, (), 9))[0] == [0, 1]
        mail = await backend.due_mail("Box", 1, 1.0, 9999, 2**20)
        assert [int(one.body) for one in mail] == list(range(1, 2502, 2))


async def test_records_go_with_the_note_of_an_unfinished_drop(ends):
    source, destination = ends
    puts = [PutRecord(b"E" + n.to_bytes(2) + b"\xff" * 477, b"%d" % n) for n in range(3500)]
    drop = DropRecords(puts[0].key, puts[1100].key)
    await commit(source, Change(records_of="Other", records=[*puts, drop]))
    assert (await copy_store(source, destination, QUIETLY)).counts["entries"] == 3500 - 1024 + 1
    async with aclosing(await open_backend(destination, "host")) as backend:
        assert await backend.records("Other", b"E", b"F", 9999) == puts[1024:]
        assert await backend.find_drop() == ("Other", drop)


async def test_tombstones_keep_their_sequences_across_gaps(url, folder):
    for record in b"a", b"b":
        await commit(url, Change(tombstone=StoredTombstone(record, record * 2)))
        with postgres.shared().connect(url) as database:  # as a failed commit does
            database.execute("select nextval('tombstones_sequence_seq')")
    await copy_store(url, folder, QUIETLY)
    assert verify(folder).ok
    async with aclosing(await open_backend(folder, "host")) as backend:
        await backend.commit([Change(tombstone=StoredTombstone(b"c"))])
        assert await backend.tombstones(None, 3) == [(5, b"c"), (3, b"b"), (1, b"a")]
        assert await backend.tombstone(2) is None
        assert await backend.tombstone(3) == StoredTombstone(b"b", b"bb", 3)
        assert await backend.prune_tombstones(5) == 2


async def test_a_live_source_is_refused(ends):
    async with aclosing(await open_backend(ends[0], "host")):
        with pytest.raises(StoreLocked, match="stop it first"):
            await copy_store(*ends, QUIETLY)


async def test_no_host_starts_on_either_store_during_a_copy(ends, monkeypatch):
    async def check_after_trying(*arguments, check=_copy._check):
        with pytest.raises(StoreLocked):
            await open_backend(ends[0], "host")
        with pytest.raises(StoreError, match="never finished"):
            await open_backend(ends[1], "host")
        return await check(*arguments)

    monkeypatch.setattr(_copy, "_check", check_after_trying)
    await copy_store(*ends, QUIETLY)
    for location in ends:
        await commit(location, Change("Box", 1, slots={"n": 6}))


async def test_an_interrupted_copy_does_not_open_and_can_be_made_again(ends):
    with trio.CancelScope() as scope:
        await copy_store(*ends, at("Reading the source back", lambda _: scope.cancel()))
    assert scope.cancelled_caught
    with pytest.raises(StoreError, match=r"never finished|there is no store"):
        await open_backend(ends[1], "read")
    assert (await copy_store(*ends, QUIETLY)).counts["slots"] == 1


async def test_a_killed_copy_does_not_open(ends):
    python("-c", KILLED, *ends, status=-signal.SIGKILL)
    for mode in "host", "read":
        with pytest.raises(StoreError, match="never finished"):
            await open_backend(ends[1], mode)


async def test_a_copy_that_differs_is_not_made_a_store(url, folder):
    def spoil(_):
        with postgres.shared().connect(url) as database:
            database.execute("update slots set number = number + 1")

    await commit(folder, Change("Box", 1, version=1, slots={"n": 5}))
    with pytest.raises(StoreError, match="differs from its source in its slots"):
        await copy_store(folder, url, at("Copying", spoil))
    with pytest.raises(StoreError, match="never finished"):
        await open_backend(url, "host")


async def test_a_copy_that_was_given_up_for_dead_does_not_finish(ends, url):
    def depose(_):
        with postgres.shared().connect(url) as database:
            database.execute("delete from nodes")

    with pytest.raises(StoreError, match=r"taken .* over|has lost the store"):
        await copy_store(*ends, at("Reading the copy back", depose))
    with pytest.raises(StoreError, match=r"never finished|there is no store"):
        await open_backend(ends[1], "read")


async def test_an_empty_store_is_copied_with_its_secret_and_aliases(url, folder, tmp_path):
    async with aclosing(await open_backend(folder, "host")) as original:
        await original.adopt("New", ["Old"])
    await copy_store(folder, url, QUIETLY)
    await copy_store(url, back := str(tmp_path / "back"), QUIETLY)
    await commit(back, Change("Old", 1, version=1))
    async with aclosing(await open_backend(back, "read")) as copy:
        assert (copy.secret, await copy.types()) == (original.secret, ["New"])
