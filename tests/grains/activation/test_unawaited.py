"""A turn that forgets an `await` crashes, and commits nothing."""

import asyncio
import inspect
import types

import pytest
import trio

import einkorn as ek
from einkorn.testing import settle

FORGOTTEN = {
    "ek.tell(Payee/b.credit)": lambda self, to: ek.tell(to.credit),
    "ek.tell(self.credit)": lambda self, to: ek.tell(self.credit),
    "ek.tell_after(Payee/b.credit)": lambda self, to: ek.tell_after(0, to.credit),
    "ek.tell_at(Payee/b.credit)": lambda self, to: ek.tell_at(ek.now(), to.credit),
    "ek.tell_every(Payee/b.credit)": lambda self, to: ek.tell_every(1, to.credit),
    "ek.start_task(self.credit)": lambda self, to: ek.start_task(self.credit),
    "ek.publish(...)": lambda self, to: ek.publish("topic", 1),
    "ek.committed(...)": lambda self, to: ek.committed(),
    "its ask of Payee/b.credit": lambda self, to: to.credit(),
}


@ek.grain
class Payee:
    balance: int = 0

    async def credit(self):
        self.balance += 1

    async def forget(self, call):
        self.balance -= 1
        FORGOTTEN[call](self, ek.lookup(Payee, "b"))

    async def forget_one_of_many(self):
        self.balance -= 1
        kept = [ek.tell(self.credit) for _ in range(3)]
        await kept[0]
        await kept[2]

    async def forget_its_own_method(self, forget):
        self.balance -= 1
        if forget:
            self._pay(1)
        else:
            await self._pay(1)
            await ek.tell(self._pay, amount=1)

    async def _pay(self, amount):
        await trio.lowlevel.checkpoint()
        await ek.tell(ek.lookup(Payee, "b").credit)

    async def await_in_other_ways(self):
        to = ek.lookup(Payee, "b")
        for call in [to.credit(), ek.tell(to.credit)]:
            await call
        async with trio.open_nursery() as nursery:
            nursery.start_soon(to.credit)
        to.credit().close()

    async def read(self):
        return self.balance


class Paying:
    async def by_super(self):
        await credit_b()

    async def _by_base(self):
        await credit_b()


@ek.grain
class Forgetful(Paying):
    balance: int = 0

    async def by_super(self):
        self.balance -= 1
        super().by_super()

    async def by_base(self):
        self.balance -= 1
        Paying._by_base(self)

    async def by_function(self):
        self.balance -= 1
        credit_b()

    async def by_module(self):
        self.balance -= 1
        payments.credit()

    async def by_helper(self):
        self.balance -= 1
        await forgetful_helper()

    async def by_variable(self):
        self.balance -= 1
        receipt = self._first()  # noqa: F841

    async def by_comprehension(self):
        self.balance -= 1
        [self._second() for _ in range(2)]

    async def _first(self):
        await credit_b()

    async def _second(self):
        await credit_b()

    async def read(self):
        return self.balance


async def credit_b():
    await ek.tell(ek.lookup(Payee, "b").credit)


async def forgetful_helper():
    inner_helper()


async def inner_helper():
    await credit_b()


payments = types.ModuleType("payments")
payments.credit = credit_b


async def careful_helper():
    return 1


@ek.grain
class Careful:
    async def total(self):
        first = self._one()
        rest = [careful_helper() for _ in range(2)]
        await (_ := self._one())
        return await first + sum([await call for call in rest])

    async def _one(self):
        return 1


@ek.grain
class Launcher:
    nursery: trio.Nursery = ek.consume()

    async def launch(self):
        self.nursery.start_soon(ek.lookup(Payee, "b").credit)


@pytest.mark.parametrize("call", FORGOTTEN)
async def test_the_crash_names_the_call(system, call):
    payer = system.lookup(Payee, "a")
    with pytest.raises(RuntimeError, match="never awaited") as raised:
        await payer.forget(call)
    assert f"Payee/a.forget never awaited {call}," in str(raised.value)
    assert await payer.read() == 0
    assert len(await system.tombstones.list()) == 1


async def test_so_does_a_call_of_its_own_method(system):
    payer = system.lookup(Payee, "a")
    with pytest.raises(RuntimeError, match=r"never awaited self\._pay"):
        await payer.forget_its_own_method(True)
    await payer.forget_its_own_method(False)
    await settle(system)
    assert (await payer.read(), await system.lookup(Payee, "b").read()) == (-1, 2)


@pytest.mark.parametrize(
    ("method", "call"),
    [
        ("by_super", "self.by_super"),
        ("by_base", "self._by_base"),
        ("by_function", "credit_b"),
        ("by_module", "credit_b"),
        ("by_helper", "inner_helper"),
        ("by_variable", "self._first"),
        ("by_comprehension", "self._second"),
    ],
)
async def test_so_does_any_helper_whose_call_is_dropped(system, method, call):
    payer = system.lookup(Forgetful, "a")
    with pytest.raises(RuntimeError, match=rf"{method} never awaited {call}\("):
        await getattr(payer, method)()
    assert await payer.read() == 0


async def test_a_class_that_keeps_its_calls_is_left_as_it_is(system):
    before = Careful._one, careful_helper
    assert await system.lookup(Careful, "a").total() == 3
    assert (Careful._one, careful_helper) == before


async def test_the_sends_that_were_awaited_are_rolled_back_too(system):
    with pytest.raises(RuntimeError, match="never awaited"):
        await system.lookup(Payee, "a").forget_one_of_many()
    await settle(system)
    assert await system.lookup(Payee, "a").read() == 0


async def test_a_call_may_be_awaited_late_or_elsewhere_or_be_closed(system):
    await system.lookup(Payee, "a").await_in_other_ways()
    await settle(system)
    assert await system.lookup(Payee, "b").read() == 3


async def test_a_call_may_be_handed_to_a_nursery_that_outlives_the_turn():
    async with (
        trio.open_nursery() as nursery,
        ek.open_system(":memory:", provide={trio.Nursery: nursery}) as system,
    ):
        await system.lookup(Launcher, 1).launch()
        await trio.testing.wait_all_tasks_blocked()
        assert await system.lookup(Payee, "b").read() == 1


async def test_a_client_hears_of_it(tmp_path_factory):
    store = tmp_path_factory.mktemp("u")
    async with ek.open_system(store), ek.connect(store) as client:
        with pytest.raises(RuntimeError, match="never awaited"):
            await client.lookup(Payee, "a").forget("ek.tell(Payee/b.credit)")


async def test_frameworks_still_see_coroutine_functions(virtual):
    for function in (virtual.lookup(Payee, 1).credit, ek.tell, ek.tell_after, ek.publish):
        assert inspect.iscoroutinefunction(function)


def test_asyncio_takes_their_calls_for_coroutines():
    async def main():
        async with ek.aio.open_system(":memory:") as system:
            await asyncio.create_task(system.lookup(Payee, 1).credit())
            return await system.lookup(Payee, 1).read()

    assert asyncio.run(main()) == 1
