"""Budgets, back-off, failed restarts and exits that come together."""

import pytest
import trio
from trees import Diary, leaf, leaves, lifecycles, tree

import einkorn as ek


@pytest.fixture
def diary():
    return Diary()


async def test_one_restart_too_many_fails_the_supervisor(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "abc"), "one_for_all", max_restarts=2))
    for left in (1, 0):
        await ek.fail(root.b)
        assert (await ek.status(root)).restarts_remaining == left
    diary.take()
    await ek.fail(root.b, "killed")
    assert await ek.wait(root) == ek.Killed(ek.StopReason.shutdown)
    assert diary.take() == "-b -c -a"
    status = await ek.status(root)
    assert (status.state, status.exhausted, status.failure) == ("failed", True, ("b", "killed"))
    assert await lifecycles(root) == "stopped failed stopped"


async def test_restarts_leave_the_window(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "a"), max_restarts=1, window=30))
    for _ in range(5):
        await ek.fail(root.a)
        await trio.sleep(31)
    status = await ek.status(root)
    assert (status.state, status.restarts, status.restarts_remaining) == ("running", 5, 1)


@pytest.mark.parametrize("strategy", ["one_for_all", "rest_for_one"])
async def test_exits_that_come_together_are_one_group_restart(autojump_clock, system, strategy):
    diary = Diary()
    root = await system.spawn(tree(leaves(diary, "abc"), strategy, max_restarts=1))
    diary.slow_stops = {"b": 1}
    await ek.tell(root.a.crash)
    await ek.tell(root.b.crash)
    await trio.sleep(10)
    assert diary.take() == "+a +b +c -a -c -b +a +b +c"
    assert [child.incarnation for child in (await ek.status(root)).children] == [2, 2, 2]


async def test_exits_that_come_together_each_count_in_one_for_one(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "ab"), max_restarts=1))
    await ek.tell(root.a.crash)
    await ek.tell(root.b.crash)
    await ek.wait(root)
    assert (await ek.status(root)).exhausted


@pytest.mark.parametrize(
    ("strategy", "story"),
    [
        ("one_for_one", "-b !b !b +b"),
        ("rest_for_one", "-b -c !b !b +b +c"),
        ("one_for_all", "-b -c -a +a !b -a +a !b -a +a +b +c"),
    ],
)
async def test_no_later_child_starts_after_a_failed_restart(
    autojump_clock, system, diary, strategy, story
):
    root = await system.spawn(tree(leaves(diary, "abc"), strategy))
    diary.take()
    diary.bad_starts = {"b": 2}
    await ek.fail(root.b)
    await ek.testing.settle(system)
    assert diary.take() == story
    assert (await ek.status(root)).restarts == 3


async def test_failed_restarts_spend_the_budget_and_escalate(autojump_clock, system, diary):
    inner = ek.child(tree(leaves(diary, "b"), max_restarts=2))
    root = await system.spawn(tree({"a": leaf(diary, "a"), "inner": inner}, max_restarts=1))
    diary.bad_starts = {"b": 99}
    await ek.fail(root.inner.b)
    await ek.wait(root)
    assert diary.take() == "+a +b -b !b !b !b -a"
    assert (await ek.status(root)).failure == ("inner", "abnormal")


async def test_back_off_doubles_and_holds_up_no_other_child(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "ab")))
    pauses = []
    for _ in range(5):
        before = trio.current_time()
        await ek.fail(root.a)
        pauses.append(trio.current_time() - before)
    assert pauses == pytest.approx([0, 0.01, 0.02, 0.04, 0.08])
    diary.bad_starts = {"a": 99}
    await ek.fail(root.a)
    await trio.sleep(100)
    before = trio.current_time()
    await ek.fail(root.b)
    assert (await root.b.ping(), trio.current_time()) == ("b", before)


async def test_a_siblings_crashes_earn_a_child_no_back_off(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "ab"), "one_for_all"))
    for _ in range(8):
        await ek.fail(root.a)
    before = trio.current_time()
    await ek.fail(root.b)
    assert trio.current_time() == before


async def test_settle_waits_for_the_restart_after_a_clean_exit(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "a")))
    for _ in range(3):
        await root.a.abandon()
        await ek.testing.settle(system)
        assert await lifecycles(root) == "running"


async def test_a_pledge_violation_is_restarted_only_on_request(autojump_clock, system, diary):
    with pytest.warns(UserWarning, match="restart_pledge_violations"):
        forgiving = tree(leaves(diary, "a"), restart_pledge_violations=True)
    for cls, outcome in [(tree(leaves(diary, "a")), "failed"), (forgiving, "running")]:
        root = await system.spawn(cls)
        await ek.fail(root.a, "pledge_violated")
        assert await lifecycles(root) == outcome
