"""What `on_close` sees, and what becomes of what it does."""

import pytest

import einkorn as ek


def test_the_outer_object_finds_none_in_the_same_places(heap, Thing):
    seen = {}
    with heap.scope():
        inner = Thing("inner")
        places = {"a": inner, "b": [1, inner], "c": {"k": inner, inner: 1}, "d": (inner, [inner])}
        Thing("outer", lambda self: seen.update(vars(self)), e={inner, 2}, **places)
    assert [seen[key] for key in "abcde"] == [None, [1, None], {"k": None}, (None, [None]), {2}]


def test_in_a_cycle_the_younger_finds_none_and_the_older_finds_it_whole(heap, Thing):
    seen = []
    with heap.scope():
        older = Thing("older", lambda self: seen.append(self.peers[0].name))
        older.peers = [Thing("younger", lambda self: seen.append(self.of == [None]), of=[older])]
    assert seen == ["younger", True]


@pytest.mark.parametrize(
    "store",
    [
        lambda keeper, dying: setattr(keeper, "slot", dying),
        lambda keeper, dying: setattr(keeper, "new", {"deep": [(dying,)]}),
        lambda keeper, dying: keeper.items.extend([1, dying]),
        lambda keeper, dying: keeper.table.update(a=1, b=dying),
        lambda keeper, dying: keeper.table.setdefault(dying),
        lambda keeper, dying: keeper.members.add(dying),
    ],
)
def test_resurrection_stores_nothing(heap, Thing, store):
    with heap.scope():
        keeper = heap.roots["keeper"] = Thing("keeper", slot=0, items=[], table={}, members=set())
        before = repr(vars(keeper))
        Thing("dying", lambda self: store(keeper, self))
    assert [error.message.split(":")[0] for error in heap.errors] == ["Resurrection"]
    assert repr(vars(keeper)) == before


def test_what_a_hook_makes_or_drops_goes_in_a_later_pass(heap, Thing, closed):
    def hook(self):
        Thing("made")
        heap.roots["kept"] = Thing("kept")
        del heap.roots["other"]

    with heap.scope():
        heap.roots["other"] = Thing("other")
        Thing("outer", inner=Thing("inner", hook))
    assert closed == ["inner", "outer", "other", "made"]
    assert heap.roots["kept"].name == "kept"


def test_a_drop_in_another_heap_waits_for_the_pass_too(heap, Thing, closed):
    other = ek.Heap()
    with other.scope():
        other.roots["far"] = Thing("far")
    with heap.scope():
        Thing("outer", inner=Thing("inner", lambda self: other.roots.clear()))
    assert closed == ["inner", "outer", "far"]


def test_hooks_that_breed_for_ever_come_to_an_end(heap, Thing):
    def breed(self):
        Thing("child", breed), Thing("child", breed)

    with heap.scope():
        Thing("first", breed)
    assert any("keeps making objects" in error.message for error in heap.errors)


@pytest.mark.parametrize("kind", [ValueError, SystemExit, StopIteration])
def test_an_error_is_recorded_and_the_pass_goes_on(heap, Thing, closed, kind):
    def fail(self):
        raise kind("no")

    with heap.scope():
        Thing("outer", inner=Thing("inner", fail))
    [error] = heap.errors
    assert (error.cls, error.message) == (Thing, f"{kind.__name__}: no")
    assert error.src == (__file__, fail.__code__.co_firstlineno + 1)
    assert closed == ["inner", "outer"]


def test_the_last_thousand_errors_are_kept(heap, Thing):
    with heap.scope():
        for number in range(1_200):
            Thing(number, lambda self: {}[self.name])
    assert len(heap.errors) == 1_000
    assert "KeyError: 1199" in [error.message for error in heap.errors[-2:]]
