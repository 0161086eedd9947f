"""What two nodes expect of one record, and what becomes of a snapshot's session."""

import postgres
import pytest
import trio
from postgres import until

from einkorn import StoreError
from einkorn.store import (
    Change,
    DropRecords,
    Expect,
    Profile,
    PutRecord,
    StoredTombstone,
    next_batch,
)

WAITING = "select pid from pg_stat_activity where wait_event_type = 'Lock'"


def writing(*records, expects=()):
    return Change(records_of="A", records=records, expects=expects)


@pytest.fixture
async def nodes(url, opened):
    async with opened(url, "node") as first, opened(url, "node") as second:
        for name, node in ("first", first), ("second", second):
            await node.membership.join(Profile(name, name, False, ()))
            await node.commit([writing(PutRecord(b"E", b""))])
        yield first, second


@pytest.fixture
def race(nodes, url, sql):
    async def race(ahead, behind):
        """Begin the second commit when the first has done all but end. Say if each was written."""

        async def commit(node, *changes):
            written[node] = not await node.commit(changes)

        written = {}
        async with trio.open_nursery() as nursery:
            with postgres.shared().connect(url) as other, other.transaction():
                other.execute("select from einkorn_store for update")
                nursery.start_soon(commit, nodes[0], ahead, Change(tombstone=StoredTombstone(b"")))
                await until(lambda: sql(WAITING))
                nursery.start_soon(commit, nodes[1], behind)
                await until(lambda: len(sql(WAITING)) == 2 or written)
        return [written[node] for node in nodes]

    return race


@pytest.mark.parametrize("expects", [[Expect(b"Cx", (None,))], []])
async def test_an_expectation_waits_for_a_write_that_is_under_way(nodes, race, expects):
    second = writing(PutRecord(b"Cx", b"2"), expects=[Expect(b"Cx", (None,))])
    assert await race(writing(PutRecord(b"Cx", b"1"), expects=expects), second) == [True, False]
    assert await nodes[1].record("A", b"Cx") == b"1"


async def test_a_late_sweeper_does_not_go_on_with_a_drop_that_is_over(nodes, race):
    drop = DropRecords(b"l", b"m")
    await nodes[0].commit([writing(*[PutRecord(b"l%d" % n, b"") for n in range(1030)], drop)])
    assert await race(writing(drop), next_batch("A", drop)) == [True, False]
    assert await nodes[1].find_drop() is None


async def test_a_snapshot_whose_session_is_lost_fails_and_the_next_works(nodes, sql):
    node = nodes[0]
    async with node.snapshot() as view:
        await node.commit([writing(PutRecord(b"E", b"new"))])
        assert await view.record("A", b"E") == b""
        sessions = "from pg_stat_activity where application_name = %s"
        name = f"einkorn {node.member.id:016x} snapshots"
        sql(f"select pg_terminate_backend(pid) {sessions}", name)
        await until(lambda: not sql(f"select pid {sessions}", name))
        for _ in range(2):
            with pytest.raises(StoreError, match="was lost"):
                await view.record("A", b"E")
    async with node.snapshot() as view:
        assert await view.record("A", b"E") == b"new"
