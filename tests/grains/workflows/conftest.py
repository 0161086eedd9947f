import pytest
from flows import Bench, OnAsyncio, OnTrio, Outside


@pytest.fixture(params=[OnTrio, OnAsyncio], ids=lambda library: library.name)
def library(request):
    return request.param


@pytest.fixture
def outside():
    return Outside()


@pytest.fixture
def closed(location, library, outside):
    """Each kind of store, with no system on it yet. Under `mock_clock`, time passes in `elapse`."""
    return Bench(location, library, outside)


@pytest.fixture
async def bench(closed):
    async with closed.open():
        yield closed


@pytest.fixture
async def virtual(library, outside):
    """A system in memory, for a test that asks for `autojump_clock`."""
    async with (bench := Bench(":memory:", library, outside)).open():
        yield bench


def pytest_itemcollected(item):
    """Leave asyncio on a disk to the full run, as no code of workflows tells the stores apart."""
    chosen = getattr(getattr(item, "callspec", None), "params", {})
    if chosen.get("library") is OnAsyncio and chosen.get("location", "memory") != "memory":
        item.add_marker(pytest.mark.full)
