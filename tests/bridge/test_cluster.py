"""The bridges as nodes and clients of a cluster."""

import asyncio

import postgres
from bridged import Till, on_asyncio

import einkorn as ek


@on_asyncio
async def test_nodes_and_clients_on_asyncio_and_on_threads_make_one_cluster():
    url, options = postgres.shared().url(), {"classes": [Till], "listen": "127.0.0.1:0"}

    def add_from_a_thread():
        with ek.blocking.connect(url) as client:
            return [client.call(client.lookup(Till, n).add, 1) for n in range(20)]

    async with (
        ek.aio.open_system(url, **options) as one,
        ek.aio.open_system(url, **options) as two,
        ek.aio.connect(url) as client,
    ):
        for total, facade in enumerate([one, two, client], start=1):
            totals = await asyncio.gather(*(facade.lookup(Till, n).add(1) for n in range(20)))
            assert totals == [total] * 20
        assert await asyncio.to_thread(add_from_a_thread) == [4] * 20

        for facade in (one, two, client):
            doormen = await asyncio.gather(*(facade.lookup(Till, n).hire() for n in range(8)))
            assert [await doorman.see("me") for doorman in doormen] == [["me"]] * 8
            async with facade.subscribe("bell") as bell:
                await ek.tell(facade.lookup(Till, 0).ring, "told")
                assert await bell.receive() == "told"
