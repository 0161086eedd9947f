"""Damage to LMDB's own pages gives an error, and never an older or a shorter answer."""

import logging
import os
import random
import shutil
import struct
from collections import Counter
from contextlib import aclosing, suppress
from functools import partial
from itertools import pairwise

import lmdb
import pytest
import trio

from einkorn._core.errors import StoreError
from einkorn.store import (
    Change,
    GrainAddress,
    NewMail,
    StoredReply,
    backup,
    open_backend,
    verify,
)

PAGE = os.sysconf("SC_PAGESIZE")
META, TXN_ID, RECEIPT = range(32, 152), 144, range(256, 272)  # within a meta page
BRANCH, LEAF = 1, 2
GRAINS, TABLE = range(40), 20


def put(n):
    return [Change("Account", 1, version=1, slots={"n": n})]


async def get(backend):
    return (await backend.load("Account", 1)).slots["n"]


def flipped(data, at, bit):
    return data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]


def number_of(data, page):
    return struct.unpack_from("=Q", data, page + TXN_ID)[0]


def newest(data):
    return max((0, PAGE), key=partial(number_of, data))


def store_of(data, folder):
    """A folder with nothing but this data file, as when one is copied."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "data.mdb").write_bytes(data)
    return folder


@pytest.fixture
def history(folder, opened):
    """The data file as it was at each of five answers, with the host still running."""

    async def count():
        files = []
        async with opened(folder) as host:
            for n in range(5):
                await host.commit(put(n))
                files.append((folder / "data.mdb").read_bytes())
        return files

    return trio.run(count)


async def test_a_flipped_bit_never_makes_the_older_meta_page_win(history, folder, opened):
    for data in history:
        for page in 0, PAGE:
            store_of(flipped(data, page + TXN_ID, 1), folder)
            assert not verify(folder).ok
            for mode in "host", "read":
                with pytest.raises(StoreError, match="is damaged"):
                    await open_backend(folder, mode)


async def test_nor_does_it_in_a_backup(filled, opened):
    backup(filled, copy := filled.with_name("copy"))
    data = (copy / "data.mdb").read_bytes()
    for page in 0, PAGE:
        with pytest.raises(StoreError, match="is damaged"):
            await open_backend(store_of(flipped(data, page + TXN_ID, 1), copy), "host")


async def test_a_meta_page_that_a_power_loss_tore_gives_the_commit_before(history, folder, opened):
    for n, (before, after) in enumerate(pairwise(history)):
        page = newest(after)
        for written in META.start, 84, 132, TXN_ID, META.stop:
            torn = after[: page + written] + before[page + written : page + PAGE]
            assert verify(store_of(torn + after[page + PAGE :], folder)).problems == []
            async with opened(folder) as host:
                assert await get(host) == n + (written == META.stop)
                await host.commit(put(9))
            assert verify(folder).problems == []


async def test_an_earlier_data_file_can_be_put_back(history, folder, opened):
    for n, data in reversed(list(enumerate(history))):
        (folder / "data.mdb").write_bytes(data)
        async with opened(folder) as host:
            assert await get(host) == n


async def test_a_damaged_receipt_is_only_a_missing_one(history, folder, opened):
    for at in RECEIPT:
        async with opened(
            store_of(flipped(history[-1], newest(history[-1]) + at, 3), folder), "read"
        ) as b:
            assert await get(b) == 4


def without_last_record(data, key):
    """Hide the last record of each leaf that holds these bytes, as a flip in its header can."""
    data = bytearray(data)
    for page in range(2 * PAGE, len(data), PAGE):
        kind, lower = struct.unpack_from("=HH", data, page + 10)
        if kind == LEAF and key in data[page : page + PAGE]:
            struct.pack_into("=H", data, page + 12, lower - 2)
    return bytes(data)


async def test_a_page_that_hides_a_record_is_not_read_or_written_and_others_are(filled, opened):
    data = without_last_record((filled / "data.mdb").read_bytes(), b"value-100")
    async with opened(store_of(data, filled)) as host:
        for use in (
            lambda: host.load("Account", 100),
            lambda: host.commit([Change("Account", 100, slots={"big": bytes(1000)})]),
            lambda: host.commit([Change("Account", 100, slots={"n": None})]),
        ):
            with pytest.raises(StoreError, match=r"is damaged: the records on page \d+"):
                await use()
        assert await host.commit(put(5)) == {} and await get(host) == 5


async def test_a_change_that_meets_a_damaged_page_is_left_out_of_its_commit(filled, opened):
    data = without_last_record((filled / "data.mdb").read_bytes(), b"value-100")
    async with opened(store_of(data, filled)) as host:
        await host.commit([Change("Account", 2, name="taken")])
        doomed = [Change("Account", 100, slots={"n": n}) for n in (1, 2)]
        left_out = await host.commit([*doomed, *put(5), Change("Account", 3, name="taken")])
        assert sorted(left_out) == [0, 1, 3] and await get(host) == 5
        assert ["is damaged" in str(left_out[at]) for at in (0, 1, 3)] == [True, True, False]


async def test_an_expired_reply_on_a_damaged_page_does_not_stop_new_ones(folder, opened):
    def answer(id, now):
        body = b"reply-%03d" % id * 50
        return Change(replies=[StoredReply(GrainAddress("A", id), digest(id), body, now, now + 9)])

    async with opened(folder) as host:
        await host.commit([answer(id, 1) for id in range(200)])
    data = without_last_record((folder / "data.mdb").read_bytes(), b"reply-030")
    async with opened(store_of(data, folder)) as host:
        for id in range(200, 250):
            assert await host.commit([answer(id, 100)]) == {}


async def test_a_branch_that_leads_to_an_old_copy_of_a_page_is_damage(filled, opened):
    def leaves(data, value):
        return {at // PAGE for at in range(0, len(data), PAGE) if value in data[at : at + PAGE]}

    async with opened(filled) as host:
        for value in b"the-older", b"the-newer":
            await host.commit([Change("Account", 100, slots={"n": value})])
    data = (filled / "data.mdb").read_bytes()
    (old,), (new,) = leaves(data, b"the-older"), leaves(data, b"the-newer")
    root = struct.unpack_from("=Q", data, newest(data) + 128)[0] * PAGE
    at = data.index(struct.pack("=IH", new, 0), root + 100, root + PAGE)
    async with opened(
        store_of(data[:at] + struct.pack("=I", old) + data[at + 4 :], filled)
    ) as host:
        with pytest.raises(StoreError, match=f"is damaged: page {old} is both in use and free"):
            await host.load("Account", 100)


async def test_no_sound_store_passes_for_damaged(folder, opened, full):
    """Each opening checks pages that splits, merges and values of every size have left."""
    chance, model = random.Random(1), {id: {} for id in range(12)}
    for _ in range(300 if full else 15):
        async with opened(folder) as host:
            for id in chance.sample(list(model), 4):
                assert (await host.load("A", id)).slots == model[id]
                sizes = chance.choice([[None], [None, 0, 1], [1, 30], [None, 7, 900, 2100, 9000]])
                names = (
                    "s" * chance.choice([1, 400]) + str(chance.randrange(99)) for _ in range(150)
                )
                slots = {name: (n := chance.choice(sizes)) and bytes(n) for name in names}
                if erase := chance.random() < 0.15:
                    model[id] = {}
                await host.commit([Change("A", id, erase=erase, version=1, slots=slots)])
                model[id] = {k: v for k, v in (model[id] | slots).items() if v is not None}
    assert verify(folder).problems == []


# A campaign.


def digest(id):
    return bytes([id]) * 16


async def fill(folder):
    """Grains with names, fields, a Table, replies and mail, rewritten to leave old copies."""
    host = await open_backend(folder, "host")
    for round in range(4):
        for first in range(0, len(GRAINS), 10):
            changes = []
            for id in GRAINS[first:][:10]:
                slots = {"a": round, "b": b"%d" % round * (5000 if id % 20 == 3 else 50)}
                if id == TABLE:
                    slots |= {f"table/{n:0150}": round for n in range(500)}
                to, name = GrainAddress("A", id), f"name-{id}" if id % 2 else None
                mail = [NewMail(to, bytes(16), "uid", "tell", b"round %d" % round)]
                replies = [StoredReply(to, digest(id), b"reply %d" % round, 0, 99)]
                changes.append(Change("A", id, name, False, 1, slots, sends=mail, replies=replies))
            await host.commit(changes)
    await host.aclose()


async def rewrite_some(folder, chance):
    """Commits that change no answer, but copy pages and reuse free ones."""
    with suppress(StoreError):
        async with aclosing(await open_backend(folder, "host")) as host:
            for _ in range(2):
                await host.commit(
                    [Change("A", id, slots={"a": 3}) for id in chance.sample(GRAINS, 5)]
                )


async def read_everything(folder):
    """Each answer, or else the error, by the question."""
    try:
        store = await open_backend(folder, "read")
    except StoreError as error:
        return {"open": error}
    reads = [("keys", "A", "", None, 99), ("mail_types",), ("due_receivers", "A", 1, (), 99)]
    for id in GRAINS:
        reads += [("load", "A", id), ("resolve", "A", f"name-{id}"), ("id_with_state", "A", id)]
        reads += [("stored_reply", "A", id, digest(id), 1), ("due_mail", "A", id, 1, 9, 999)]
    answers = {}
    for read in reads:
        try:
            answers[read] = await getattr(store, read[0])(*read[1:])
        except StoreError as error:
            answers[read] = error
    await store.aclose()
    return answers


def places_in(data):
    """Where to flip a bit, by what is there. Pages that are free are among them."""
    places = {"anywhere": range(len(data)), "meta": [*range(152), *range(PAGE, PAGE + 152)]}
    free = struct.unpack_from("=Q", data, newest(data) + 80)[0] * PAGE
    places["free"] = range(free + struct.unpack_from("=H", data, free + 14)[0], free + PAGE, 8)
    for page in range(2 * PAGE, len(data), PAGE):
        number, kind, lower = struct.unpack_from("=Q2xHH", data, page)
        if number * PAGE == page and kind in (BRANCH, LEAF):
            places.setdefault("header", []).extend(range(page + 8, page + lower))
            for offset in memoryview(data)[page + 16 : page + lower].cast("H"):
                node = page + offset
                key_end = node + 8 + struct.unpack_from("=H", data, node + 6)[0]
                what = "branch" if kind == BRANCH else "node"
                places.setdefault(what, []).extend(range(node, node + 8))
                places.setdefault("key", []).extend(range(node + 8, min(key_end, node + 38)))
    return places


async def test_seeded_damage_is_never_silent(folder, caplog, full):
    """`FLIPS=1000` sets the number of each kind."""
    await fill(folder)
    truth, data = await read_everything(folder), (folder / "data.mdb").read_bytes()
    assert not any(isinstance(answer, StoreError) for answer in truth.values())
    with lmdb.open(str(folder), readonly=True, lock=False) as env:
        assert env.stat()["depth"] >= 3 or PAGE > 4096
    chance, places, tally = random.Random(1), places_in(data), Counter()

    def damage(kind):
        if kind in places:
            return flipped(data, chance.choice(places[kind]), chance.randrange(8))
        at = chance.randrange(0, len(data), PAGE)
        page = bytes(PAGE) if kind == "zeros" else chance.randbytes(PAGE)
        return data[:at] + page + data[at + PAGE :]

    for round in range(int(os.environ.get("FLIPS", 50 if full else 4))):
        for kind in *places, "zeros", "noise":
            with open(folder / "data.mdb", "r+b") as file:
                file.truncate(file.write(damage(kind)))
            caplog.clear()
            with caplog.at_level(logging.ERROR):
                if round % 2:
                    await rewrite_some(folder, chance)
                answers = await read_everything(folder)
            errors = {read for read, answer in answers.items() if isinstance(answer, StoreError)}
            assert [
                answers[read] for read in errors if "is damaged" not in str(answers[read])
            ] == []
            wrong = {read[0] for read in answers.keys() - errors if answers[read] != truth[read]}
            # Mail goes on past a damaged message or entry, so that one stops no other.
            assert wrong <= {"due_mail", "due_receivers"}, kind
            assert not wrong or "is damaged" in caplog.text, kind
            tally[kind, "logged" if wrong else "error" if errors else "right"] += 1
    print(*sorted(tally.items()), sep="\n")
    assert sum(count for (_, outcome), count in tally.items() if outcome == "error") > 5
