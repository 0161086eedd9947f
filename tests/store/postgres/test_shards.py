"""What only PostgreSQL knows of shards. test_members.py has the rest."""

import pytest

import einkorn as ek
from einkorn.store import U64_END, Profile, id_for_name, shard_of


@pytest.fixture
async def nodes(url, opened):
    """Two nodes, with the lower and the upper half of the shards of A."""
    async with opened(url, "guest") as low, opened(url, "guest") as high:
        for port, node in enumerate((low, high)):
            await node.member.join(Profile(f"n{port}", f"node:{port}", False, ("network",)))
            await node.member.claim("A", 1, 32)
        yield low, high


async def test_python_and_sql_agree_on_shards_and_spread_ids_evenly(url, opened, sql):
    ids = [0, 1, 2**31 - 1, 2**63 - 1, 2**63, U64_END - 1, id_for_name("a")]
    async with opened(url):
        found = [sql("select shard_of(%s, 64)", id - 2**63)[0][0] for id in ids]
    assert found == [shard_of(id, 64) for id in ids] == [0, 45, 0, 45, 0, 45, found[-1]]
    for stride in 1, 64, 1000, 2**32:
        shards = [shard_of(n * stride, 64) for n in range(6400)]
        assert max(map(shards.count, range(64))) < 200


async def test_a_host_of_everything_and_other_nodes_keep_each_other_out(nodes, url, opened):
    with pytest.raises(ek.StoreLocked):
        async with opened(url):
            pass
    for node in nodes:
        await node.aclose()
    async with opened(url), opened(url, "guest") as late:
        with pytest.raises(ek.StoreLocked):
            await late.member.join(Profile("late", "node:2", False, ()))
