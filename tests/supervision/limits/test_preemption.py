import functools
import traceback

import pytest
import trio

import einkorn as ek


def passed_through(method):
    @functools.wraps(method)
    async def wrapper(*args, **kwargs):
        return await method(*args, **kwargs)

    return wrapper


class Base:
    async def total(self, count: int):
        total = 0
        for number in range(count):
            total += number
        return total


@ek.actor
@ek.reductions(limit=10, yield_at="loop_backedge")
class Spinner(Base):
    def __init__(self, log):
        self.__log = log

    async def spin(self):
        while True:
            pass

    @passed_through
    async def stubborn(self):
        while True:
            try:
                continue
            except BaseException:
                pass

    async def tidy(self):
        try:
            await self.spin()
        finally:
            for number in range(100):
                self.__log.append(number)

    async def doubled(self, count: int):
        for _ in range(50):
            factor = 2
        return factor * await super().total(count)

    async def fail(self):
        for number in range(100):
            if number == 50:
                raise OSError("the very line")


@ek.actor
class Plain(Base):
    async def ping(self):
        return "pong"


@pytest.mark.parametrize("method", ["spin", "stubborn"])
async def test_others_answer_beside_an_endless_loop_and_stop_ends_it(system, method):
    spinner, plain = await system.spawn(Spinner, []), await system.spawn(Plain)
    await ek.tell(getattr(spinner, method))
    while (await ek.status(spinner)).yields < 3:
        assert await plain.ping() == "pong"
    await ek.stop(spinner, "killed")
    [tombstone] = await system.tombstones.list()
    assert "while True:" in tombstone.traceback


async def test_a_graceful_stop_ends_it_after_the_grace(mock_clock):
    async with ek.open_system(":memory:") as system, trio.open_nursery() as nursery:
        spinner = await system.spawn(Spinner, [])
        await ek.tell(spinner.spin)
        while (await ek.status(spinner)).yields < 3:
            pass
        nursery.start_soon(ek.stop, spinner)
        while (await ek.status(spinner)).lifecycle == "running":
            mock_clock.jump(1)
    assert 5 <= trio.current_time() < 20


async def test_a_loop_in_a_clean_up_is_not_broken_off(system):
    spinner = await system.spawn(Spinner, log := [])
    await ek.tell(spinner.tidy)
    while (await ek.status(spinner)).yields < 3:
        pass
    await ek.stop(spinner, "killed")
    assert log == list(range(100))


async def test_each_pass_costs_one_reduction_also_in_inherited_methods(system):
    spinner, plain = await system.spawn(Spinner, []), await system.spawn(Plain)
    assert await spinner.doubled(950) == 2 * await plain.total(950) == 950 * 949
    assert ((await ek.status(spinner)).yields, (await ek.status(plain)).yields) == (100, 0)
    assert await Spinner([]).doubled(950) == 950 * 949


async def test_a_traceback_points_at_the_right_line(system):
    with pytest.raises(OSError, match="very") as caught:
        await (await system.spawn(Spinner, [])).fail()
    last = traceback.extract_tb(caught.tb)[-1]
    assert (last.filename, last.line) == (__file__, 'raise OSError("the very line")')


async def test_a_local_grain_keeps_its_closure_and_its_turn_timeout_ends_the_loop(mock_clock):
    step = 3

    @ek.reductions(yield_at="loop_backedge")
    @ek.grain
    @ek.lifecycle(turn_timeout=5)
    class Counter:
        count: int = 0

        async def forever(self):
            while True:
                self.count += step
                mock_clock.jump(0.01)

        async def get(self):
            return self.count

    async with ek.open_system(":memory:") as system:
        with pytest.raises(TimeoutError):
            await system.lookup(Counter, 1).forever()
        assert await system.lookup(Counter, 1).get() == 0


def test_a_class_with_no_source_is_refused():
    scope = {}
    exec("class Ghost:\n    async def spin(self):\n        while True: pass", scope)
    with pytest.raises(ek.DeclarationError, match=r"source of Ghost\.spin") as caught:
        ek.actor(ek.reductions(yield_at="loop_backedge")(scope["Ghost"]))
    assert (caught.value.code, caught.value.field) == ("E_CLUSTER_REDUCTIONS", "yield_at")


def test_an_unknown_place_to_yield_is_refused():
    with pytest.raises(ek.DeclarationError, match="yield_at must be one of"):
        ek.reductions(yield_at="calls")


@pytest.mark.parametrize("helper", ["_static", "_of_the_class"])
async def test_static_and_class_methods_are_counted_too(system, helper):
    @ek.actor
    @ek.reductions(limit=10, yield_at="loop_backedge")
    class Counter:
        @staticmethod
        async def _static():
            for _ in range(100):
                pass

        @classmethod
        async def _of_the_class(cls):
            for _ in range(100):
                pass

        async def count(self):
            await getattr(self, helper)()

    counter = await system.spawn(Counter)
    await counter.count()
    assert (await ek.status(counter)).yields == 10
