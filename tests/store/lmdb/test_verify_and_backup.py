import os
import random
import signal

import lmdb
import pytest

from einkorn._core.errors import StoreError
from einkorn.store import backup, open_backend, verify

LOAD = """
    host = await open_backend(folder, "host")
    for n in range(1, 2**32):
        await host.commit([put(n, id)[0] for id in range(300)])
        if n == 5:
            say(n)
"""


@pytest.fixture
def copy(folder):
    return folder.with_name("copy")


def records(folder):
    with lmdb.open(str(folder), readonly=True, lock=False) as env, env.begin() as txn:
        return list(txn.cursor())


def test_verify_counts_what_is_stored(filled):
    calls = []
    report = verify(filled, lambda *call: calls.append(call))
    assert report.ok and report.problems == []
    assert (report.grains, report.slots, report.names, report.tombstones) == (200, 201, 200, 1)
    assert report.records == len(records(filled))
    assert calls == [(0, report.records), (report.records, report.records)]


def test_verify_lists_a_bounded_number_of_problems(filled, alter):
    alter(filled, b"value-")
    report = verify(filled)
    assert (report.ok, report.problem_count, len(report.problems)) == (False, 200, 100)


def test_a_changed_byte_is_reported_unless_it_changes_nothing(filled, full):
    good, data = records(filled), (filled / "data.mdb").read_bytes()
    chance = random.Random(1)
    page_starts = range(0, len(data), os.sysconf("SC_PAGESIZE"))
    for _ in range(5000 if full else 300):
        at = chance.choice(page_starts) + chance.randrange(chance.choice([24, 160, 4096]))
        changed = bytes([data[at] ^ 1 << chance.randrange(8)])
        (filled / "data.mdb").write_bytes(data[:at] + changed + data[at + 1 :])
        assert not verify(filled).ok or records(filled) == good, at


def test_neither_creates_a_missing_store(folder, copy):
    for task in (lambda: verify(folder), lambda: backup(folder, copy)):
        with pytest.raises(StoreError, match="no store at"):
            task()
    assert not any(folder.parent.iterdir())


def test_a_backup_is_a_private_copy_of_every_record(filled, copy):
    calls = []
    count = backup(filled, copy, lambda *call: calls.append(call))
    assert records(copy) == records(filled) and verify(copy).ok
    assert calls[-1] == (count, count) and count == len(records(copy))
    assert [(p.name, p.stat().st_mode & 0o777) for p in copy.iterdir()] == [("data.mdb", 0o600)]


async def test_a_backup_under_load_is_one_whole_commit(folder, opened, start):
    answered = int(start(LOAD).hear())
    for attempt in range(5):
        assert verify(folder).problems == []
        copy = folder.with_name(f"copy-{attempt}")
        backup(folder, copy)
        assert verify(copy).problems == []
        async with opened(copy) as host:
            (n,) = {(await host.load("Account", id)).slots["n"] for id in range(300)}
        assert n >= answered
        answered = n


def test_a_backup_overwrites_nothing(filled, copy):
    copy.mkdir()
    (copy / "precious").write_text("text")
    for target, words in [
        (copy, "not empty"),
        (copy / "precious", "a file"),
        (filled, "not empty"),
    ]:
        with pytest.raises(StoreError, match=words):
            backup(filled, target)
    assert [path.read_text() for path in copy.iterdir()] == ["text"]


def test_a_damaged_store_is_not_backed_up(filled, copy, alter):
    alter(filled, b"value-150")
    with pytest.raises(StoreError, match=f"{filled} is damaged: slot 'n'"):
        backup(filled, copy)
    assert not copy.exists()


def test_a_backup_to_a_full_disk_leaves_nothing(filled, copy, start, faults):
    script = """
        try:
            backup(folder, folder.with_name("copy"), lambda *_: DiskFaults.inherited().fill_disk())
        except StoreError as error:
            say(error)
    """
    assert start(script, faults.env).finish() == [f"no backup was made at {copy}: the disk is full"]
    assert not copy.exists()


async def test_a_killed_backup_does_not_open(filled, copy, start):
    child = start("""
        die_at_the_end = lambda done, total: done and os.kill(os.getpid(), signal.SIGKILL)
        backup(folder, folder.with_name("copy"), die_at_the_end)
    """)
    assert child.wait() == -signal.SIGKILL
    with pytest.raises(StoreError, match="never finished"):
        await open_backend(copy, "host")
