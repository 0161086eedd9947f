"""Trees do what a small, separate model of Erlang/OTP's supervisor does."""

import itertools
import random
from contextlib import suppress

import pytest
import trio
from trees import Diary, leaf, tree

import einkorn as ek

STRATEGIES = ["one_for_one", "one_for_all", "rest_for_one"]
POLICIES = ["permanent", "transient", "temporary"]
# Each way to exit, and the reason that it stands for.
EXITS = {reason.value: reason.value for reason in ek.StopReason} | {
    "crash": "abnormal",
    "terminate 0": "normal",
    "terminate 3": "abnormal",
    "abandon": "normal",
}
LONG = 100  # seconds that outlast any back-off


class Node:
    """A worker, or with children a supervisor, as supervisor.erl describes it."""

    def __init__(self, name, policy="permanent", children=(), strategy=None, budget=None):
        self.name, self.policy, self.children = name, policy, list(children)
        self.strategy, self.budget = strategy, budget
        self.up = self.pledge_broken = False
        self.parent, self.spent = None, 0
        for child in children:
            child.parent = self

    def start(self, log):
        self.up, self.pledge_broken, self.spent = True, False, 0
        log += [] if self.children else [f"+{self.name}"]
        for child in self.children:
            child.start(log)

    def stop(self, log):
        if self.up:
            self.up = False
            for child in reversed(self.children):
                child.stop(log)
            log += [] if self.children else [f"-{self.name}"]

    def exit(self, reason, log):
        self.stop(log)
        self.pledge_broken = reason == "pledge_violated"
        clean = reason in ("normal", "shutdown")
        wanted = self.policy == "permanent" or (self.policy == "transient" and not clean)
        if wanted and not self.pledge_broken and self.parent:
            self.parent.restart(self, log)

    def restart(self, culprit, log):
        self.spent += 1
        if self.budget is not None and self.spent > self.budget:
            self.exit("shutdown", log)
            return
        rest = self.children[self.children.index(culprit) :]
        groups = {"one_for_one": [culprit], "one_for_all": self.children, "rest_for_one": rest}
        for child in reversed(groups[self.strategy]):
            child.stop(log)
        for child in groups[self.strategy]:
            if child.policy != "temporary" and not child.pledge_broken:
                child.start(log)

    def family(self):
        return [self, *(node for child in self.children for node in child.family())]

    def declare(self, diary):
        members = {
            child.name: ek.child(child.declare(diary), restart=child.policy)
            if child.children
            else leaf(diary, child.name, restart=child.policy)
            for child in self.children
        }
        return tree(members, self.strategy, max_restarts=self.budget, window=10**9)

    def ref(self, root):
        return root if self.parent is None else getattr(self.parent.ref(root), self.name)


async def cause(ref, how):
    if how == "crash":
        with suppress(ValueError):
            await ref.crash()
    elif how == "abandon":
        assert await ref.abandon() is None
    elif how.startswith("terminate"):
        assert await ref.terminate(int(how[-1])) is None
    else:
        await ek.fail(ref, how)


class Twins:
    """A real tree and its model, side by side."""

    async def start(self, system, model):
        self.model, self.diary, self.log = model, Diary(), []
        self.root = await system.spawn(model.declare(self.diary))
        model.start(self.log)
        await self.compare("the start")
        return self

    async def exit(self, node, how):
        if node.up:
            await cause(node.ref(self.root), how)
            node.exit(EXITS[how], self.log)
            await self.compare(f"{how} of {node.name}")

    async def stop(self):
        await ek.stop(self.root)
        self.model.stop(self.log)
        await self.compare("the stop")

    async def compare(self, what):
        await trio.sleep(LONG)
        assert self.diary == self.log, what
        for node in self.model.family():
            status = await ek.status(node.ref(self.root))
            assert (status.lifecycle == "running") == node.up, (what, node.name)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("strategy", STRATEGIES)
async def test_every_exit_twice_in_a_row(autojump_clock, system, strategy, policy, full):
    for first, second in itertools.product(EXITS, EXITS if full else ["crash", None]):
        nodes = [Node("a"), Node("b", policy), Node("c", "transient"), Node("d", "temporary")]
        twins = await Twins().start(system, Node("top", children=nodes, strategy=strategy))
        await twins.exit(nodes[1], first)
        await twins.exit(nodes[1], second or first)
        await twins.exit(nodes[0], "crash")
        await twins.stop()


def random_tree(dice, name="n", depth=2):
    children = [
        random_tree(dice, f"{name}{n}", depth - 1)
        if depth and dice.random() < 0.4
        else Node(f"{name}{n}", dice.choice(POLICIES))
        for n in range(dice.randint(1, 3))
    ]
    policy = dice.choice(["permanent", *POLICIES]) if name != "n" else "temporary"
    return Node(name, policy, children, dice.choice(STRATEGIES), dice.choice([None, 0, 1, 3]))


async def test_random_nested_trees_follow_the_model(autojump_clock, system, full):
    for seed in range(600 if full else 60):
        dice = random.Random(seed)
        twins = await Twins().start(system, random_tree(dice))
        for _ in range(8):
            node = dice.choice(twins.model.family()[1:])
            await twins.exit(node, dice.choice(list(ek.StopReason if node.children else EXITS)))
        await twins.stop()


async def meddle(dice, root, model):
    """Exits, stops, starts and calls, with no wait for the tree to come to rest."""
    for _ in range(10):
        node = dice.choice(model.family()[1:])
        ref, parent = node.ref(root), node.parent.ref(root)
        deeds = [
            (ek.fail, ref, dice.choice(list(ek.StopReason))),
            (ek.stop, ref, dice.choice(["shutdown", "killed"])),
            (ek.start_child, ref),
            (ek.start_child, parent),
            (ek.stop_children, parent),
        ]
        if not node.children:
            deeds += [(cause, ref, dice.choice(list(EXITS)))] * 4 + [(ref.nap, 1)]
        deed, *arguments = dice.choice(deeds)
        with suppress(ek.ActorGone, ek.NotDelivered, ek.OutcomeUnknown, OSError):
            await deed(*arguments)
        await trio.sleep(dice.choice([0, 0, 0.01, 0.5]))


async def test_under_a_storm_no_child_runs_twice_or_outlives_its_tree(autojump_clock, full):
    for seed in range(1000 if full else 80):
        dice, diary = random.Random(seed), Diary()
        model = random_tree(dice)
        names = [node.name for node in model.family()]
        async with ek.open_system(":memory:", shutdown_timeout=LONG) as system:
            root = await system.spawn(model.declare(diary))
            for habit in (diary.bad_starts, diary.slow_starts, diary.slow_stops):
                habit.update({name: dice.choice([0, 0, 1]) for name in names})
            async with trio.open_nursery() as nursery:
                for _ in range(3):
                    nursery.start_soon(meddle, random.Random(dice.random()), root, model)
            if seed % 2:
                await ek.stop(root)
                with trio.fail_after(LONG):
                    for node in model.family():
                        await ek.wait(node.ref(root))
        for name in names:
            signs = "".join(e[0] for e in diary if e[1:] == name and e[0] != "!")
            assert signs == "+-" * (len(signs) // 2), (seed, name)
