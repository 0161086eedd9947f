"""What a turn starts from, and what `ek.propagate` sends along."""

import asyncio
import base64
import decimal
from collections import defaultdict
from contextvars import Context, ContextVar
from dataclasses import dataclass
from decimal import Decimal
from unittest import mock

import numpy
import pytest
import trio
from post import elapse

import einkorn as ek
from einkorn.supervision import PROPAGATED
from einkorn.testing import settle

user = ContextVar("test user", default=None)
notes = ContextVar("notes")


@pytest.fixture(autouse=True)
def propagated():
    with mock.patch.dict(PROPAGATED, clear=True):
        assert ek.propagate(user) is user
        yield


def rounded():
    return str(Decimal("2.665").quantize(Decimal("0.01")))


@ek.grain
class Audit:
    seen: list[object] = []

    async def round_off(self):
        return rounded()

    async def meddle(self):
        decimal.getcontext().rounding = decimal.ROUND_DOWN
        notes.get().append("mine")
        user.set("nobody")
        await trio.lowlevel.checkpoint()
        return notes.get()

    async def divide(self):
        return float(numpy.float64(1) / 0)

    async def who(self):
        return user.get()

    async def note(self, how):
        self.seen.append((how, user.get()))

    async def fan_out(self, other):
        await other.note("ask")
        await ek.tell(other.note, "tell")
        await ek.tell_after(1, other.note, "reminder")
        await ek.tell_every(2, other.note, "series")
        await ek.start_task(self._work, other)

    async def _work(self, other):
        await other.note("task")

    async def crash_for(self, name):
        assert user.get() != name

    async def read(self):
        return dict(self.seen)


@ek.actor
class Witness:
    async def round_off(self):
        return rounded()

    async def who(self):
        return user.get()


async def test_a_turn_starts_from_the_openers_variables_and_keeps_its_changes_to_itself(store):
    with decimal.localcontext(rounding=decimal.ROUND_HALF_UP), numpy.errstate(all="raise"):
        notes.set(["opened"])
        async with ek.open_system(store) as system:
            audit, witness = system.lookup(Audit, "a"), await system.spawn(Witness)
            for _ in range(2):
                assert await audit.meddle() == ["opened", "mine"]
                assert [await audit.round_off(), await witness.round_off()] == ["2.67", "2.67"]
            assert (rounded(), notes.get(), await audit.who()) == ("2.67", ["opened"], None)
            with pytest.raises(FloatingPointError):
                await audit.divide()


def test_so_it_does_for_asyncio_and_threads():
    async def main():
        async with ek.aio.open_system(":memory:") as system:
            user.set("ann")
            audit = system.lookup(Audit, "a")
            return await audit.round_off(), await audit.who()

    with decimal.localcontext(rounding=decimal.ROUND_HALF_UP):
        assert asyncio.run(main()) == ("2.67", "ann")
        with ek.blocking.open_system(":memory:") as system:
            assert system.call(system.lookup(Audit, "a").round_off) == "2.67"


async def test_decimals_default_context_holds_if_the_openers_is_untouched(monkeypatch):
    decimal.getcontext()
    monkeypatch.setattr(decimal.DefaultContext, "rounding", decimal.ROUND_HALF_UP)
    async with ek.open_system(":memory:") as system:
        assert await system.lookup(Audit, "a").round_off() == "2.67"


async def test_and_so_does_a_migration(location):
    def release(version):
        @ek.grain
        @ek.persist(version=version, migrate=lambda _, fields: {"price": rounded()})
        class Priced:
            price: str = ""

            async def swap(self):
                old, self.price = self.price, "set"
                return old

        return Priced

    with decimal.localcontext(rounding=decimal.ROUND_HALF_UP):
        for version, expected in (1, ""), (2, "2.67"):
            async with ek.open_system(location, classes=[cls := release(version)]) as system:
                assert await system.lookup(cls, "p").swap() == expected


async def test_a_propagated_variable_goes_with_all_but_a_series(mock_clock, system):
    other = system.lookup(Audit, "b")
    user.set({"id": 7})
    await system.lookup(Audit, "a").fan_out(other)
    user.set("later")
    await elapse(system, 2.5)
    expected = {how: {"id": 7} for how in ["ask", "tell", "reminder", "task"]}
    assert await other.read() == {**expected, "series": None}
    assert await (await system.spawn(Witness)).who() == "later"


@pytest.mark.parametrize("registered_late", [False, True])
async def test_a_caller_without_it_does_not_get_the_openers(registered_late):
    if registered_late:
        PROPAGATED.clear()
    token = user.set("admin")
    async with ek.open_system(":memory:") as system:
        ek.propagate(user)
        user.reset(token)
        assert await system.lookup(Audit, "a").who() is None


@dataclass
class Request:
    visits: dict[str, list[str]]
    connection: object


async def test_data_is_copied_at_any_depth_and_other_objects_are_shared():
    @ek.grain
    class Visitor:
        async def visit(self, name):
            notes.get().visits["names"].append(name)
            return notes.get().visits["names"], notes.get().connection is connection

    notes.set(Request(defaultdict(list, names=[]), connection := object()))
    async with ek.open_system(":memory:") as system:
        for name in "ann", "bob":
            assert await system.lookup(Visitor, name).visit(name) == ([name], True)
    assert notes.get().visits == {"names": []}


async def test_it_outlives_a_restart(location):
    token = user.set("ann")
    async with ek.open_system(location, classes=[]) as system:
        await ek.tell(system.lookup(Audit, "a").note, "tell")
    user.reset(token)
    async with ek.open_system(location, classes=[Audit]) as system:
        await settle(system)
        assert await system.lookup(Audit, "a").read() == {"tell": "ann"}


async def test_it_comes_from_a_client(tmp_path_factory):
    store = tmp_path_factory.mktemp("c")
    async with ek.open_system(store), ek.connect(store) as client:
        user.set("ann")
        audit = client.lookup(Audit, "a")
        ek.try_tell(audit.note, "try_tell")
        await ek.tell(audit.note, "tell")
        await audit.note("ask")
        assert await audit.read() == dict.fromkeys(["try_tell", "tell", "ask"], "ann")


async def test_it_does_not_count_for_an_idempotency_key(system):
    keyed = ek.options(system.lookup(Audit, "a"), idempotency_key="k")
    for name in "ann", "bob":
        user.set(name)
        assert await keyed.who() == "ann"


@pytest.mark.parametrize(
    ("value", "error"), [("x" * 4096, ek.TooLarge), (object(), ek.NotSendable)]
)
async def test_one_that_cannot_travel_is_named_and_nothing_is_sent(system, value, error):
    token = user.set(value)
    with pytest.raises(error, match="test user"):
        await ek.tell(system.lookup(Audit, "a").note, "tell")
    user.reset(token)
    assert await system.lookup(Audit, "a").read() == {}


def test_a_replay_has_it(tmp_path):
    async def crash():
        async with ek.open_system(tmp_path) as system:
            user.set("ann")
            with pytest.raises(AssertionError):
                await system.lookup(Audit, "a").crash_for("ann")
            [tombstone] = await system.tombstones.list()
            return (await system._node.backend.tombstone(tombstone.sequence)).recording

    with pytest.raises(AssertionError, match="ann"):
        ek.testing.replay(Audit, base64.b64encode(Context().run(trio.run, crash)).decode())


def test_only_a_context_variable_can_be_propagated():
    with pytest.raises(TypeError, match="ContextVar"):
        ek.propagate("user")
