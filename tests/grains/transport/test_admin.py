import pytest

import einkorn as ek
from einkorn._core.errors import NoHost
from einkorn._system._client import admin_request


@ek.grain
class Tally:
    count: int = 0

    async def add(self, amount: int) -> int:
        self.count += amount
        return self.count


async def test_the_node_answers_with_plain_data(client, store):
    assert await client.lookup(Tally, "a").add(2) == 2
    assert (await admin_request(store, "statistics", {}, 30))["active_grains"] == 1


async def test_the_errors_of_the_node_are_raised(host, store):
    with pytest.raises(Exception, match="juggle"):
        await admin_request(store, "juggle", {}, 30)


async def test_no_host_is_said_at_once_and_no_store_is_made(store):
    with pytest.raises(NoHost, match="nothing is listening"):
        await admin_request(store, "statistics", {}, 3600)
    assert not store.exists()
