"""Random graphs and changes, against a full trace of plain dicts at every step."""

from functools import cache

from hypothesis import given
from hypothesis import strategies as st

import einkorn as ek

ROOTS = -1
BOXES = [lambda x: x, lambda x: [x, x], lambda x: {"k": [x]}, lambda x: {x}, lambda x: (0, [x])]
ACTIONS = ["make"] * 4 + ["link"] * 4 + ["root", "cut", "cut", "unroot", "read", "open", "close"]
NUMBER = st.integers(0, 1_000)
STEP = st.tuples(st.sampled_from(ACTIONS), NUMBER, NUMBER, st.sampled_from("abc"), NUMBER)


def reach(edges, starts):
    found, waiting = set(), list(starts)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += edges[name].values()
    return found


def expected_order(edges, dead):
    """By the definition, with none of the heap's algorithms. Names rise with age."""
    below = {name: reach(edges, [name]) for name in dead}

    @cache
    def depth(name):
        above = [other for other in dead if name in below[other] and other not in below[name]]
        return max((depth(other) + 1 for other in above), default=0)

    return sorted(dead, key=lambda name: (-depth(name), name))


class World:
    def __init__(self):
        self.heap = ek.Heap()
        self.closed = closed = []
        self.edges = {ROOTS: {}}
        self.things = {}
        self.scopes = []  # each with the names that it holds
        self.made = 0

        @ek.managed
        class Thing:
            def on_close(self):
                closed.append(self.name)

        self.Thing = Thing

    def step(self, action, first, second, key, box):
        names = list(self.things)
        source, target = (names[n % len(names)] if names else None for n in (first, second))
        if action == "open":
            self.open()
        elif action == "close" and self.scopes:
            self.close()
        elif action == "make":
            self.make(ROOTS if source is None else source, key, box)
        elif action in ("link", "root") and names:
            self.link(source if action == "link" else ROOTS, key, target, box)
        elif action == "unroot" and self.edges[ROOTS].pop(key, None) is not None:
            del self.heap.roots[key]
        elif action == "cut" and names and self.edges[source].pop(key, None) is not None:
            delattr(self.things[source], key)
        elif action == "read" and names and self.scopes and key in self.edges[source]:
            getattr(self.things[source], key)
            self.scopes[-1][1].add(self.edges[source][key])
        self.check()

    def open(self):
        self.scopes.append((self.heap.scope(), set()))
        self.scopes[-1][0].__enter__()

    def close(self):
        self.scopes.pop()[0].__exit__(None, None, None)

    def make(self, source, key, box):
        brief = not self.scopes
        if brief:
            self.open()
        name = self.made = self.made + 1
        self.things[name], self.edges[name] = self.Thing(), {}
        self.things[name].name = name
        self.scopes[-1][1].add(name)
        self.link(source, key, name, box)
        if brief:
            self.check()
            self.close()

    def link(self, source, key, target, box):
        self.edges[source][key] = target
        value = BOXES[box % len(BOXES)](self.things[target])
        if source == ROOTS:
            self.heap.roots[key] = value
        else:
            setattr(self.things[source], key, value)

    def check(self):
        live = reach(self.edges, {ROOTS}.union(*(held for _, held in self.scopes)))
        dead = self.things.keys() - live
        assert self.closed == expected_order(self.edges, dead)
        self.closed.clear()
        for name in dead:
            del self.things[name], self.edges[name]


@given(st.lists(STEP, min_size=100, max_size=300))
def test_each_step_closes_what_a_full_trace_would_in_the_defined_order(steps):
    world = World()
    try:
        for step in steps:
            world.step(*step)
        while world.scopes:
            world.step("close", 0, 0, "a", 0)
        for key in "abc":
            world.step("unroot", 0, 0, key, 0)
        assert not world.things
    finally:
        while world.scopes:
            world.close()


@given(st.randoms(use_true_random=True), st.integers(5, 80))
def test_foreign_nodes_agree_with_the_trace_too(random, size):
    """Larger and denser graphs, whose edges ignore age."""
    heap, closed = ek.Heap(), []
    nodes = {name: heap._new_node(lambda name=name: closed.append(name)) for name in range(size)}
    edges, pins = {name: {} for name in nodes}, list(nodes)
    while nodes:
        name = random.choice(list(nodes))
        if (chance := random.random()) < 0.7:
            targets = random.choices(list(nodes), k=random.randrange(4))
            edges[name] = dict(enumerate(targets))
            heap._set_edges(nodes[name], [nodes[target] for target in targets])
        elif chance < 0.8:
            pins.append(name)
            heap._pin(nodes[name])
        else:
            heap._unpin(nodes[pins.pop(random.randrange(len(pins)))])
        assert closed == expected_order(edges, nodes.keys() - reach(edges, pins))
        while closed:
            assert nodes.pop(closed.pop()).collected
