"""Tracked lists, dicts and sets behave as plain ones do, and hold just their members."""

import copy
from dataclasses import asdict, dataclass

import pytest

import einkorn as ek

CHANGES = {
    "[a, b, a]": "x.append(c); x.extend(x); x.insert(1, c); x.pop(); x.pop(1); x.remove(b); "
    "x.clear(); x[1] = c; x[:2] = [c]; x[::2] = c, c; del x[::2]; x += [c]; x *= 0; x *= 2; "
    "x.reverse(); x.sort(key=id); x[::2] = [c]; x[9] = c; x.remove(c)",
    "{1: a, b: 2}": "x[1] = c; x[b] = c; x[c] = a; del x[b]; x.pop(1); x.pop(9, c); x.pop(9); "
    "x.popitem(); x.clear(); x.update({1: c}, k=b); x |= {1: 0}; x.setdefault(1, c); "
    "x.setdefault(2, c); x[[]] = c; x[1.0] = (c, [b])",
    "{a, b}": "x.add(c); x.add(a); x.discard(a); x.discard(c); x.remove(c); x.clear(); "
    "x.update([c], [a]); x |= {c}; x -= {a}; x &= {a, c}; x ^= {a, c}; x |= [c]; "
    "x.difference_update(x); x.add((c, 1)); x.pop(), x.pop(); x.add(frozenset([c]))",
}
READS = {
    "[a]": "x[0]; x[:]; [*x]; list(x); [*reversed(x)]; x.copy(); x + []; x.pop(); copy(x)",
    "{1: a}": "x[1]; x.get(1); [*x.values()]; [*x.items()]; dict(x); x | {}; x.popitem(); x.pop(1)",
    "{a}": "[*x]; x.copy(); x | {1}; {1} | x; x.pop()",
    "[(1, (a,))]": "x[0]",
}


def cases(table):
    return [(start, line) for start, lines in table.items() for line in lines.split("; ")]


def outcome(line, names):
    try:
        exec(line, names)
    except (LookupError, TypeError, ValueError) as error:
        return type(error), names["x"]
    return None, names["x"]


@pytest.mark.parametrize(("start", "change"), cases(CHANGES))
def test_a_change_is_that_of_a_plain_container(heap, Thing, closed, start, change):
    with heap.scope():
        things = {name: Thing(name) for name in "abc"}
        heap.roots["x"] = eval(start, dict(things))
        expected = outcome(change, {**things, "x": eval(start, dict(things))})
        assert outcome(change, {**things, "x": heap.roots["x"]}) == expected
    assert set(closed) == {name for name in things if repr(things[name]) not in repr(expected)}
    heap.roots["x"].clear()
    assert sorted(closed) == ["a", "b", "c"]


@pytest.mark.parametrize(("start", "read"), cases(READS))
def test_what_is_read_from_a_container_lasts_for_the_scope(heap, Thing, closed, start, read):
    with heap.scope():
        heap.roots["x"] = eval(start, {"a": Thing("a")})
    with heap.scope():
        eval(read, {"x": heap.roots["x"], "copy": copy.copy})
        heap.roots["x"].clear()
        assert closed == []
    assert closed == ["a"]


def test_a_plain_container_is_copied_and_a_tracked_one_is_shared(heap):
    heap.roots["a"] = plain = [1]
    heap.roots["b"] = heap.roots["a"]
    heap.roots["b"].append(2)
    assert (plain, heap.roots["a"]) == ([1], [1, 2])
    assert type(copy.deepcopy(heap.roots)["a"]) is list


def test_containers_may_be_deep_and_hold_themselves(heap, Thing, closed):
    with heap.scope():
        nest = innermost = [Thing("core")]
        for _ in range(5_000):
            nest = [{"in": nest}]
        innermost.append(nest)
        heap.roots["nest"] = nest
    assert closed == []
    del heap.roots["nest"]
    assert closed == ["core"]


def test_of_two_equal_keys_the_one_that_is_kept_is_held(heap, Thing, closed):
    class Same(Thing):
        def __hash__(self):
            return 0

        def __eq__(self, other):
            return True

    with heap.scope():
        heap.roots[Same("first")] = 1
        heap.roots[Same("second")] = 2
    with heap.scope():
        del heap.roots[Same("third")]
    assert closed == ["second", "first", "third"]


def test_a_container_rebuilt_by_its_type_is_a_plain_one(heap):
    @ek.managed
    @dataclass
    class Shelf:
        books: list[str]
        counts: dict[str, int]
        tags: set[str]

    with heap.scope():
        shelf = Shelf(["a"], {"a": 1}, {"new"})
        assert asdict(shelf) == {"books": ["a"], "counts": {"a": 1}, "tags": {"new"}}
        rebuilt = [type(held)(held) for held in (shelf.books, shelf.counts, shelf.tags)]
        assert [type(one) for one in rebuilt] == [list, dict, set]
