import pytest
import trio

import einkorn as ek


class Meeting:
    def __init__(self):
        self.begun = trio.Event()


@ek.actor
class Courier:
    async def relay(self, first, *rest):
        return await first.relay(*rest)


@ek.grain
class Hop:
    n: int = 0
    meeting: Meeting = ek.consume()

    async def relay(self, first=None, *rest):
        self.n += 1
        return self.n if first is None else await first.relay(*rest)

    async def meet(self, other):
        await self.meeting.begun.wait()
        return await other.relay()


@pytest.fixture
def meeting():
    return Meeting()


@pytest.fixture
async def system(store, meeting):
    async with ek.open_system(store, provide={Meeting: meeting}) as system:
        yield system


@pytest.mark.parametrize("path", ["aa", "aba", "abca"])
async def test_a_cycle_is_refused_with_its_path_and_all_stay_usable(system, path):
    hops = [system.lookup(Hop, key) for key in path]
    with pytest.raises(ek.Deadlock, match=".*".join(f"Hop/{key}" for key in path)):
        await hops[0].relay(*hops[1:])
    assert [await hop.relay() for hop in hops[1:]] == [1] * len(hops[1:])


@pytest.mark.parametrize("through", ["alias", "id", "actor"])
async def test_a_cycle_is_found_in_disguise(system, through):
    a, b = system.lookup(Hop, "a"), system.lookup(Hop, "b")
    await system.bind("alias", a)
    way_back = {
        "alias": [system.lookup(Hop, "alias")],
        "id": [system.lookup(Hop, await system.resolve(Hop, "a"))],
        "actor": [await system.spawn(Courier), a],
    }
    with pytest.raises(ek.Deadlock):
        await a.relay(b, *way_back[through])
    assert await a.relay() == 1


@pytest.mark.parametrize("suffix", ["", " alias"])
async def test_a_cycle_between_independent_callers_fails_one(system, meeting, start, suffix):
    for key in "ab":
        await system.bind(f"{key} alias", system.lookup(Hop, key))
    calls = [
        await start(system.lookup(Hop, me).meet, system.lookup(Hop, you + suffix))
        for me, you in ("ab", "ba")
    ]
    meeting.begun.set()
    outcomes = set()
    for call in calls:
        try:
            outcomes.add(await call.result())
        except ek.Deadlock as error:
            assert "Hop/a" in str(error) and "Hop/b" in str(error)
            outcomes.add("deadlock")
    assert outcomes == {1, "deadlock"}
    assert sorted([await system.lookup(Hop, key).relay() for key in "ab"]) == [1, 2]


@pytest.mark.parametrize("hook", ["on_activate", "on_deactivate"])
async def test_a_hook_that_asks_its_own_grain_is_refused(system, hook):
    refused = []

    async def ask_myself(self):
        try:
            await ek.ref(self).relay()
        except ek.Deadlock:
            refused.append(hook)

    selfish = system.lookup(ek.grain(type("Selfish", (Hop,), {hook: ask_myself})), 1)
    await selfish.relay()
    await ek.stop(selfish)
    assert refused == [hook]


async def test_a_turn_that_only_waits_for_its_commit_is_no_part_of_a_cycle(system, store, start):
    a, b = system.lookup(Hop, "a"), system.lookup(Hop, "b")
    with store.holding_commits():
        there, back = await start(a.relay, b), await start(b.relay, a)
    assert (await there.result(), await back.result()) == (1, 2)
