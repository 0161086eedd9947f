"""ek.blocking, as a host and as a client."""

import inspect
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import trio
from bridged import Doorman, Till, TillIsShort, TillOpened
from processes import PATIENCE

import einkorn as ek


@pytest.fixture(params=["host", "client"])
def facade(request, tmp_path):
    with ExitStack() as stack:
        facade = stack.enter_context(ek.blocking.open_system(tmp_path, classes=[Till]))
        if request.param == "client":
            facade = stack.enter_context(ek.blocking.connect(tmp_path))
        yield facade


def test_threads_share_it(facade):
    till = facade.lookup(Till, "a")
    with ThreadPoolExecutor(8) as pool:
        totals = pool.map(lambda _: facade.call(till.add, amount=1), range(200))
    assert sorted(totals) == list(range(1, 201))
    with pytest.raises(TillIsShort):
        facade.call(till.add, -201)


def test_refs_work_from_inside_arguments_results_and_events(facade):
    payer, payee = facade.lookup(Till, "a"), facade.lookup(Till, "b")
    with facade.subscribe("tills", TillOpened) as events:
        assert facade.call(payer.pay, [payee]) == {"payer": payer}
        assert facade.call(next(events).till.add, 5) == 5
    assert facade.call(payee.add) == 1
    assert facade.call(payee.note, payer) == [payer]
    assert facade.call(facade.call(payer.hire).see, "me") == ["me"]


def test_tells_verbs_and_events(facade):
    till = facade.lookup(Till, "a")
    once = ek.options(till, idempotency_key="k")
    assert [facade.call(once.add, 1), facade.call(once.add, 1)] == [1, 1]
    assert facade.call(ek.status, till).lifecycle == "running"
    with facade.subscribe("bell") as bell:
        facade.call(ek.cancel, facade.call(ek.tell_after, 3600, till.ring, "never"))
        with pytest.raises(TimeoutError):
            bell.receive(timeout=0.01)
        facade.tell(till.ring, "told")
        assert bell.receive() == "told"
        facade.call(ek.tell_after, 0.001, till.ring, "reminded")
        assert bell.receive(timeout=60) == "reminded"
        facade.publish("bell", "last")
        assert next(bell) == "last"
        threading.Timer(0.01, bell.close).start()
        assert list(bell) == []


def test_a_timeout_of_zero_takes_what_is_there():
    with ek.blocking.open_system(":memory:") as system, system.subscribe("n") as events:
        system.publish("n", 1)
        assert events.receive(timeout=0) == 1
        with pytest.raises(TimeoutError):
            events.receive(timeout=0)


@pytest.mark.parametrize("way", ["host", "client"])
def test_the_events_that_came_before_the_end_can_be_read_after_it(tmp_path, way):
    with ExitStack() as outer:
        with ExitStack() as stack:
            facade = stack.enter_context(ek.blocking.open_system(tmp_path, classes=[Till]))
            if way == "client":
                facade = stack.enter_context(ek.blocking.connect(tmp_path))
            events = outer.enter_context(facade.subscribe("n"))
            with facade.subscribe("n") as witness:
                for number in range(300):
                    facade.publish("n", number)
                    assert witness.receive() == number
        assert list(events) == list(range(300))


def test_an_event_of_another_type_does_not_lift_the_timeout():
    with ek.blocking.open_system(":memory:") as system, system.subscribe("n", int) as numbers:
        system.publish("n", "no number")
        (rescue := threading.Timer(PATIENCE, numbers.close)).start()
        with pytest.raises(TimeoutError):
            numbers.receive(timeout=0.01)
        rescue.cancel()


def test_a_system_can_be_administered():
    with ek.blocking.open_system(":memory:") as system:
        till = system.lookup(Till, "a")
        system.call(till.add, 1)
        assert list(system.keys(Till)) == ["a"]
        system.bind("b", till)
        assert system.resolve(Till, "b") == system.resolve(Till, "a") is not None
        system.tell(till.divide, 0)
        system.call(ek.testing.settle, system)
        assert system.tombstones.classify(*system.tombstones.list()).matches == 1
        assert system.parked.drop(system.parked.list()) == 1
        assert system.inspect(system.spawn(Doorman)).status.lifecycle == "running"
        system.delete(till)
        assert list(system.keys(Till)) == []
    assert system.statistics().commits > 0


def test_it_has_every_method_that_trios_system_and_client_have(tmp_path):
    def public(thing):
        return {name for name in dir(thing) if not name.startswith("_")}

    with ek.blocking.open_system(tmp_path) as system, ek.blocking.connect(tmp_path) as client:
        for facade in (system, client, system.tombstones, system.parked, system.quarantine):
            assert public(facade._inner) - public(facade) <= {"heap"}
            assert not any(inspect.iscoroutinefunction(getattr(facade, n)) for n in public(facade))


def test_a_system_that_ends_by_itself_refuses_calls_and_raises_at_the_end():
    with pytest.raises(SystemExit, match="3"), ek.blocking.open_system(":memory:") as system:
        with pytest.raises(ek.SystemClosed):
            system.call(system.spawn(Doorman).leave)
        with pytest.raises(ek.SystemClosed):
            system.spawn(Doorman)


def test_a_handler_cannot_block_on_its_own_system_but_its_worker_thread_can():
    @ek.actor
    class Insider:
        async def block(self) -> int:
            return system.call(till.add, 1)

        async def block_in_a_thread(self) -> int:
            return await trio.to_thread.run_sync(system.call, till.add, 1)

    with ek.blocking.open_system(":memory:") as system:
        till, insider = system.lookup(Till, "a"), system.spawn(Insider)
        assert system.call(insider.block_in_a_thread) == 1
        with pytest.raises(RuntimeError, match=r"use await ref\.method"):
            system.call(insider.block)
