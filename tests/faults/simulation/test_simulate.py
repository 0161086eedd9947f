"""`ek.testing.simulate`, as a user meets it."""

import gc
import logging
import random
import signal
import unittest
import weakref
from contextlib import asynccontextmanager, suppress

import pytest
import trio
from processes import python

import einkorn as ek
from einkorn.testing import SimulationFailure, settle, simulate

FAULTS = (ek.StoreError, ek.OutcomeUnknown, ek.NotDelivered)
BOTH = pytest.mark.parametrize(("nodes", "seeds"), [(1, range(30)), (3, range(6))])


@ek.grain
class Tally:
    n: int = 0

    async def add(self, amount: int = 1) -> int:
        self.n += amount
        await ek.publish("tallies", self.n)
        return self.n

    async def add_here_and_there(self, other: str) -> None:
        self.n += 1
        await ek.lookup(Tally, other).add()

    async def read(self) -> int:
        return self.n

    @ek.retry(attempts=1)
    async def crash(self, peer: "Tally | None" = None) -> None:
        raise ValueError("on purpose")

    @ek.retry(attempts=1)
    async def pass_on(self, to: str) -> None:
        await ek.options(ek.lookup(Tally, to), idempotency_key=ek.context().message_id).add()
        await ek.start_task(self._add_later)

    @ek.retry(attempts=1)
    async def _add_later(self) -> None:
        await trio.sleep(0.01)
        await ek.tell(ek.options(ek.ref(self), idempotency_key=ek.context().message_id).add)


@ek.actor
class Doubler:
    def __init__(self, tally: Tally):
        self.tally = tally

    async def double(self) -> int:
        return 2 * await self.tally.read()


async def insist(call, *args):
    while True:
        with suppress(*FAULTS):
            return await call(*args)


def keyed(ref, key):
    return ek.options(ref, idempotency_key=str(key))


def failure_of(scenario, **options):
    with pytest.raises(SimulationFailure) as caught:
        simulate(scenario, **options)
    return caught.value


async def count_twice(system):
    tally = system.lookup(Tally, "t")
    for n in range(8):
        await insist(keyed(tally, n).add_here_and_there, "u")
    await settle(system)
    assert await system.lookup(Tally, "u").read() == 8


@BOTH
def test_a_retry_with_a_key_passes(nodes, seeds):
    ran = []

    async def scenario(system):
        tally = system.lookup(Tally, "t")
        ran.append([await insist(keyed(tally, n).add) for n in range(8)])

    simulate(scenario, nodes=nodes, seeds=seeds)
    assert ran == [list(range(1, 9))] * len(seeds)


@pytest.mark.parametrize("nodes", [1, 3])
def test_a_failure_names_its_seed_and_its_few_faults_and_comes_again(nodes):
    failure = failure_of(count_twice, nodes=nodes)
    assert isinstance(failure.__cause__, AssertionError)
    assert len(failure.faults) == 1 == failure.trace.count("FAULT")
    assert f"seeds=[{failure.seed}]" in str(failure) and failure.faults[0] in str(failure)
    assert "Tally/u.add() begins" in failure.trace
    assert failure_of(count_twice, nodes=nodes, seeds=[failure.seed]).args == failure.args


def test_a_failure_that_needs_no_fault_is_shown_with_none():
    async def scenario(system):
        for n in range(20):
            await insist(keyed(system.lookup(Tally, "t"), n).add)
        pytest.fail("always")

    failure = failure_of(scenario, seeds=[5])
    assert failure.faults == () and "It takes no fault" in str(failure)


def test_a_call_that_a_fault_fails_comes_with_advice():
    async def scenario(system):
        for _ in range(8):
            await system.lookup(Tally, "t").add()

    assert "idempotency key" in str(failure_of(scenario))


@BOTH
def test_faults_park_nothing_and_settle_waits_for_what_they_delayed(nodes, seeds):
    async def scenario(system):
        for n in range(4):
            await insist(ek.tell, keyed(system.lookup(Tally, "from"), n).pass_on, "to")
        await trio.sleep(3)
        await settle(system)
        assert await system.parked.list() == []
        assert [await system.lookup(Tally, key).read() for key in ("from", "to")] == [4, 4]

    simulate(scenario, nodes=nodes, seeds=seeds)


@pytest.mark.parametrize("nodes", [1, 3])
def test_the_scenario_can_do_what_a_system_can(nodes):
    async def scenario(system):
        tally = system.lookup(Tally, "t")
        await insist(ek.tell, keyed(tally, "crash").crash, tally)
        await insist(ek.tell_after, 5, keyed(tally, "later").add, 10)
        await insist(system.bind, "alias", tally)
        await settle(system, after=5)
        async with system.subscribe("tallies") as events:
            assert await system.lookup(Tally, "alias").add() == await anext(events) == 11
        assert [key async for key in system.keys(Tally)] == ["t"]
        assert await system.resolve(Tally, "alias") == await system.resolve(Tally, "t") is not None
        assert (await system.inspect(tally)).status.lifecycle == "running"

        tombstone, *_ = await system.tombstones.list("Tally/t")
        assert tombstone.error_type == "ValueError" and tombstone.node.startswith("node")
        assert system.tombstones.classify(tombstone, window=3600).matches >= 1
        parked = await system.parked.list()
        assert parked[0].arguments == {"peer": tally}
        assert system.statistics().parked == len(parked) == await system.parked.retry(parked)
        await settle(system)
        assert await system.parked.drop(await system.parked.list()) == len(parked)

        system.quarantine.configure(enabled=True, threshold=1)
        with pytest.raises(ValueError):
            await tally.crash()
        assert [mark.subject for mark in await system.quarantine.list()] == ["Tally/t"]
        assert await system.quarantine.clear(tally)

        assert await (await system.spawn(Doubler, tally)).double() == 22
        assert system.statistics().active_grains == 1
        system.touch(tally)
        assert await system.passivate_idle(trio.current_time() + 3600) == 1
        await system.delete(tally)
        assert await tally.read() == 0

    simulate(scenario, nodes=nodes, seeds=range(4))


class Journal(list):
    pass


@ek.grain
class Sleeper:
    journal: Journal = ek.consume()

    async def nap(self) -> None:
        self.journal.append("lay down")
        try:
            await trio.sleep(0.01)
        finally:
            self.journal.append("got up")


def test_a_killed_node_runs_no_finally_block_and_its_resources_are_closed_in_the_end():
    unfinished, open_journals, journal = [], [], Journal()

    @asynccontextmanager
    async def open_journal():
        open_journals.append(None)
        try:
            yield journal
        finally:
            open_journals.pop()

    async def scenario(system):
        journal.clear()
        for _ in range(8):
            await insist(system.lookup(Sleeper, 1).nap)
        await settle(system)
        unfinished.append(journal.count("lay down") - journal.count("got up"))

    simulate(scenario, seeds=range(20), provide={Journal: ek.resource(open_journal)})
    assert max(unfinished) > 0 and open_journals == []


@pytest.mark.parametrize(("nodes", "why"), [(1, "every task waits"), (3, "max_steps=5,000")])
def test_a_scenario_that_hangs_fails(nodes, why):
    failure = failure_of(lambda _: trio.sleep_forever(), nodes=nodes, max_steps=5000)
    assert "hangs" in str(failure) and why in str(failure)


def test_time_passes_for_a_task_that_spins_and_not_for_a_thread():
    async def scenario(system):
        began = trio.current_time()
        with trio.fail_after(1):
            await trio.to_thread.run_sync(sum, range(100_000))
        assert trio.current_time() == began
        while trio.current_time() == began:
            await trio.sleep(0)

    simulate(scenario, seeds=[0])


def test_random_is_seeded_and_the_process_is_left_as_it_was(caplog):
    drawn, state = [], random.getstate()

    async def scenario(system):
        drawn.append((random.random(), ek.now()))
        with suppress(ValueError, *FAULTS):
            await system.lookup(Tally, "t").crash()

    simulate(scenario, seeds=[1, 2, 1])
    assert drawn[0] == drawn[2] != drawn[1]
    assert random.getstate() == state and caplog.records == []
    assert logging.getLogger("einkorn").filters == []


def test_nodes_that_were_killed_do_not_stay_in_memory():
    class Resource:
        pass

    resources = []

    @ek.resource
    @asynccontextmanager
    async def provide():
        resources.append(weakref.ref(resource := Resource()))
        yield resource

    async def scenario(system):
        for number in range(20):
            await insist(keyed(system.lookup(Tally, "a"), number).pass_on, "b")

    simulate(scenario, seeds=range(10), provide={Resource: provide})
    gc.collect()
    assert len(resources) > 10
    assert [resource for resource in resources if resource() is not None] == []


def test_ctrl_c_is_not_a_failure():
    async def scenario(system):
        async with trio.open_nursery():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(scenario)


@pytest.mark.parametrize(
    "kind",
    [pytest.skip.Exception, pytest.xfail.Exception, pytest.exit.Exception, unittest.SkipTest],
)
def test_a_word_to_the_test_runner_is_not_a_failure(kind):
    runs = []

    async def scenario(system):
        runs.append(await insist(system.lookup(Tally, "t").add))
        async with trio.open_nursery():
            raise kind("not here")

    with pytest.raises(kind, match="not here"):
        simulate(scenario)
    assert len(runs) == 1


@pytest.mark.parametrize("where", ["scenario", "handler", "runtime"])
def test_the_tests_timeout_ends_the_search_wherever_it_lands(where):
    runs = []

    def ring():
        signal.raise_signal(signal.SIGALRM)

    def time_out(*_):
        pytest.fail("Timeout")  # as pytest-timeout does

    @ek.actor
    class AlarmClock:
        async def go_off(self) -> None:
            ring()

    async def scenario(system):
        runs.append(await settle(system))
        if where == "scenario":
            ring()
        elif where == "handler":
            with suppress(RuntimeError):
                await (await system.spawn(AlarmClock)).go_off()
        else:
            trio.lowlevel.current_trio_token().run_sync_soon(ring)
            await trio.sleep_forever()

    before = signal.signal(signal.SIGALRM, time_out)
    try:
        with pytest.raises(pytest.fail.Exception, match="Timeout"):
            simulate(scenario, seeds=range(3))
        assert signal.getsignal(signal.SIGALRM) is time_out and len(runs) == 1
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"seeds": 100}, TypeError, "range"),
        ({"seeds": []}, ValueError, "empty"),
        ({"seeds": ["a"]}, TypeError, "a seed"),
        ({"nodes": 0}, ValueError, "nodes"),
        ({"tls": "certs"}, ValueError, "tls"),
        ({"call_timeout": -1}, ValueError, "call_timeout"),
        ({"colour": 1}, TypeError, "colour"),
    ],
)
def test_a_wrong_option_is_named(options, error, words):
    with pytest.raises(error, match=words):
        simulate(count_twice, **options)


async def test_it_says_that_it_needs_a_plain_def():
    with pytest.raises(RuntimeError, match="plain `def`"):
        simulate(count_twice)


def test_a_task_that_cannot_be_cancelled_fails_the_seed_and_does_not_hang_the_test():
    program = """if True:
        import trio, einkorn as ek

        async def scenario(system):
            with trio.CancelScope(shield=True):
                await trio.sleep_forever()

        try:
            ek.testing.simulate(scenario)
        except ek.testing.SimulationFailure as failure:
            print(failure)
    """
    assert "the scenario hangs" in python("-c", program).stdout


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_try_tell_arrives_at_most_once_and_settle_waits_for_it(nodes):
    async def scenario(system):
        tally = system.lookup(Tally, "a")
        assert ek.try_tell(tally.add) is ek.Sent.ACCEPTED
        await settle(system)
        assert (before := await tally.read()) <= 1
        ek.try_tell(tally.add)
        await settle(system)
        assert await tally.read() == before + 1

    simulate(scenario, seeds=range(3), nodes=nodes, classes=[Tally])
