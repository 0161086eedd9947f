"""The dashboards of the nodes of one cluster."""

from contextlib import suppress

import postgres
import pytest
import trio
from nodes import key_on, node_id, open_nodes
from processes import PATIENCE
from sites import Site
from storefront import Strongbox, WebOrder, open_for_business

import einkorn as ek


@ek.grain
@ek.retry(attempts=1)
class Kiln:
    async def fire(self, heat: int) -> int:
        return 1 // heat


@pytest.fixture
async def nodes():
    async with open_nodes(postgres.shared().url(), classes=[Kiln]) as nodes:
        yield nodes


async def until_status(site, path, status):
    with trio.fail_after(PATIENCE):
        while await site.status(path) != status:
            await trio.sleep(0.05)


async def test_a_call_counts_where_it_ran_and_its_crash_shows_everywhere(nodes):
    here, there = await nodes.start_many(2)
    near, far = Site.of(here), Site.of(there)
    kiln = here.lookup(Kiln, key_on(there, Kiln))
    with suppress(ZeroDivisionError):
        await kiln.fire(0)
    await ek.tell(kiln.fire, 0)
    for site in (near, far):
        await site.view("parked", lambda data: data["parked"] and data["statistics"]["parked"])
        assert [row["matches"] for row in (await site.view("tombstones"))["patterns"]] == [2]

    ours, theirs = await near.metrics(), await far.metrics()
    crashed = "einkorn_calls_total", "Kiln", "fire", "crashed"
    assert (ours.get(crashed), theirs[crashed]) == (None, 2)
    assert ours["einkorn_nodes",] == 2
    assert ours["einkorn_owned_shards", "Kiln"] == theirs["einkorn_owned_shards", "Kiln"] > 0
    assert ours["einkorn_unowned_shards", "Kiln"] == 0


async def test_a_draining_node_is_healthy_but_not_ready(nodes):
    stays, leaves = await nodes.start_many(2)
    staying, leaving = Site.of(stays), Site.of(leaves)
    await until_status(leaving, "readyz", 200)
    with postgres.shared().connect(nodes.url) as connection:
        connection.execute("update nodes set draining = true where name = %s", [node_id(leaves)])
    await until_status(leaving, "readyz", 503)
    assert await leaving.status("healthz") == 200
    await until_status(staying, "readyz", 200)
    await staying.view("nodes", lambda data: any(n["draining"] for n in data["cluster"]["nodes"]))


@pytest.mark.full
async def test_a_grain_and_its_workflow_look_the_same_from_a_node_that_does_not_own_it():
    async with open_nodes(postgres.shared().url(), classes=[WebOrder, Strongbox]) as nodes:
        here, there = await nodes.start_many(2)
        await open_for_business(here, key := key_on(there, WebOrder))
        for site in map(Site.of, (here, there)):
            grain = await site.view(
                f"grain?class=WebOrder&key={key}",
                lambda data: (
                    [run["waits_for"] for run in data["workflows"]["runs"]] == [["approval"]]
                ),
            )
            assert [row["method"] for row in grain["mail"]["rows"]] == ["remind"]
            assert [row["method"] for row in grain["history"]["rows"]] == ["pay", "place"]
            found = await site.view("grains?class=WebOrder&where=status=paid&order=-total")
            assert [row["key"] for row in found["rows"]] == [key, "unlucky"]
