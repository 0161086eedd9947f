"""`ek.Table` behaves as a dict does, and a turn writes only the entries that it touched."""

import copy
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from uuid import UUID

import pytest
import stores
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

import einkorn as ek

COLLIDING = 2**61 - 1  # its multiples share a hash


class Undo(ek.Refusal):
    pass


@dataclass(frozen=True)
class Place:
    row: str
    number: int


@dataclass(eq=False)
class Unique:
    name: str


def assign(owner, key, value):
    old, owner.entries = owner.entries, {key: value}
    return list(old.items())


def swap(owner, key, value):
    owner.entries, owner.spare = owner.spare, owner.entries


OPERATIONS = {
    "set": lambda o, k, v: o.entries.__setitem__(k, v),
    "get": lambda o, k, v: o.entries[k],
    "get or": lambda o, k, v: o.entries.get(k, v),
    "delete": lambda o, k, v: o.entries.__delitem__(k),
    "pop": lambda o, k, v: o.entries.pop(k, None),
    "pop newest": lambda o, k, v: o.entries.popitem(),
    "pop oldest": lambda o, k, v: o.entries.pop(next(iter(o.entries), k)),
    "move to end": lambda o, k, v: o.entries.update({k: o.entries.pop(k)}),
    "in place": lambda o, k, v: o.entries.setdefault(k, []).append(len(v)),
    "all in place": lambda o, k, v: [value.append(0) for value in o.entries.values()],
    "update": lambda o, k, v: o.entries.update({k: v, 0: [], 1: [], 2: []}),
    "contains": lambda o, k, v: (k in o.entries, v in o.entries.values(), len(o.entries)),
    "backwards": lambda o, k, v: [
        list(reversed(view))
        for view in (o.entries, o.entries.keys(), o.entries.values(), o.entries.items())
    ],
    "equals": lambda o, k, v: o.entries == {k: v},
    "change a copy": lambda o, k, v: copy.copy(o.entries).pop(k),
    "change a deep copy": lambda o, k, v: copy.deepcopy(o.entries)[k].append(0),
    "clear": lambda o, k, v: o.entries.clear(),
    "assign": assign,
    "swap": swap,
}


def perform(owner, steps):
    results = []
    for name, key, value in copy.deepcopy(steps):
        try:
            results.append(repr(OPERATIONS[name](owner, key, value)))
        except KeyError:
            results.append("KeyError")
    return results


def contents(owner):
    return repr([list(owner.entries.items()), list(owner.spare.items())])


@ek.grain
class Ledger:
    entries: ek.Table[object, object] = ek.Table({"opening": [1], 2: []})
    spare: ek.Table[Place | Unique, object] = ek.Table()

    async def perform(self, steps: list, undo: bool = False) -> list:
        results = perform(self, steps)
        if undo:
            raise Undo
        return results

    async def contents(self) -> str:
        return contents(self)

    async def fill(self, pairs: list) -> None:
        self.entries.update(pairs)

    async def get(self, key: object) -> object:
        return self.entries[key]

    async def spoil(self, how: str) -> None:
        self.entries["new"] = []
        del self.entries["opening"]
        if how == "value":
            self.entries[2].append(object())
        elif how == "key":
            self.entries[object()] = 1
        else:
            self.entries = [1]

    async def try_to_assign(self, collide: bool) -> None:
        keys = [n * COLLIDING for n in range(65)] if collide else ["fine", Unique("x")]
        with pytest.raises((ek.NotSendable, ek.TooLarge)):
            self.entries = dict.fromkeys(keys)

    async def leak(self) -> None:
        leaked.append(self.entries)


leaked = []


class Model:
    def __init__(self):
        self.entries, self.spare = {"opening": [1], 2: []}, {}


KEYS = st.sampled_from([0, 1, 2, True, 2.0, -1, -2, "opening", "", None, (1, "a"), Place("A", 1)])
STEPS = st.lists(
    st.tuples(st.sampled_from(list(OPERATIONS)), KEYS, st.lists(st.integers(0, 3), max_size=2)),
    min_size=1,
    max_size=8,
)
TURNS = st.lists(st.tuples(STEPS, st.booleans()), min_size=1, max_size=6)


@pytest.mark.parametrize("kind", stores.KINDS)
def test_a_table_agrees_with_a_dict_through_rollbacks_and_restarts(kind, tmp_path_factory):
    @settings(max_examples=stores.examples(kind))
    @given(sessions=st.lists(TURNS, min_size=1, max_size=3))
    def agrees(sessions):
        compare_with_a_dict(stores.new_location(kind, tmp_path_factory.mktemp("table")), sessions)

    agrees()


def compare_with_a_dict(location, sessions):
    model = Model()

    async def session(turns):
        async with ek.open_system(location) as system:
            ledger = system.lookup(Ledger, "a")
            assert await ledger.contents() == contents(model)
            for steps, undo in turns:
                if undo:
                    with pytest.raises(Undo):
                        await ledger.perform(steps, undo=True)
                else:
                    assert await ledger.perform(steps) == perform(model, steps)
                    model.__dict__ = copy.deepcopy(model.__dict__)
                assert await ledger.contents() == contents(model)

    for turns in [*sessions, []]:
        trio.run(session, turns)


async def test_a_turn_writes_only_the_entries_that_it_changed(system, store):
    ledger = system.lookup(Ledger, "a")
    await ledger.fill([(n, [n]) for n in range(500)])

    async def slots_written(*steps):
        store.batches.clear()
        await ledger.perform(list(steps))
        return sum(len(change.slots) for batch in store.batches for change in batch)

    assert await slots_written(("set", 500, [])) == 1
    assert await slots_written(("in place", 7, []), ("get", 8, [])) == 1
    assert await slots_written(("delete", 9, []), ("pop newest", 0, [])) == 2
    assert await slots_written(("backwards", 0, []), ("set", 10, [10])) == 0
    assert await slots_written(("set", "brief", []), ("delete", "brief", [])) == 0


async def test_each_grain_starts_with_its_own_copy_of_the_default_entries(system):
    await system.lookup(Ledger, "a").perform([("in place", "opening", []), ("delete", 2, [])])
    assert await system.lookup(Ledger, "b").contents() == contents(Model())
    await system.delete(system.lookup(Ledger, "a"))
    assert await system.lookup(Ledger, "a").contents() == contents(Model())


async def test_any_value_that_can_be_hashed_is_a_key(system):
    ledger = system.lookup(Ledger, "a")
    keys = ["x" * 100_000, "a/b\0", "\ud800", b"", 2**200, Decimal("1.5"), UUID(int=1), ledger]
    keys += [date(2020, 1, 1), frozenset({1, (2, 3)}), Place("B", 2)]
    await ledger.fill([(key, n) for n, key in enumerate(keys)])
    await ek.stop(ledger)
    assert [await ledger.get(key) for key in keys] == list(range(len(keys)))


async def test_a_key_that_could_never_be_found_again_is_refused(system):
    with pytest.raises(ek.NotSendable, match="not equal to its own copy"):
        await system.lookup(Ledger, "a").fill([(Unique("x"), 1)])


@pytest.mark.parametrize(
    ("how", "error", "text"),
    [
        ("value", ek.NotSendable, r"self\.entries\[2\]\[0\]"),
        ("key", ek.NotSendable, r"a key of self\.entries"),
        ("assignment", TypeError, "cannot hold a list"),
    ],
)
async def test_what_cannot_be_stored_is_named_and_the_turn_undone(system, how, error, text):
    ledger = system.lookup(Ledger, "a")
    with pytest.raises(error, match=text):
        await ledger.spoil(how)
    assert await ledger.contents() == contents(Model())


@pytest.mark.parametrize("collide", [False, True])
async def test_an_assignment_that_is_refused_leaves_the_entries_though_the_turn_goes_on(
    system, collide
):
    ledger = system.lookup(Ledger, "a")
    await ledger.try_to_assign(collide)
    assert await ledger.contents() == contents(Model())


async def test_keys_of_one_hash_are_limited_across_turns(system):
    ledger = system.lookup(Ledger, "a")
    for n in range(64):
        await ledger.fill([(n * COLLIDING, n)])
    with pytest.raises(ek.TooLarge, match="max_collisions"):
        await ledger.fill([(64 * COLLIDING, 64)])
    await ek.stop(ledger)
    await ledger.perform([("delete", COLLIDING, []), ("set", 64 * COLLIDING, [])])


async def test_keys_of_one_hash_are_limited_on_loading_too(location):
    async with ek.open_system(location) as system:
        await system.lookup(Ledger, "a").fill([(n * COLLIDING, n) for n in range(10)])
    async with ek.open_system(location, max_collisions=9) as system:
        with pytest.raises(ek.SchemaError, match="max_collisions"):
            await system.lookup(Ledger, "a").contents()


async def test_a_table_may_be_larger_than_one_slot(location):
    async with ek.open_system(location, max_bytes=4096) as system:
        ledger = system.lookup(Ledger, "a")
        for n in range(10):
            await ledger.fill([(n, "x" * 3000)])
        await ek.stop(ledger)
        assert await ledger.get(9) == "x" * 3000


@pytest.mark.parametrize("touch", [len, list, lambda t: t[2], lambda t: t.update(a=1), copy.copy])
async def test_a_table_cannot_be_touched_outside_a_turn(system, touch):
    await system.lookup(Ledger, "a").leak()
    with pytest.raises(RuntimeError, match="only the running turn"):
        touch(leaked.pop())


def test_outside_a_system_each_instance_has_a_plain_table():
    first, second = Ledger(), Ledger()
    first.entries["opening"].append(2)
    assert (first.entries["opening"], second.entries["opening"]) == ([1, 2], [1])


def test_a_table_field_needs_a_table_for_its_default():
    with pytest.raises(ek.DeclarationError, match=r"must be ek\.Table"):

        @ek.grain
        class Wrong:
            entries: ek.Table[int, int] = ek.field({})


async def test_keys_of_scalars_are_not_read_again_when_a_class_is_first_used(monkeypatch):
    @ek.actor
    class Newcomer:
        pass

    async with ek.open_system(":memory:") as system:
        ledger = system.lookup(Ledger, "a")
        await ledger.fill([((n, ("x", frozenset([n]))), n) for n in range(100)])
        await system.spawn(Newcomer)
        codec, decoded = system._runtime.codec, []
        decode = codec.decode
        monkeypatch.setattr(codec, "decode", lambda *args: decoded.append(args) or decode(*args))
        assert await ledger.get((7, ("x", frozenset([7])))) == 7
        assert len(decoded) == 1
