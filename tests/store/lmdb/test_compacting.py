"""Compacting puts a new file in the old one's place, whole or not at all."""

import signal

import pytest

from einkorn import StoreError
from einkorn.store import Change, compact, verify

KILLED = """
    from einkorn.store import compact

    def count(event, _):
        global steps
        if event in ("open", "os.remove", "os.rename", "os.chown", "os.chmod", "progress"):
            if not (steps := steps - 1):
                os.kill(os.getpid(), signal.SIGKILL)

    for line in sys.stdin:
        steps += 1
        if not os.fork():
            sys.addaudithook(count)
            compact(folder, lambda done, total: count("progress", ()))
            os._exit(0)
        say(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_kill_at_any_step_leaves_the_store_whole(filled, start):
    records, files = verify(filled).records, set()
    child, status = start("    steps = 0" + KILLED), None
    while status != 0:
        inode = (filled / "data.mdb").stat().st_ino
        child.tell()
        status, report = int(child.hear()), verify(filled)
        assert status in (0, -signal.SIGKILL)
        assert report.ok and report.records == records
        is_new = (filled / "data.mdb").stat().st_ino != inode
        files.add((status, is_new, (filled / "data.mdb.new").exists()))
    assert len(files) == 4  # before the draft, during it, after the rename, and not at all
    assert [path.name for path in filled.iterdir()] == ["data.mdb"]


async def test_those_who_have_the_old_file_open_neither_read_nor_write_it(filled, opened):
    (filled / "data.mdb").chmod(0o640)
    async with opened(filled, "guest") as guest:
        await guest.load("Account", 1)
        compact(filled)
        with pytest.raises(StoreError, match="replaced while it was open"):
            await guest.load("Account", 1)
        with pytest.raises(StoreError, match="replaced while it was open"):
            await guest.commit([Change("Account", 1, erase=True)])
    assert (filled / "data.mdb").stat().st_mode & 0o777 == 0o640
    async with opened(filled) as host:
        assert (await host.load("Account", 1)).slots == {"n": b"value-001"}


def test_a_damaged_store_is_left_as_it_is(filled, alter):
    alter(filled, b"value-007")
    before = (filled / "data.mdb").read_bytes()
    with pytest.raises(StoreError, match="damaged"):
        compact(filled)
    assert (filled / "data.mdb").read_bytes() == before
    assert not (filled / "data.mdb.new").exists()
