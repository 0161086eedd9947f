"""Whatever a handler raises or returns, only its own call fails, and it shares no state."""

import asyncio
import threading

import pytest
import trio

import einkorn as ek


class Abort(BaseException):
    pass


class Short(ek.Refusal):
    __slots__ = ("in_slot",)

    def __init__(self, stock, lock):
        super().__init__(stock, lock)
        self.stock = self.in_slot = stock


class Comparable(type):
    def __eq__(cls, other):
        return cls is other

    __hash__ = None


class OfUnhashableClass(metaclass=Comparable):
    pass


BARE = {kind.__name__: kind for kind in (asyncio.CancelledError, GeneratorExit, Abort)}


class Odd:
    async def bare(self, name):
        raise BARE[name]

    async def bare_later(self, name):
        await trio.lowlevel.checkpoint()
        raise BARE[name]

    async def nested(self, depth):
        await trio.lowlevel.checkpoint()
        error = ValueError()
        for _ in range(depth):
            error = ExceptionGroup("again", [error])
        raise error

    async def unsendable(self):
        await trio.lowlevel.checkpoint()
        return OfUnhashableClass()

    async def ping(self):
        return "pong"


@ek.actor
class OddActor(Odd):
    pass


@ek.grain
class OddGrain(Odd):
    pass


@ek.actor
class Stockroom:
    def __init__(self):
        self.stock = {"rye": [1]}

    async def refuse(self, grouped):
        refusal = Short(self.stock, threading.Lock())
        raise ExceptionGroup("all", [refusal]) if grouped else refusal

    async def restock(self):
        self.stock["rye"].append(2)
        return self.stock


@pytest.fixture(params=["actor", "grain"])
async def odd(request, system):
    return await system.spawn(OddActor) if request.param == "actor" else system.lookup(OddGrain, 1)


@pytest.mark.parametrize("method", ["bare", "bare_later"])
@pytest.mark.parametrize("name", BARE)
async def test_a_bare_base_exception_is_a_crash(system, odd, method, name):
    with pytest.raises(RuntimeError, match=f"{method} raised {name}") as caught:
        await getattr(odd, method)(name)
    assert type(caught.value.__cause__) is BARE[name]
    (tombstone,) = await system.tombstones.list()
    assert f"in {method}" in tombstone.traceback
    assert await odd.ping() == "pong"


async def test_groups_nested_deeper_than_the_stack_are_one_crash(system, odd):
    with pytest.raises(ExceptionGroup):
        await odd.nested(1500)
    assert len(await system.tombstones.list()) == 1
    assert await odd.ping() == "pong"


async def test_a_result_that_trips_the_codec_fails_only_its_call(odd):
    with pytest.raises(ek.NotSendable, match="unhashable"):
        await odd.unsendable()
    assert await odd.ping() == "pong"


@pytest.mark.parametrize("grouped", [False, True])
async def test_a_refusal_carries_copies_of_the_actors_state(system, grouped):
    stockroom = await system.spawn(Stockroom)
    with pytest.raises((Short, ExceptionGroup)) as caught:
        await stockroom.refuse(grouped)
    refusal = caught.value.exceptions[0] if grouped else caught.value
    for carried in (refusal.args[0], refusal.stock, refusal.in_slot):
        assert carried == {"rye": [1]}
        carried["rye"].clear()
    assert await stockroom.restock() == {"rye": [1, 2]}
    assert not refusal.args[1].locked()


async def test_a_tell_that_runs_out_of_stack_is_not_sent(system, autojump_clock):
    @ek.actor
    class Notches:
        count = 0

        async def add(self):
            self.count += 1
            return self.count

    async def recurse():
        await ek.tell(notches.add)
        sent.append(1)
        await trio.lowlevel.cancel_shielded_checkpoint()
        await trio.lowlevel.cancel_shielded_checkpoint()
        await recurse()

    notches, sent = await system.spawn(Notches), []
    with pytest.raises(RecursionError):
        await recurse()
    assert await notches.add() == len(sent) + 1
