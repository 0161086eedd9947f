"""Random histories, checked against plain dicts.

A new kind of step is a rule that does one thing to `self.node` and the same to `self.model`. One
with a delayed effect (a tell, a reminder) also has to be waited for in `Node.run`.
"""

import itertools
import math
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext

import pytest
import stores
import trio
from flaky_store import FlakyStore
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import einkorn as ek

NAMES = ["a", "b", "c"]
KEYS = [*NAMES, 0, 1]
ERRORS = {"refuse": ek.Refusal, "crash": ZeroDivisionError}
FAULTS = {"fail": ek.StoreError, "ambiguous": ek.OutcomeUnknown}

keys, values = st.sampled_from(KEYS), st.integers(0, 9)


@ek.grain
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

    async def vanish(self):
        ek.delete_self()

    async def read(self):
        return self.entries, self.count, self.total


class Node:
    """A system on a thread of its own, since hypothesis drives its rules synchronously."""

    def __init__(self, location):
        self._pool = ThreadPoolExecutor(1)
        opened = Future()
        self._ended = self._pool.submit(trio.run, self._host, location, opened)
        self._ended.add_done_callback(lambda _: opened.cancel())
        opened.result()

    async def _host(self, location, opened):
        self._token, self._closing = trio.lowlevel.current_trio_token(), trio.Event()
        self.store = await FlakyStore.open(location)
        async with ek.open_system(self.store, max_active=3) as self.system:
            opened.set_result(None)
            await self._closing.wait()

    def ref(self, key):
        return self.system.lookup(Journal, key)

    def run(self, function, *args):
        return trio.from_thread.run(function, *args, trio_token=self._token)

    def close(self):
        self._token.run_sync_soon(self._closing.set)
        self._ended.result()
        self._pool.shutdown()


class Model:
    """A grain goes by its own key, which is the one that `system.keys` lists."""

    def __init__(self):
        self.entries = {}
        self.names = {}
        self.tombstones = 0

    def grain(self, key):
        return self.names.get(key, key)

    def settle(self, key):
        if key in NAMES:
            self.names.setdefault(key, key)
        return self.grain(key)

    def append(self, key, value):
        self.entries.setdefault(self.settle(key), []).append(value)

    def read(self, key):
        entries = self.entries.get(self.grain(key), [])
        return entries, len(entries), sum(entries)


class Grains(RuleBasedStateMachine):
    def __init__(self, location):
        super().__init__()
        self.location, self.node, self.model = location, Node(location), Model()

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
        self.model.entries.pop(self.model.grain(key), None)

    @rule(key=keys)
    def stop(self, key):
        self.node.run(ek.stop, self.node.ref(key))

    @rule()
    def passivate(self):
        self.node.run(self.node.system.passivate_idle, math.inf)

    @rule()
    def reopen(self):
        self.node.close()
        self.node = Node(self.location)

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

    run_state_machine_as_test(machine, settings=settings(stateful_step_count=30))
