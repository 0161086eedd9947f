"""Long reads take turns, and never keep a short one waiting."""

import pytest
import trio

import einkorn as ek
from einkorn.grains.data.queries import _search


@ek.grain
class Counted:
    n: int = 0

    async def add(self) -> None:
        self.n += 1


@pytest.mark.trio_client
@pytest.mark.parametrize("by_client", [False, True])
async def test_a_short_query_passes_any_number_of_scans(url, monkeypatch, by_client):
    scans, offer, held, let_go = 10, _search.Search._offer, [], trio.Event()

    async def offer_slowly(search, rows, collector):
        """Have a scan go on reading until it is let go."""
        if not search.looks_up_keys and rows[0].id == 0:
            while not let_go.is_set():
                held.append(search)
                await search._view.record("Counted", b"M")
        await offer(search, rows, collector)

    async def count(place):
        counts.append(await place.find(Counted).count())

    counts = []
    monkeypatch.setattr(_search.Search, "_offer", offer_slowly)
    async with ek.open_system(url, classes=[Counted]) as system, ek.connect(url) as client:
        for key in range(3):
            await system.lookup(Counted, key).add()
        place = client if by_client else system
        async with trio.open_nursery() as nursery:
            for _ in range(scans):
                nursery.start_soon(count, place)
            while len(set(held)) < 4:
                await trio.sleep(0.01)
            assert (await place.find(Counted, key=1).first()).state.n == 1
            assert not counts
            let_go.set()
    assert counts == [3] * scans
