"""Ask, tell and try_tell. A handler with no await must behave as one that has some."""

import contextvars
import threading
from dataclasses import dataclass

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek

user = contextvars.ContextVar("user", default="nobody")


@dataclass
class Order:
    items: list


@ek.actor
class Desk:
    def __init__(self, action):
        self.action = action

    async def fast(self, value: Order | None = None):
        return self.action(self, value)

    async def slow(self, value: Order | None = None):
        await trio.lowlevel.checkpoint()
        return self.action(self, value)


@pytest.fixture(params=["fast", "slow"])
def handler(request, system):
    """Makes `ref.method` of a new actor whose handler is `action(self, value)`."""

    async def make(action):
        return getattr(await system.spawn(Desk, action), request.param)

    return make


async def test_an_ask_returns_the_result(handler):
    double = await handler(lambda self, n: 2 * n)
    assert (await double(2), await double(value=3)) == (4, 6)


async def test_all_mail_from_one_task_stays_in_order(handler):
    log = []
    note = await handler(lambda self, n: log.append(n))
    for n in range(0, 900, 3):
        assert await ek.tell(note, n) is None
        assert ek.try_tell(note, n + 1) is ek.Sent.ACCEPTED
        await note(n + 2)
    assert log == list(range(900))


async def test_turns_never_overlap(system, autojump_clock):
    @ek.actor
    class Tally:
        count = 0

        async def slow(self):
            count = self.count
            await trio.sleep(0.1)
            self.count = count + 1

        async def fast(self):
            self.count += 1
            return self.count

    tally = await system.spawn(Tally)
    async with trio.open_nursery() as nursery:
        for method in [tally.slow, tally.fast] * 20:
            nursery.start_soon(method)
            await trio.sleep(0.01)
    assert await tally.fast() == 41


async def test_a_handler_can_tell_its_own_private_method(system):
    @ek.actor
    class Planner:
        async def plan(self):
            await ek.tell(self._later, "told")
            log.append("planned")

        async def _later(self, word):
            log.append(word)

    log = []
    await (await system.spawn(Planner)).plan()
    await wait_all_tasks_blocked()
    assert log == ["planned", "told"]


async def test_arguments_and_results_travel_by_value(handler):
    kept = []
    keep = await handler(lambda self, order: kept.append(order) or kept)
    await ek.tell(keep, order := Order([1]))
    order.items.append(2)
    result = await keep(value=order)
    order.items.append(3)
    result[0].items.clear()
    assert kept == [Order([1]), Order([1, 2])]


async def test_an_argument_that_cannot_be_sent_fails_before_the_turn(handler):
    log = []
    note = await handler(lambda self, value: log.append(value))
    with pytest.raises(ek.NotSendable, match=r"value\.items\[1\]"):
        await note(Order([0, threading.Lock()]))
    with pytest.raises(ek.NotSendable):
        ek.try_tell(note, object())
    with pytest.raises(ek.TooLarge, match="max_bytes"):
        await ek.tell(note, bytes(17 * 2**20))
    await note(1)
    assert log == [1]


async def test_self_cannot_be_sent(handler):
    leak = await handler(lambda self, really: self if really else "well")
    with pytest.raises(ek.NotSendable):
        await leak(True)
    assert await leak(False) == "well"


@pytest.mark.parametrize("method", ["fast", "slow"])
async def test_a_result_that_cannot_be_rebuilt_fails_only_its_own_call(method):
    class Brittle:
        pass

    ek.register(Brittle, name=f"Brittle_{method}", encode=lambda _: 0, decode=lambda n: 1 / n)
    async with ek.open_system(":memory:") as system:
        get = getattr(await system.spawn(Desk, lambda self, n: n or Brittle()), method)
        with pytest.raises(ek.SchemaError):
            await get(0)
        assert await get(1) == 1


async def test_wrong_arguments_are_the_callers_error_and_no_crash(handler, caplog):
    echo = await handler(lambda self, value: value)
    with pytest.raises(TypeError, match="Desk"):
        await echo(1, 2)
    with pytest.raises(TypeError, match="colour"):
        await ek.tell(echo, colour="red")
    with pytest.raises(TypeError, match="multiple values"):
        ek.try_tell(echo, 1, value=1)
    assert await echo(1) == 1
    assert not caplog.records


async def test_tell_takes_a_method_of_a_ref_and_not_its_call(handler):
    echo = await handler(lambda self, value: value)
    for wrong in (echo(1), print, Desk(None).fast):
        with pytest.raises(TypeError, match=r"ek\.tell takes"):
            await ek.tell(wrong)


async def test_context_variables_leak_neither_in_nor_out_nor_onward(handler):
    def swap(self, name):
        before = user.get()
        user.set(name)
        return before

    user.set("caller")
    call = await handler(swap)
    assert [await call("first"), await call("second")] == ["nobody", "nobody"]
    assert user.get() == "caller"
    with pytest.raises(RuntimeError):
        ek.context()


async def test_each_message_has_an_id_of_its_own(handler):
    ids = await handler(lambda self, _: {ek.context().message_id, ek.context().message_id})
    assert len(await ids() | await ids()) == 2


async def test_a_caller_that_is_already_cancelled_sends_nothing(handler):
    log = []
    note = await handler(lambda self, n: log.append(n))
    for send in (note, lambda n: ek.tell(note, n)):
        with trio.CancelScope() as scope:
            scope.cancel()
            await send(1)
        assert scope.cancelled_caught
    await note(2)
    assert log == [2]


async def test_what_the_caller_is_handling_stays_out_of_the_tombstone(handler, caplog):
    divide = await handler(lambda self, n: 1 / n)
    try:
        raise KeyError("the caller's secret")
    except KeyError:
        with pytest.raises(ZeroDivisionError):
            await divide(0)
    assert "ZeroDivisionError" in caplog.text
    assert "secret" not in caplog.text


async def test_a_crash_restarts_and_terminate_ends(handler):
    def act(self, what):
        if what == "quit":
            ek.terminate()
        self.count = getattr(self, "count", 0) + 1 // what
        return self.count

    call = await handler(act)
    assert [await call(1), await call(1)] == [1, 2]
    with pytest.raises(ZeroDivisionError):
        await call(0)
    assert await call(1) == 1
    assert await call("quit") is None
    with pytest.raises(ek.ActorGone):
        await call(1)


async def test_a_loop_of_asks_lets_other_tasks_run(handler, nursery):
    async def neighbour():
        ran.set()

    ran = trio.Event()
    echo = await handler(lambda self, n: n)
    nursery.start_soon(neighbour)
    for n in range(1000):
        await echo(n)
    assert ran.is_set()


async def test_an_idle_actor_has_no_task(handler):
    for n in range(2000):
        await (await handler(lambda self, n: n))(n)
    assert trio.lowlevel.current_statistics().tasks_living < 20
