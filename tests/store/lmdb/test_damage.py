"""Files that are not what they should be are named for what they are, and left alone."""

import os
import random
import re
import struct
import zlib
from contextlib import suppress

import lmdb
import pytest

from einkorn._core.errors import StoreError
from einkorn.store import Change, open_backend, verify


async def assert_refused(folder, words):
    before = (folder / "data.mdb").read_bytes()
    for mode in ("host", "guest", "read"):
        with pytest.raises(StoreError, match=words):
            await open_backend(folder, mode)
    assert (folder / "data.mdb").read_bytes() == before


async def test_an_emptied_data_file_is_not_a_new_store(filled):
    os.truncate(filled / "data.mdb", 0)
    await assert_refused(filled, "damaged: the data file is empty")


async def test_a_deleted_data_file_is_not_a_new_store(filled):
    (filled / "data.mdb").unlink()
    with pytest.raises(StoreError, match=r"damaged: data\.mdb is missing"):
        await open_backend(filled, "host")


def test_a_truncated_data_file_is_refused_at_any_length(filled, start):
    script = """
        size = (folder / "data.mdb").stat().st_size
        for size in [size - 1, *range(size - 4096, 0, -4096), 100, 1]:
            os.truncate(folder / "data.mdb", size)
            say(await outcome(open_backend(folder, "host")))
            say(verify(folder).problems[0])
            assert (folder / "data.mdb").stat().st_size == size
    """
    lines = start(script).finish()
    assert len(lines) > 10
    assert [line for line in lines if "the data file is truncated" not in line] == []


async def test_a_file_that_lacks_only_pages_never_written_is_whole(filled, opened):
    with lmdb.open(str(filled)) as env:
        for n in range(5):
            with env.begin(write=True) as txn:
                txn.put(b"scratch", bytes(100_000 * (n == 4)))
                txn.delete(b"scratch")
        pages_end = (env.info()["last_pgno"] + 1) * env.stat()["psize"]
    assert (filled / "data.mdb").stat().st_size < pages_end
    async with opened(filled) as backend:
        assert await backend.resolve("Account", "name-3") == 3
    assert verify(filled).problems == []


async def test_an_absurd_count_of_pages_is_damage(filled):
    with (filled / "data.mdb").open("r+b") as file:
        for meta_page in (0, os.sysconf("SC_PAGESIZE")):
            file.seek(meta_page + 136)
            file.write(struct.pack("=Q", 2**50))
    await assert_refused(filled, "is damaged")
    assert not verify(filled).ok


@pytest.mark.parametrize("kept", [0, 8192])
async def test_garbage_is_damage(filled, kept):
    data = (filled / "data.mdb").read_bytes()
    (filled / "data.mdb").write_bytes(data[:kept] + random.Random(1).randbytes(len(data) - kept))
    await assert_refused(filled, "is damaged")


@pytest.mark.parametrize("lib_version", [0, 1])
@pytest.mark.parametrize("content", ["nothing", "a record", "a named database"])
async def test_another_program_s_database_is_left_alone(folder, lib_version, content):
    with lmdb.open(str(folder), max_dbs=1, lib_version=lib_version) as env:
        if content != "nothing":
            db = env.open_db(b"theirs" if content == "a named database" else None)
            with env.begin(db, write=True) as txn:
                txn.put(b"key", b"value")
    await assert_refused(folder, "not an einkorn store")
    assert sorted(os.listdir(folder)) == ["data.mdb", "lock.mdb"]


async def test_a_newer_format_is_left_alone(filled):
    key, body = b"\0format", b"einkorn" + struct.pack(">I", 3) + b"who knows"
    with lmdb.open(str(filled)) as env, env.begin(write=True) as txn:
        txn.put(key, body + struct.pack(">I", zlib.crc32(key + body)))
    await assert_refused(filled, r"newer format \(3\)")
    with pytest.raises(StoreError, match="newer format"):
        verify(filled)


@pytest.mark.parametrize(
    ("bytes_", "read", "record"),
    [
        (b"value-005", lambda b: b.load("Account", 5), "slot 'n' of Account/5"),
        (b"name-7m", lambda b: b.load("Account", 7), "the head of Account/7"),
        (b"largelarge", lambda b: b.load("Account", 7), "slot 'big' of Account/7"),
        (b"nevalue-005", lambda b: b.load("Account", 5), r"slot '\?' of Account/5"),
        (b"Account", lambda b: b.load("Account", 5), r"the number of class '\?ccount'"),
        (b"the-record", lambda b: b.tombstones(None, 1), "tombstone 1"),
        (b"the-capsule", lambda b: b.tombstone(1), "the recording of tombstone 1"),
    ],
)
async def test_a_changed_byte_is_an_error_that_names_the_record(
    filled, opened, alter, bytes_, read, record
):
    alter(filled, bytes_)
    async with opened(filled) as backend:
        with pytest.raises(StoreError, match=f"damaged: {record} fails its checksum"):
            await read(backend)
    assert re.match(record, verify(filled).problems[0])


@pytest.mark.parametrize(
    ("after_the_id", "id"),
    [(b"snevalue-005", 6), (struct.pack(">?qH", True, 1, 6) + b"name-5", 4)],
    ids=["slot", "head"],
)
async def test_a_changed_id_does_not_hide_a_record(filled, opened, alter, after_the_id, id):
    alter(filled, b"\5" + after_the_id, bytes([id]))
    async with opened(filled) as backend:
        with pytest.raises(StoreError, match="next to the head of Account/5"):
            await backend.load("Account", 5)


@pytest.mark.parametrize("kind", [b"G", b"N", b"T"])
async def test_a_changed_key_never_passes_for_something_not_stored(filled, opened, kind):
    data = (filled / "data.mdb").read_bytes()
    keys = [m.start() for m in re.finditer(kind + b"(\0\0\0\1|Account)", data)]
    chance = random.Random(1)
    for _ in range(25):
        at = chance.choice(keys) + chance.randrange(13)
        changed = bytes([data[at] ^ 1 << chance.randrange(8)])
        (filled / "data.mdb").write_bytes(data[:at] + changed + data[at + 1 :])
        async with opened(filled, "read") as backend:
            for id in range(200):
                with suppress(StoreError):
                    assert await backend.resolve("Account", f"name-{id}") == id
                with suppress(StoreError):
                    grain = await backend.load("Account", id)
                    assert (grain.version, grain.slots.get("n")) == (1, b"value-%03d" % id)


async def test_a_damaged_slot_harms_no_other_grain_and_can_be_erased(filled, opened, alter):
    alter(filled, b"value-005")
    async with opened(filled) as backend:
        for id in (4, 6):
            assert (await backend.load("Account", id)).slots == {"n": b"value-%03d" % id}
        await backend.commit([Change("Account", 5, erase=True)])
    assert verify(filled).ok


async def test_a_damaged_head_leaves_out_only_its_own_change(filled, opened, alter):
    alter(filled, b"name-7m")
    async with opened(filled) as backend:
        changes = [Change("Account", id, f"new-{id}", alias=True) for id in (7, 8)]
        left_out = await backend.commit(changes)
        assert list(left_out) == [0] and "the head of Account/7" in str(left_out[0])
        assert [await backend.resolve("Account", f"new-{id}") for id in (7, 8)] == [None, 8]


@pytest.mark.parametrize("location", [None, ":memory:"])
async def test_a_malformed_change_writes_nothing(folder, opened, location):
    good = Change("A", 1, "a", version=1, slots={"n": 1})
    async with opened(location or folder) as backend:
        with pytest.raises(StoreError, match="cannot be written"):
            await backend.commit([good, Change("B", 2, version=1, slots={"n": -1})])
        assert await backend.types() == []
        await backend.commit([Change("B", 1, version=1), good])
        assert (await backend.load("A", 1)).slots == {"n": 1}
        assert (await backend.load("B", 1)).slots == {}
