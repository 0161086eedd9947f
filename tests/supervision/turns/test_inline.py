"""An ask or a spawn that takes its fast path cannot be told from one that goes the general way."""

import contextvars
import random
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest
import trio
import trio.testing

import einkorn as ek
from einkorn.supervision import Cell
from einkorn.supervision.turns import _trio as _scopes

MOOD = contextvars.ContextVar("mood", default="unset")


class No(ek.Refusal):
    pass


def declare():
    @ek.actor
    @ek.reductions(limit=7)
    class Subject:
        def __init__(self):
            self.seen = []

        async def count(self):
            self.seen.append(MOOD.get())
            MOOD.set("leaked")
            return len(self.seen)

        async def nothing(self):
            pass

        async def share(self):
            return self.seen

        async def keep(self, value, *, twice=False):
            self.seen += [value] * (1 + twice)

        async def who(self):
            return ek.context().name, repr(sys.exception())

        async def refuse(self):
            raise No(len(self.seen))

        async def crash(self):
            raise ValueError(len(self.seen))

        async def unsendable(self):
            return self

        async def too_long(self):
            return "x" * 5000

        async def leak_a_scope(self):
            trio.CancelScope().__enter__()

        async def tell_itself(self):
            return ek.try_tell(self.count).value

        async def quit(self):
            ek.terminate()

        async def quit_and_deny_it(self):
            try:
                ek.terminate()
            except BaseException:
                return 1

        async def slow(self):
            await trio.sleep(1)

        async def relay(self, other, name):
            return [await getattr(other, name)() for _ in range(3)]

    return Subject


PLAIN = ["count"] * 12 + ["nothing", "share", "who", "refuse", "crash", "unsendable", "too_long"]
PLAIN += ["leak_a_scope", "tell_itself", "keep"]  # the last lacks its argument


async def act(chance, subject, other):
    name, way = chance.choice(PLAIN), chance.randrange(16)
    if way == 0:
        value = [1]
        await subject.keep(value, twice=True)
        value.append(2)
        (await subject.share()).append("from outside")
        return await subject.share()
    if way == 1:
        return await other.relay(subject, name)
    if way == 2:
        await ek.tell(subject.slow)
    if way == 3:
        with trio.CancelScope() as scope:
            scope.cancel()
            await subject.count()
        return scope.cancelled_caught
    if way == 4:
        try:
            raise KeyError
        except KeyError:
            return await subject.who()
    return await getattr(subject, name)()


async def story(seed):
    chance, cls, told = random.Random(seed), declare(), []
    MOOD.set("the caller's")
    async with ek.open_system(":memory:", max_bytes=4000) as system:
        subject, other = await system.spawn(cls), await system.spawn(cls)
        ending = getattr(subject, chance.choice(["quit", "quit_and_deny_it"]))
        for step in range(300):
            try:
                outcome = await (ending() if step == 295 else act(chance, subject, other))
            except Exception as error:
                outcome = type(error), str(error), getattr(error, "__notes__", None)
                await ek.testing.settle(system)
            await trio.testing.wait_all_tasks_blocked()
            state = [await ek.status(subject), await ek.status(other)]
            counts = [(s.yields, s.reductions_remaining, s.restarts, s.lifecycle) for s in state]
            told.append((outcome, counts, system.statistics().turns, MOOD.get()))
        crashes = [(t.method, t.error_message, t.sender) for t in await system.tombstones.list()]
    with pytest.raises(ek.SystemClosed):
        await other.count()
    return [*told, crashes]


@pytest.mark.parametrize("seed", range(6))
async def test_the_same_story_is_told_both_ways(seed, monkeypatch, autojump_clock):
    inline, taken = Cell.run_in_callers_stack, []

    def noted(cell, message):
        taken.append(inline(cell, message))
        return taken[-1]

    monkeypatch.setattr(Cell, "run_in_callers_stack", noted)
    quick = await story(seed)
    assert sum(taken) > 50
    monkeypatch.setattr(Cell, "run_in_callers_stack", lambda cell, message: False)
    for queued_step, quick_step in zip(await story(seed), quick, strict=True):
        assert queued_step == quick_step


async def birth(deed, on_a_worker):
    spawner = trio.lowlevel.current_task()
    started_elsewhere = []

    @ek.actor
    class Newborn:
        def __init__(self):
            self.count = 0
            started_elsewhere.append(trio.lowlevel.current_task() is not spawner)
            if deed == "raise":
                raise ValueError("at once")
            if deed == "tell":
                ek.try_tell(self.add)
            if deed == "terminate":
                ek.terminate()

        async def add(self):
            self.count += 1
            return self.count

        async def crash(self):
            raise ValueError("later")

    async def spawn(system):
        if not on_a_worker:
            return await system.spawn(Newborn)
        try:
            raise KeyError("which __init__ must not have as its context")
        except KeyError:
            return await system.spawn(Newborn)

    told = []
    async with ek.open_system(":memory:") as system:
        try:
            actor = await spawn(system)
            for call in (actor.add, actor.crash, actor.crash, actor.crash, actor.add):
                await trio.testing.wait_all_tasks_blocked()
                status, began = await ek.status(actor), trio.current_time()
                told.append((status.lifecycle, status.incarnation, status.reductions_remaining))
                with suppress(ValueError):
                    told.append((await call(), round(trio.current_time() - began, 6)))
        except Exception as error:
            told.append(repr(error))
        assert started_elsewhere[0] == on_a_worker
        return told, [(t.method, t.error_message) for t in await system.tombstones.list()]


@pytest.mark.parametrize("deed", ["nothing", "raise", "tell", "terminate"])
async def test_a_start_in_the_spawners_stack_is_as_one_on_a_worker(deed, autojump_clock):
    assert await birth(deed, on_a_worker=False) == await birth(deed, on_a_worker=True)


async def test_a_start_does_not_see_the_exception_that_its_spawner_is_handling():
    @ek.actor
    class Stillborn:
        def __init__(self):
            raise ValueError(repr(sys.exception()))

    async with ek.open_system(":memory:") as system:
        try:
            raise KeyError("the spawner's secret")
        except KeyError:
            with pytest.raises(ValueError) as caught:
                await system.spawn(Stillborn)
        [tombstone] = await system.tombstones.list()
    assert "secret" not in tombstone.traceback
    assert str(caught.value) == "None"


@pytest.mark.parametrize(
    ("name", "stand_in"),
    [("current_task", SimpleNamespace), ("may_be_cancelled", lambda: False)],
    ids=["an attribute is gone", "it means something else"],
)
async def test_a_trio_with_other_insides_is_refused(name, stand_in, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(_scopes, name, stand_in)
        with pytest.raises(RuntimeError, match=f"trio {trio.__version__}"):
            async with ek.open_system(tmp_path):
                pass
    async with ek.open_system(tmp_path):  # the store was let go
        pass
