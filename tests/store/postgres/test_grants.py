"""One node's commit to another's grains, against all that the other may do meanwhile."""

from contextlib import asynccontextmanager

import postgres
import psycopg
import pytest
import trio
from postgres import until

import einkorn as ek
from einkorn.store import Change, Group, Profile, shard_of
from einkorn.store.postgres.connection._connection import Connection

OWN, GRANTED, BESIDE = (
    next(id for id in range(999) if shard_of(id, 64) == shard) for shard in (0, 32, 33)
)
WAITING = "select pid from pg_stat_activity where wait_event_type = 'Lock'"


def transfer(n, grant):
    return Group(
        [Change("A", OWN, slots={"n": n}), Change("A", GRANTED, slots={"n": n}, grant=grant)]
    )


@pytest.fixture
async def nodes(url, opened):
    async with opened(url, "node") as root, opened(url, "node") as member:
        for name, node in ("root", root), ("member", member):
            await node.membership.join(Profile(name, name, False, ()))
            await node.membership.claim("A", 1, 32)
        assert await root.commit([transfer(1, member.membership.grant())]) == {}
        yield root, member


@pytest.fixture
def stalled(nodes, url, sql):
    """For the length of the block, the root's commit has passed its checks and is not over."""

    @asynccontextmanager
    async def stalled():
        root, member = nodes
        async with trio.open_nursery() as nursery:
            with postgres.shared().connect(url) as other, other.transaction():
                other.execute("select from slots for update")
                nursery.start_soon(root.commit, [transfer(2, member.membership.grant())])
                await until(lambda: sql(WAITING))
                yield nursery

    return stalled


async def test_a_load_after_a_revocation_waits_for_the_commit_under_way(nodes, stalled, sql):
    async def load():
        loaded.append((await member.load("A", GRANTED)).slots["n"])

    loaded, (_, member) = [], nodes
    async with stalled() as nursery:
        member.membership.revoke(member.membership.grant())
        nursery.start_soon(load)
        await until(lambda: loaded or len(sql(WAITING)) > 1)
    assert loaded == [2]


async def test_a_member_is_not_marked_dead_between_the_check_and_the_commit(stalled, sql):
    async with stalled():
        sql("set lock_timeout = '50ms'")
        with pytest.raises(psycopg.errors.LockNotAvailable):
            sql("delete from nodes where name = 'member'")


async def test_a_member_goes_on_committing_to_the_same_shard(nodes, stalled):
    neighbour = next(id for id in range(GRANTED + 1, 9999) if shard_of(id, 64) == 32)
    async with stalled():
        for id in neighbour, BESIDE:
            assert await nodes[1].commit([Change("A", id, slots={"n": 1})]) == {}


async def test_a_commit_that_waited_behind_a_revocation_writes_nothing(nodes, url, sql):
    async def commit():
        outcomes.append(await root.commit([transfer(2, grant)]))

    outcomes, (root, member) = [], nodes
    grant = member.membership.grant()
    async with trio.open_nursery() as nursery:
        with postgres.shared().connect(url) as other, other.transaction():
            other.execute("select raise_epoch(%s, 'no session')", [grant.term])
            nursery.start_soon(commit)
            await until(lambda: outcomes or sql(WAITING))
    assert list(outcomes[0]) == [0]
    assert (await root.load("A", OWN)).slots == {"n": 1}


async def test_a_lost_answer_still_tells_that_a_grant_had_ended(nodes, monkeypatch):
    async def lose_the_answer(connection, *statement, **options):
        answer = await run(connection, *statement, **options)
        if "commit_batch($1" not in statement[0]:
            return answer
        connection.close()
        raise ek.OutcomeUnknown("the connection was cut")

    (root, member), run = nodes, Connection.run
    old = member.membership.grant()
    member.membership.revoke(old)
    await member.load("A", GRANTED)
    monkeypatch.setattr(Connection, "run", lose_the_answer)
    beside = Change("A", BESIDE, slots={"n": 1}, grant=member.membership.grant())
    with pytest.raises(ek.OutcomeUnknown):
        await root.commit([Group([beside]), transfer(2, old)])
    assert list(await root.find_outcome()) == [1]
    assert [(await member.load("A", id)).slots["n"] for id in (BESIDE, GRANTED)] == [1, 1]
