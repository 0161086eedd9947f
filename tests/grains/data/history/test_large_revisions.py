"""A large Table goes into history and comes back in short steps, and always as a whole."""

import gc
import random
import sys
from contextlib import suppress

import pytest
from chronicles import revisions
from steps import counting_steps

import einkorn as ek
from einkorn.testing import settle

LONGEST_STEP = 25_000  # calls; some 10 ms


def release(version=1, migrate=None, field="lines"):
    @ek.grain
    @ek.reloadable("message")
    @ek.history()
    @ek.persist(
        version=version, migrate=migrate, renamed={} if field == "lines" else {"lines": field}
    )
    class Book:
        __annotations__ = {field: ek.Table[int, int], "edits": int}
        vars()[field], edits = ek.Table(), 0

        async def put(self, lines: dict, remove: list, clear: bool) -> None:
            table = getattr(self, field)
            if clear:
                table.clear()
            table.update(lines)
            for key in remove:
                table.pop(key, None)
            self.edits += 1

        async def read(self) -> list:
            return list(getattr(self, field).items())

        async def close(self) -> None:
            ek.delete_self()

        @ek.atomic
        async def run(self, calls: list) -> None:
            for method, *arguments in calls:
                await getattr(ek.lookup(Book, "a"), method)(*arguments)

    return Book


async def test_nothing_in_its_history_holds_the_loop(system, store, full):
    book, lines = system.lookup(release(), "a"), dict.fromkeys(range(30_000 if full else 4000), 1)
    await book.put(lines, [], False)
    store.batches.clear()
    gc.disable()  # or a step could free what earlier tests have left
    try:
        with counting_steps() as steps:
            await book.put({}, [], True)
            await system.restore(book, 1)
            await system.delete(book)  # which is not in memory
            await settle(system)
            found = [await anext(system.history(book))]
            await system.restore(book, 1)
            found.append(await anext(system.history(book)))
            await book.close()
    finally:
        gc.enable()
    assert [one.changes["lines"] for one in found] == [(lines, {}), ({}, lines)]
    assert steps.longest < LONGEST_STEP
    assert all(sum(len(one.slots or ()) for one in batch) < 600 for batch in store.batches)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.full) for n in (2, 3))])
async def test_each_revision_of_a_random_life_is_exact(system, store, monkeypatch, seed):
    chance, field, version = random.Random(seed), "lines", 1
    book = system.lookup(release(), "a")
    await book.read()  # which imports all that is to be patched
    for module in [one for name, one in sys.modules.items() if name.startswith("einkorn.grains")]:
        for name, value in {"FEW": 4, "PAGE": 3, "_SLOTS_PER_COMMIT": 3}.items():
            if name in vars(module):
                monkeypatch.setattr(module, name, value)

    def edit():
        lines = {chance.randrange(12): chance.randrange(3) for _ in range(chance.choice([1, 12]))}
        return lines, chance.sample(range(12), chance.choice([0, 2, 9])), chance.random() < 0.4

    async def transact():
        calls = [("put", *edit()) for _ in range(3)] + [("close",)] * (chance.random() < 0.3)
        await system.lookup(cls, "root").run(calls)

    async def restore(*fates):
        store.fates.extend(fates)
        with suppress(ek.StoreError, ek.OutcomeUnknown):
            await system.restore(book, chance.randrange(len(states)))
        store.fates.clear()

    def migrate(_, fields):  # it changes nothing a second time, so earlier states are easy to tell
        return fields | {field: {key: n for key, n in fields[field].items() if key < 13 - version}}

    async def upgrade():
        nonlocal cls, book, field, version
        field, version = "rows", version + 1
        await system.reload(cls := release(version, migrate, field))
        book = system.lookup(cls, "a")

    cls, states = release(), [[]]
    await system.reload(cls)
    steps = [
        *[lambda: book.put(*edit()), transact, restore] * 3,
        lambda: restore("ok", "ok", "fail"),
        lambda: system.delete(book),
        lambda: ek.stop(book),
        lambda: settle(system),
    ]
    for step in range(45):
        await (upgrade if step in (25, 30, 35) else chance.choice(steps))()
        now = await book.read()
        if (latest := await anext(system.history(book), None)) and latest.number == len(states):
            states.append(now)
        assert now == states[-1]
    found = await revisions(system, book)
    assert len(found) == len(states) - 1 > 15
    for one, before, after in zip(found, states, states[1:], strict=False):
        assert one.changes.get(field, ({}, {})) == (
            dict({*before} - {*after}),
            dict({*after} - {*before}),
        )
        state = await system.state_at(book, one.number)
        past = [] if state is None else list(getattr(state, field).items())
        assert past in (after, [line for line in after if line[0] < 13 - version])


async def test_one_past_the_limit_is_refused_and_can_go_in_parts(system, monkeypatch):
    book = system.lookup(release(), "a")
    await book.put(dict.fromkeys(range(1100), 10**300), [], False)
    monkeypatch.setattr("einkorn.grains.data.history._recording.MAX_REVISION_BYTES", 100_000)
    for remove in lambda: book.put({}, [], True), book.close, lambda: system.delete(book):
        with pytest.raises(ek.TooLarge, match="remove entries in several calls, or erase"):
            await remove()
    await book.put({}, list(range(600)), False)
    await system.delete(book)
    assert len((await system.state_at(book, 1)).lines) == 1100
