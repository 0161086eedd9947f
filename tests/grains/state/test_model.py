"""Random histories, checked against plain dicts.

A new kind of step is a rule that does one thing to `self.node` and the same to `self.model`. One
with a delayed effect (a tell, a reminder) also has to be waited for in `Node.run`.
"""

import itertools
import math
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass

import pytest
import stores
import trio
import trio.testing
from flaky_store import FlakyStore
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import einkorn as ek
from einkorn.testing import settle

NAMES = ["a", "b", "c"]
KEYS = [*NAMES, 0, 1]
ERRORS = {"refuse": ek.Refusal, "crash": ZeroDivisionError}
FAULTS = {"fail": ek.StoreError, "ambiguous": ek.OutcomeUnknown}

RING = 100
STEP = 10_000  # seconds; the real ones that pass during a history never add up to half a step

keys, values = st.sampled_from(KEYS), st.integers(0, 9)


@ek.grain
@ek.retry(attempts=1)
class Journal:
    entries: list[int] = []
    count: ek.u64 = 0
    total: int = ek.ephemeral()

    def reconstruct(self):
        self.total = sum(self.entries)

    async def append(self, value, error=None):
        self.entries.append(value)
        self.count += 1
        self.total += value
        if error:
            raise ERRORS[error]

    async def relay(self, to, values, error):
        for value in values:
            await ek.tell(ek.lookup(Journal, to).append, value)
        if error:
            raise ERRORS[error]

    async def vanish(self):
        ek.delete_self()

    async def read(self):
        return self.entries, self.count, self.total


@ek.grain
class Keeper:
    handles: list[ek.Reminder] = []

    async def keep(self, handle):
        self.handles.append(handle)
        return len(self.handles) - 1

    async def cancel(self, index):
        await ek.cancel(self.handles[index])


class Node:
    """A system on a thread of its own, since hypothesis drives its rules synchronously."""

    def __init__(self, location):
        self._pool, self._clock = ThreadPoolExecutor(1), trio.testing.MockClock(rate=1)
        self._opened = Future()
        self._ended = self._pool.submit(trio.run, self._host, location, clock=self._clock)
        self._ended.add_done_callback(lambda _: self._opened.cancel())
        self._opened.result()

    async def _host(self, location):
        self._token, self._downtime = trio.lowlevel.current_trio_token(), 0
        while self._downtime is not None:
            self._clock.jump(self._downtime)
            self.store, self._closing = await FlakyStore.open(location), trio.Event()
            async with ek.open_system(
                self.store, classes=[Journal, Keeper], max_active=3
            ) as self.system:
                self.collector = self.system.lookup(Keeper, 0)
                await settle(self.system)
                self._opened.set_result(None)
                await self._closing.wait()

    def ref(self, key):
        return self.system.lookup(Journal, key)

    def run(self, function, *args):
        try:
            return trio.from_thread.run(function, *args, trio_token=self._token)
        finally:
            trio.from_thread.run(self._catch_up, trio_token=self._token)

    async def _catch_up(self):
        await settle(self.system)
        self._clock.jump(1)  # past the pause that follows a failed commit
        await settle(self.system)

    async def jump(self, seconds):
        self._clock.jump(seconds)

    def reopen(self, downtime):
        self._opened, self._downtime = Future(), downtime
        self._token.run_sync_soon(self._closing.set)
        self._opened.result()

    def close(self):
        self._downtime = None
        self._token.run_sync_soon(self._closing.set)
        self._ended.result()
        self._pool.shutdown()


@dataclass
class Pending:
    """A reminder. They all append the same value, so the order of their firings does not show."""

    grain: object
    name: str | None
    due: int
    period: int | None


class Model:
    """A grain goes by its own key, which is the one that `system.keys` lists."""

    def __init__(self):
        self.entries = {}
        self.names = {}
        self.tombstones = 0
        self.parked = []  # the grain of each
        self.reminders = {}  # by the keeper's index of their handles
        self.now = 0

    def grain(self, key):
        return self.names.get(key, key)

    def settle(self, key):
        if key in NAMES:
            self.names.setdefault(key, key)
        return self.grain(key)

    def append(self, key, value):
        self.entries.setdefault(self.settle(key), []).append(value)

    def forget(self, doomed):
        self.reminders = {h: r for h, r in self.reminders.items() if not doomed(r)}

    def advance(self, steps):
        self.now += steps
        for handle, reminder in list(self.reminders.items()):
            if reminder.due <= self.now:
                self.append(reminder.grain, RING)
                if reminder.period is None:
                    del self.reminders[handle]
                while reminder.period and reminder.due <= self.now:
                    reminder.due += reminder.period

    def read(self, key):
        entries = self.entries.get(self.grain(key), [])
        return entries, len(entries), sum(entries)


class Grains(RuleBasedStateMachine):
    def __init__(self, location):
        super().__init__()
        self.node, self.model = Node(location), Model()
        self.handles = []

    @rule(key=keys, value=values)
    def call(self, key, value):
        self.node.run(self.node.ref(key).append, value)
        self.model.append(key, value)

    @rule(key=keys, value=values, error=st.sampled_from(list(ERRORS)))
    def refuse_or_crash(self, key, value, error):
        with pytest.raises(ERRORS[error]):
            self.node.run(self.node.ref(key).append, value, error)
        self.model.tombstones += error == "crash"

    @rule(key=keys, value=values, fate=st.sampled_from(list(FAULTS)))
    def fail_a_commit(self, key, value, fate):
        self.node.store.fates.append(fate)
        with pytest.raises(FAULTS[fate]):
            self.node.run(self.node.ref(key).append, value)
        if fate == "ambiguous":
            self.model.append(key, value)

    @rule(key=keys, value=values, error=st.sampled_from([None, *ERRORS]))
    def tell(self, key, value, error):
        self.node.run(ek.tell, self.node.ref(key).append, value, error)
        grain = self.model.settle(key)
        if error is None:
            self.model.append(key, value)
        elif error == "crash":
            self.model.tombstones += 1
            self.model.parked.append(grain)

    @rule(key=keys, value=values, fate=st.sampled_from(list(FAULTS)))
    def fail_a_delivery(self, key, value, fate):
        self.node.store.fates += ["ok", fate]
        self.tell(key, value, None)

    @rule(
        key=keys,
        to=keys,
        sent=st.lists(values, min_size=1, max_size=3),
        mishap=st.sampled_from([None, *ERRORS, *FAULTS]),
    )
    def tell_from_a_turn(self, key, to, sent, mishap):
        if mishap in FAULTS:
            self.node.store.fates.append(mishap)
        with pytest.raises((ERRORS | FAULTS)[mishap]) if mishap else nullcontext():
            self.node.run(self.node.ref(key).relay, to, sent, mishap if mishap in ERRORS else None)
        self.model.tombstones += mishap == "crash"
        if mishap in (None, "ambiguous"):
            self.model.entries.setdefault(self.model.settle(key), [])
            for value in sent:
                self.model.append(to, value)

    @rule(key=keys, steps=st.integers(1, 3), every=st.booleans(), name=st.sampled_from([None, "x"]))
    def remind(self, key, steps, every, name):
        method = ek.options(self.node.ref(key), reminder=name).append
        verb = ek.tell_every if every else ek.tell_after
        handle = self.node.run(verb, steps * STEP, method, RING)
        self.handles.append(self.node.run(self.node.collector.keep, handle))
        grain, model = self.model.settle(key), self.model
        model.forget(lambda old: name and (old.grain, old.name) == (grain, name))
        model.reminders[self.handles[-1]] = Pending(
            grain, name, model.now + steps, steps if every else None
        )

    @precondition(lambda self: self.handles)
    @rule(data=st.data())
    def cancel(self, data):
        index = data.draw(st.sampled_from(self.handles))
        self.node.run(self.node.collector.cancel, index)
        self.model.reminders.pop(index, None)

    @rule(steps=st.integers(1, 5))
    def let_time_pass(self, steps):
        self.node.run(self.node.jump, steps * STEP)
        self.model.advance(steps)

    @rule(key=keys)
    def read(self, key):
        assert self.node.run(self.node.ref(key).read) == self.model.read(key)

    @rule(name=st.sampled_from(NAMES), key=keys)
    def bind(self, name, key):
        grain = self.model.settle(key)
        taken = self.model.names.setdefault(name, grain) != grain
        with pytest.raises(ek.NameTaken) if taken else nullcontext():
            self.node.run(self.node.system.bind, name, self.node.ref(key))

    @rule(key=keys, itself=st.booleans())
    def delete(self, key, itself):
        ref = self.node.ref(key)
        self.node.run(*([ref.vanish] if itself else [self.node.system.delete, ref]))
        grain = self.model.grain(key)
        self.model.entries.pop(grain, None)
        self.model.forget(lambda reminder: reminder.grain == grain)
        self.model.parked = [other for other in self.model.parked if other != grain]

    @rule(key=keys)
    def stop(self, key):
        self.node.run(ek.stop, self.node.ref(key))

    @rule()
    def passivate(self):
        self.node.run(self.node.system.passivate_idle, math.inf)

    @rule(steps=st.integers(0, 5))
    def reopen(self, steps):
        self.node.reopen(steps * STEP)
        self.model.advance(steps)

    @invariant()
    def the_store_agrees(self):
        self.node.run(self._compare_store)

    async def _compare_store(self):
        """Activates no grain, so that looking does not change what happens next."""
        system, model = self.node.system, self.model
        listed = [key async for key in system.keys(Journal)]
        assert sorted(listed, key=str) == sorted(model.entries, key=str)
        ids = {name: await system.resolve(Journal, name) for name in NAMES}
        assert {name for name in NAMES if ids[name] is not None} == set(model.names)
        assert all(ids[name] == ids.get(grain, grain) for name, grain in model.names.items())
        assert await self.node.store.count_tombstones() == model.tombstones
        counts = system.statistics()
        assert (counts.backlog, counts.parked) == (0, len(model.parked))

    def teardown(self):
        try:
            for key in KEYS:
                self.read(key)
        finally:
            self.node.close()


@pytest.mark.parametrize("kind", stores.KINDS)
def test_any_history_agrees_with_plain_dicts(kind, tmp_path):
    folders = (tmp_path / str(n) for n in itertools.count())

    def machine():
        (folder := next(folders)).mkdir()
        return Grains(stores.new_location(kind, folder))

    size = settings(max_examples=stores.examples(kind), stateful_step_count=30)
    run_state_machine_as_test(machine, settings=size)
