"""One turn at a time, and each whole or not at all."""

import pytest
import trio

import einkorn as ek


class No(ek.Refusal):
    pass


ERRORS = {"refusal": No, "listed": LookupError, "crash": ZeroDivisionError}


@ek.actor
class Inbox:
    def __init__(self):
        self.notes = []

    async def note(self, value):
        self.notes.append(value)

    async def read(self):
        return self.notes


@ek.grain
@ek.raises(LookupError)
@ek.lifecycle(turn_timeout=10)
class Ledger:
    rows: list[list[int]] = [[]]
    count: ek.u64 = 0

    def _write(self, value):
        self.rows[0].append(value)
        self.count += 1

    async def write(self, value, error=None):
        self._write(value)
        if error:
            raise ERRORS[error](value)

    async def write_and_tell(self, value, error, inbox):
        await ek.tell(inbox.note, value)
        await self.write(value, error)

    async def write_slowly(self, value, seconds, stubborn=False):
        self._write(value)
        try:
            await trio.sleep(seconds)
        except trio.Cancelled:
            if not stubborn:
                raise

    async def write_there_then_refuse(self, key):
        await ek.lookup(Ledger, key).write(1)
        raise No

    async def bump(self):
        seen = self.count
        await trio.lowlevel.checkpoint()
        self.count = seen + 1
        return self.count

    async def tell_many(self, inbox, count):
        values = []
        for value in range(count):
            values[:] = [value]
            await ek.tell(inbox.note, values)

    async def try_to_tell(self, inbox):
        ek.try_tell(inbox.note, 1)

    async def read(self):
        return self.rows, self.count


@pytest.mark.parametrize("error", ERRORS)
async def test_a_turn_that_raises_leaves_no_trace(location, error):
    async with ek.open_system(location) as system:
        ledger, inbox = system.lookup(Ledger, "a"), await system.spawn(Inbox)
        await ledger.write(1)
        with pytest.raises(ERRORS[error]):
            await ledger.write(2, error)
        with pytest.raises(ERRORS[error]):
            await ledger.write_and_tell(3, error, inbox)
        await ledger.write_and_tell(4, None, inbox)
        assert await ledger.read() == ([[1, 4]], 2)
        assert await inbox.read() == [4]
    async with ek.open_system(location) as system:
        assert await system.lookup(Ledger, "a").read() == ([[1, 4]], 2)


@pytest.mark.parametrize(("error", "tombstones"), [("refusal", 0), ("listed", 0), ("crash", 1)])
async def test_only_a_crash_leaves_a_tombstone_and_none_binds_the_name(
    system, store, error, tombstones
):
    with pytest.raises(ERRORS[error]):
        await system.lookup(Ledger, "a").write(1, error)
    assert await store.count_tombstones() == tombstones
    assert await system.resolve(Ledger, "a") is None


async def test_a_rollback_keeps_the_earlier_turns_that_are_not_on_disk_yet(system, store, start):
    ledger = system.lookup(Ledger, "a")
    with store.holding_commits():
        await start(ledger.write, 1)
        await start(ledger.write, 2, "crash")
        await start(ledger.write, 3)
    assert await ledger.read() == ([[1, 3]], 2)


async def test_an_awaited_call_is_not_undone(system):
    with pytest.raises(No):
        await system.lookup(Ledger, "a").write_there_then_refuse("b")
    assert await system.lookup(Ledger, "b").read() == ([[1]], 1)


async def test_turns_never_overlap_whichever_key_leads_to_the_grain(system):
    await system.bind("alias", system.lookup(Ledger, "a"))
    keys = ["a", "alias", await system.resolve(Ledger, "a")]
    await ek.stop(system.lookup(Ledger, "a"))
    results = []

    async def bump(key):
        results.append(await system.lookup(Ledger, key).bump())

    async with trio.open_nursery() as nursery:
        for key in keys * 20:
            nursery.start_soon(bump, key)
    assert sorted(results) == list(range(1, 61))
    assert system.statistics().active_grains == 1


async def test_wrong_arguments_are_the_callers_mistake(system, store):
    with pytest.raises(TypeError, match="write"):
        await system.lookup(Ledger, "a").write()
    assert await store.count_tombstones() == 0


async def test_tells_to_an_actor_arrive_in_order_and_as_they_were_sent(system):
    inbox = await system.spawn(Inbox)
    await system.lookup(Ledger, "a").tell_many(inbox, 1500)
    assert await inbox.read() == [[value] for value in range(1500)]


async def test_a_tell_to_an_actor_that_has_ended_does_not_undo_the_turn(system):
    ledger, inbox = system.lookup(Ledger, "a"), await system.spawn(Inbox)
    await ek.stop(inbox)
    await ledger.write_and_tell(1, None, inbox)
    assert await ledger.read() == ([[1]], 1)


async def test_try_tell_is_refused_in_a_grains_turn(system):
    inbox = await system.spawn(Inbox)
    with pytest.raises(RuntimeError, match="try_tell"):
        await system.lookup(Ledger, "a").try_to_tell(inbox)
    assert await inbox.read() == []


@pytest.mark.parametrize("stubborn", [False, True])
async def test_a_turn_past_its_timeout_is_undone_and_the_queue_goes_on(
    autojump_clock, virtual, begin, stubborn
):
    ledger = virtual.lookup(Ledger, "a")
    stuck = await begin(ledger.write_slowly, 1, 1000, stubborn)
    await ledger.write(2)
    with pytest.raises(TimeoutError, match="turn_timeout"):
        await stuck.result()
    assert await ledger.read() == ([[2]], 1)


async def test_cancelling_withdraws_a_queued_call_but_not_a_running_one(
    autojump_clock, virtual, begin
):
    ledger = virtual.lookup(Ledger, "a")
    calls = [await begin(ledger.write_slowly, value, 5) for value in (1, 2)]
    for call in calls:
        call.scope.cancel()
        await call.result()
    assert trio.current_time() == 0
    assert await ledger.read() == ([[1]], 1)


async def test_a_deadline_says_whether_the_turn_may_have_run(autojump_clock, virtual, begin):
    ledger = virtual.lookup(Ledger, "a")
    hasty = ek.options(ledger, timeout=1)
    running, queued = await begin(hasty.write_slowly, 1, 5), await begin(hasty.write, 2)
    with pytest.raises(ek.OutcomeUnknown):
        await running.result()
    with pytest.raises(ek.NotDelivered):
        await queued.result()
    assert await ledger.read() == ([[1]], 1)


async def test_stop_lets_the_running_turn_finish_and_the_grain_comes_back(
    autojump_clock, virtual, begin
):
    ledger = virtual.lookup(Ledger, "a")
    running = await begin(ledger.write_slowly, 1, 2)
    await ek.stop(ledger)
    await running.result()
    assert virtual.statistics().active_grains == 0
    assert await ledger.read() == ([[1]], 1)


@pytest.mark.parametrize(("reason", "grace"), [("shutdown", 5), ("killed", 0)])
async def test_stop_undoes_a_stuck_turn_and_the_queue_goes_on(
    autojump_clock, virtual, begin, reason, grace
):
    ledger = virtual.lookup(Ledger, "a")
    stuck, queued = await begin(ledger.write_slowly, 1, 1000), await begin(ledger.write, 2)
    await ek.stop(ledger, reason)
    assert trio.current_time() == grace
    with pytest.raises(ek.ActorGone):
        await stuck.result()
    await queued.result()
    assert await ledger.read() == ([[2]], 1)


@pytest.mark.parametrize(("reason", "tombstones"), [("shutdown", 0), ("killed", 1)])
async def test_only_an_unclean_stop_leaves_a_tombstone(system, store, reason, tombstones):
    await system.lookup(Ledger, "a").write(1)
    await ek.stop(system.lookup(Ledger, "a"), reason)
    assert await store.count_tombstones() == tombstones


async def test_several_callers_can_stop_one_grain_at_once(system, store, start):
    ledger = system.lookup(Ledger, "a")
    with store.holding_commits():
        await start(ledger.write, 1)
        stops = [await start(ek.stop, ledger) for _ in range(2)]
    for stop in stops:
        await stop.result()


async def test_stopping_a_grain_that_is_not_active_does_not_load_it(system, store):
    await ek.stop(system.lookup(Ledger, "a"))
    assert store.loads == 0


@pytest.mark.parametrize("key", ["alias", "id"])
async def test_stop_reaches_the_activation_by_any_key(system, key):
    ledger = system.lookup(Ledger, "a")
    await system.bind("alias", ledger)
    await ledger.write(1)
    await ek.stop(system.lookup(Ledger, await system.resolve(Ledger, "a") if key == "id" else key))
    assert system.statistics().active_grains == 0
