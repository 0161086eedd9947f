"""The recipe in docs/operations/operations.md."""

import re

import postgres
import pytest
import trio
from nodes import open_nodes
from postgres import PATIENCE, until
from processes import run

import einkorn as ek
from einkorn.testing import settle


@ek.grain
class Till:
    total: int = 0

    async def add(self, amount):
        self.total += amount
        return self.total


CLASSES = [Till]


def dump_and_restore(url, dump):
    programs = (postgres.find_programs() / "initdb").resolve().parent
    server, schema = url.split("?schema=")
    copy = re.sub("postgres$", schema, server)
    run(programs / "pg_dump", server, f"--schema={schema}", "--format=custom", f"--file={dump}")
    run(programs / "psql", "-X", server, "-c", f"create database {schema}")
    run(programs / "pg_restore", f"--dbname={copy}", "--single-transaction", dump)
    return f"{copy}?schema={schema}"


async def test_a_dump_of_a_running_cluster_is_a_store_of_its_own(url, two, tmp_path):
    for key in range(8):
        await ek.tell(two[0].lookup(Till, key).add, key)
    copy = await trio.to_thread.run_sync(dump_and_restore, url, tmp_path / "dump")
    with pytest.raises(ek.EinkornError):  # the original's nodes are not its own
        async with ek.connect(copy, call_timeout=0.2) as client:
            await client.lookup(Till, 0).add(100)
    async with open_nodes(copy, classes=CLASSES) as restored:
        await settle(system := await restored.start())
        assert [await system.lookup(Till, key).add(1) for key in range(8)] == [*range(1, 9)]
    await settle(two[0])
    assert [await two[1].lookup(Till, key).add(0) for key in range(8)] == [*range(8)]


async def test_a_running_node_joins_again_if_its_database_turns_out_to_be_a_copy(nodes, sql):
    system = await nodes.start(dead_after=PATIENCE)
    await system.lookup(Till, 1).add(1)
    [(term,)] = sql("update pulses set place = 'elsewhere' returning node")
    await until(lambda: sql("select count(*) from shards where owner <> %s", term) == [(64,)])
    await nodes.balanced()
    assert await system.lookup(Till, 1).add(1) == 2
