"""Whatever is done to a class, its queries and its history agree with plain objects."""

import itertools
import os
import sys
import time
from collections import Counter
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from decimal import Decimal

import pytest
import stores
from click.testing import CliRunner
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from plain_cards import Cards, Home, Suit, Taken, doubled, spelled, value_at
from processes import PATIENCE

import einkorn as ek
from einkorn.cli._main import einkorn as command_line
from einkorn.grains import migrate

SOURCE = """
from plain_cards import Home, Suit, doubled

def migrate(old_version, fields):
    for _ in range(old_version, {version}):
        fields = doubled(fields)
    return fields

@ek.grain
@ek.persist(version={version}, migrate=migrate, renamed={renamed})
@ek.history()
{indexes}
class Card:
    n: int | float | Decimal | None = 0
    {tag}: str = ""
    mail: str | None = ""
    suit: Suit = Suit.CLUBS
    home: Home | None = None
    notes: ek.Table[str, int] = ek.Table()
    {more}

    async def edit(self, fields, notes, failure=None):
        self.change(fields, notes, failure)

    @ek.atomic
    async def edit_all(self, others, fields, notes, failure):
        for key, edit in others:
            await ek.lookup(type(self), key).edit(*edit)
        self.change(fields, notes, failure)

    async def remove(self):
        ek.delete_self()

    def change(self, fields, notes, failure):
        for name, value in fields.items():
            setattr(self, "{tag}" if name == "tag" else name, value)
        if notes is None:
            self.notes.clear()
        for name, note in (notes or {{}}).items():
            if note is None:
                self.notes.pop(name, None)
            else:
                self.notes[name] = note
        if failure is not None:
            raise ek.Refusal(failure)
"""

# In the quick suite, and with --full.
EXAMPLES = {"memory": (4, 24), "lmdb": (2, 10), "postgres": (2, 6), "cluster": (2, 5)}
LONG = "a" * 500  # an index's entry is cut before its end
KEYS = ["a", "b", "ab", LONG[:200], 1, 2, 300]
VALUES = {
    "n": [0, 1, 1.0, Decimal("1.0"), 2, -1.5, Decimal("0.1"), 0.1, 2**70, float("nan"), None],
    "tag": ["", "a", "a\0", "ab", "é", LONG + "x", LONG + "y"],
    "mail": ["", None, "ann", "bob", LONG + "x", LONG + "y"],
    "suit": list(Suit),
    "home": [None, Home("Oslo"), Home("Ys")],
    "late": [7, 8],
}
SOUGHT = {**VALUES, "home__city": [None, "Oslo", "P", "Ys"], "key": KEYS}
del SOUGHT["home"]
INDEXES = [("n",), ("tag", "n"), ("suit", "tag"), ("home__city", "suit", "n"), ("late", "mail")]
UNIQUE = [("mail",), ("tag", "n")]


def draw_edit(random):
    """Give some fields, and the notes to set or remove; None for those clears them all."""
    names = {*random.sample([*VALUES], random.randint(0, 4)), random.choice(["n", "tag", "mail"])}
    notes = {random.choice("xyz"): random.choice([1, 2, None]) for _ in range(random.randint(0, 2))}
    fields = {name: random.choice(VALUES[name]) for name in sorted(names)}
    return fields, None if random.random() < 0.15 else notes


# Hypothesis's own choices stay near the simplest for many examples, and the quick suite has few.
randoms = st.randoms(use_true_random=True)
keys = randoms.map(lambda random: random.choice(KEYS))
edits = randoms.map(draw_edit)
index_sets = randoms.map(lambda random: tuple(random.sample(INDEXES, random.randint(0, 4))))
unique_sets = randoms.map(lambda random: tuple(random.sample(UNIQUE, random.randint(0, 2))))
failures = st.sampled_from([None, None, None, "refused"])
nodes = st.integers(0, 2)


def conditions_on(path):
    values = SOUGHT[path]
    ordered = [value for value in values if value is not None]
    found = [(how, value) for how in ("eq", "eq", "ne") for value in values]
    found += [(how, value) for how in ("lt", "lte", "gt", "gte") for value in ordered]
    found += [("in", pair) for pair in [(), *itertools.pairwise(values)]]
    texts = [value for value in values if isinstance(value, str)]
    found += [(how, text) for how in ("startswith", "contains") for text in texts]
    return [(path, how, value) for how, value in found]


CONDITIONS = {path: conditions_on(path) for path in SOUGHT}


@dataclass(frozen=True)
class Release:
    version: int = 1
    indexes: tuple = ()
    unique: tuple = ()
    is_renamed: bool = False  # `tag` is called `label`
    has_late: bool = False

    def name(self, path):
        return path.replace("tag", "label") if self.is_renamed else path

    def has(self, *paths):
        return self.has_late or not any("late" in path for path in paths)

    @property
    def declared(self):
        return [paths for paths in dict.fromkeys(self.unique + self.indexes) if self.has(*paths)]

    def source(self):
        lines = (
            f"@ek.index(*{[*map(self.name, paths)]}, unique={paths in self.unique})"
            for paths in self.declared
        )
        return SOURCE.format(
            version=self.version,
            renamed={"tag": "label"} if self.is_renamed else None,
            indexes="\n".join(lines),
            tag=self.name("tag"),
            more="late: int = 7" * self.has_late,
        )


class Machine(RuleBasedStateMachine):
    def __init__(self, location, load, met):
        super().__init__()
        self.location, self.load, self.met = location, load, met
        self.model, self.release, self.random = Cards(), Release(), None
        self.opened, self.systems, self.classes = ExitStack(), [], []

    def open(self, release):
        self.opened.close()
        is_cluster, cls = isinstance(self.location, stores.ClusterUrl), self.load(release)
        where = str(self.location) if is_cluster else self.location
        blocks = (ek.blocking.open_system(where, classes=[cls]) for _ in range(1 + 2 * is_cluster))
        self.systems = [self.opened.enter_context(block) for block in blocks]
        self.classes = [cls] * len(self.systems)

    def at(self, node, key):
        system = self.systems[node := node % len(self.systems)]
        return system, system.lookup(self.classes[node], key)

    def known(self, edit):
        return {name: value for name, value in edit[0].items() if self.release.has(name)}, edit[1]

    def fields_of(self, state):
        if state is None:
            return None
        fields = {name.replace("label", "tag"): value for name, value in vars(state).items()}
        return fields | ({"notes": dict(fields["notes"])} if "notes" in fields else {})

    def expecting(self, change, failure=None):
        """Change the model, and give a block that must end as that has."""
        try:
            change()
        except Taken:
            self.met["duplicate"] += 1
            return pytest.raises(ek.Duplicate)
        return nullcontext() if failure is None else pytest.raises(ek.Refusal, match=failure)

    # What is done to the class.

    @initialize(indexes=index_sets, unique=unique_sets, random=randoms)
    def begin(self, indexes, unique, random):
        self.release, self.model.unique = Release(indexes=indexes, unique=unique), unique
        self.random = random
        self.open(self.release)
        for key in KEYS[1:]:
            self.call(0, key, draw_edit(random), None, [])

    @rule(node=nodes, key=keys, edit=edits, failure=failures, others=st.just([]))
    def call(self, node, key, edit, failure, others):
        edit, others = self.known(edit), [(k, self.known(e)) for k, e in others if k != key]

        def change():
            cards = self.model.edited(others if failure else [*others, (key, edit)])
            self.model.commit(self.model.present if failure else cards)

        system, ref = self.at(node, key)
        with self.expecting(change, failure):
            if others:
                system.call(ref.edit_all, others, *edit, failure)
            else:
                system.call(ref.edit, *edit, failure)

    @rule(
        node=nodes,
        key=keys,
        edit=edits,
        failure=failures,
        others=st.lists(st.tuples(keys, edits), min_size=1, max_size=3),
    )
    def transact(self, node, key, edit, failure, others):
        self.call(node, key, edit, failure, others)

    @rule(node=nodes, key=keys, how=st.sampled_from(["delete", "itself", "erase"]))
    def remove(self, node, key, how):
        system, ref = self.at(node, key)
        self.met[how] += key in self.model.present
        if how == "erase":
            self.model.erase(key)
            system.erase(ref)
        else:
            self.model.put(key, None)
            system.delete(ref) if how == "delete" else system.call(ref.remove)

    @rule(node=nodes, key=keys, back=st.integers(1, 4))
    def restore(self, node, key, back):
        if states := self.check_history(node, key):
            number, fields = [*states.items()][::-1][back % len(states)]
            system, ref = self.at(node, key)
            with self.expecting(lambda: self.model.put(key, fields)):
                system.restore(ref, number)
            self.met["restore"] += 1

    @rule(node=nodes, key=keys)
    def store_the_migration(self, node, key):
        system, ref = self.at(node, key)
        assert system.call(migrate, ref) == self.release.version

    @rule(
        indexes=index_sets,
        unique=unique_sets,
        change=st.sampled_from(["version", "version", "is_renamed", "has_late", "nothing"]),
        is_hot=st.booleans(),
    )
    def deploy(self, indexes, unique, change, is_hot):
        model, new = self.model, replace(self.release, indexes=indexes, unique=unique)
        if model.has_duplicates(unique, model.present):
            with pytest.raises(ek.SchemaError, match="have the same"):
                self.open(new)
            self.open(self.release)
            return
        if change == "version":
            new = replace(new, version=new.version + 1)
            model.rewrite(doubled)
        elif change != "nothing":
            new = replace(new, **{change: True})
        if new.has_late and not self.release.has_late:
            model.add_field("late", 7)
        self.release, model.unique = new, unique
        self.met[change] += 1
        if is_hot:
            self.classes = [self.load(new)] * len(self.systems)
            for system in self.systems:
                system.reload(self.classes[0])
        else:
            self.open(new)

    @rule(node=nodes, indexes=index_sets)
    def change_the_indexes_of_one_node(self, node, indexes):
        cls = self.classes[node := node % len(self.systems)] = self.load(
            replace(self.release, indexes=indexes)
        )
        self.systems[node].reload(cls)
        self.release = replace(self.release, indexes=indexes)

    # What must agree.

    @invariant()
    def a_query_agrees(self):
        self.check_query(self.random.randrange(3), *self.draw_query(self.random))

    @rule(node=nodes)
    def query_once_the_indexes_are_built(self, node):
        if len(set(self.classes)) == 1:
            self.wait_for_indexes()
        for _ in range(4):
            self.check_query(node, *self.draw_query(self.random))

    def wait_for_indexes(self):
        deadline = time.monotonic() + PATIENCE
        for paths in self.release.declared:
            query = self.systems[0].find(self.classes[0]).order_by(*map(self.release.name, paths))
            while query.explain().index is None:
                assert time.monotonic() < deadline, f"the index of {paths} was never built"
                time.sleep(0.002)

    def draw_query(self, random):
        """Half of them begin as one that an index serves, with a card's own values."""
        paths, conditions, order = [p for p in SOUGHT if self.release.has(p)], [], []
        if self.release.declared and self.model.present and random.random() < 0.5:
            index = random.choice(self.release.declared)
            card, equal = (
                random.choice([*self.model.present.items()]),
                random.randint(0, len(index)),
            )
            conditions = [(path, "eq", value_at(*card, path)) for path in index[:equal]]
            order = [*index[equal:], "key"][: random.randint(0, 3)]
            paths = [*index[equal : equal + 1]] * 4 + paths
        for path in random.choices(paths, k=random.choice([0, 1, 1, 2])):
            conditions.append(random.choice(CONDITIONS[path]))
        order += random.choices(paths, k=random.randint(0, 2 - bool(order)))
        order = [random.choice(["", "-"]) + path for path in order]
        return conditions, order, random.choice([None, None, 0, 1, 3]), random.randint(1, 3)

    def check_query(self, node, conditions, order, limit, size):
        node, name = node % len(self.systems), self.release.name
        query = self.systems[node].find(self.classes[node]).order_by(*map(name, order))
        for path, how, value in conditions:
            query = query.where(**{name(path) + f"__{how}" * (how != "eq"): value})
        query = query if limit is None else query.limit(limit)
        wanted = [
            (key, spelled({name: one for name, one in fields.items() if name != "notes"}))
            for key, fields in self.model.find(conditions, order, limit)
        ]
        pages = [query.page(size)]
        while pages[-1].next is not None:
            pages.append(query.page(size, after=pages[-1].next))
        for rows in query.list(), [*query], [row for page in pages for row in page.rows]:
            found = [(row.key, spelled(self.fields_of(row.state))) for row in rows]
            assert found == wanted, (conditions, order, limit, size)
        assert query.count() == len(wanted)
        assert [row.key for row in [query.first()] if row] == [key for key, _ in wanted[:1]]
        self.met["by a scan" if query.explain().index is None else "by an index"] += bool(wanted)

    def check_history(self, node, key):
        """Hold each revision against the model's next state, and give the states by number."""
        system, ref = self.at(node, key)
        revisions, past = [*system.history(ref)][::-1], self.model.past(key)
        assert all(b.number == a.number + 1 for a, b in itertools.pairwise(revisions))
        states, place = {revisions[0].number - 1: None} if revisions else {}, 0
        for revision in revisions:
            found = spelled(self.fields_of(system.state_at(ref, revision.number)))
            # These may store the same state again, as the present code has it.
            is_rewrite = revision.kind == "migration" or not revision.changes
            place += not (
                found == spelled(past[place]) and (is_rewrite or revision.kind == "restore")
            )
            assert place < len(past) and found == spelled(past[place]), revision
            assert revision.deleted == (found is None)
            states[revision.number] = past[place]
            self.met["revision"] += 1
        assert place == len(past) - 1
        if revisions:
            when = self.random.choice(revisions).time
            number = max(revision.number for revision in revisions if revision.time <= when)
            assert spelled(self.fields_of(system.state_at(ref, when))) == spelled(states[number])
        return states

    def teardown(self):
        with self.opened:
            if self.systems and sys.exc_info()[0] is None:
                self.check_query(0, [], [], None, 3)
                for node, key in enumerate(KEYS):
                    self.check_history(node, key)
        if self.systems and isinstance(self.location, str | os.PathLike):
            verified = CliRunner().invoke(
                command_line, ["store", "verify", "--store", self.location]
            )
            assert verified.exit_code == 0, verified.output


@pytest.mark.parametrize("kind", stores.KINDS)
def test_queries_and_history_agree_with_plain_objects(kind, tmp_path, release, full):
    folders, met = (tmp_path / str(number) for number in itertools.count()), Counter()

    def machine():
        location = stores.new_location(kind, next(folders))
        return Machine(location, lambda one: release(one.source()).Card, met)

    examples = EXAMPLES[kind][full]
    # Shrinking would outlast the test's time, and so hide the steps that failed.
    sized = settings(max_examples=examples, stateful_step_count=40, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=settings(sized, report_multiple_bugs=False))
    wanted = ["by a scan", "by an index", "revision"]
    if full and kind == "memory":  # which has examples enough to be sure
        wanted += "duplicate", "restore", "erase", "version"
    assert [what for what in wanted if not met[what]] == []
