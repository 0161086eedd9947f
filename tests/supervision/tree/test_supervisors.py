"""Starting and stopping a tree, and the children that are configured or added."""

import gc
import weakref
from contextlib import suppress

import pytest
import trio
from trees import Diary, Leaf, leaf, leaves, lifecycles, tree

import einkorn as ek


@pytest.fixture
def diary():
    return Diary()


async def test_children_start_in_order_and_stop_in_reverse(autojump_clock, system, diary):
    diary.slow_starts, diary.slow_stops = {"a": 3, "b": 2}, {"c": 3, "b": 2}
    root = await system.spawn(tree(leaves(diary, "abc")))
    assert diary.take() == "+a +b +c"
    await ek.stop(root)
    assert diary.take() == "-c -b -a"
    with pytest.raises(ek.ActorGone):
        await root.a.ping()


@pytest.mark.parametrize("grace", [0, 2, 20])
async def test_a_running_turn_has_its_childs_grace_period(autojump_clock, system, diary, grace):
    root = await system.spawn(tree(leaves(diary, "ab", shutdown=grace)))
    await ek.tell(root.a.nap, 1000)
    await ek.tell(root.b.nap, 1000)
    await trio.sleep(1)
    await ek.stop(root)
    assert trio.current_time() == 1 + 2 * grace
    assert diary.take() == "+a +b -b -a"


async def test_a_nested_supervisors_grace_period_caps_its_childrens(autojump_clock, system, diary):
    inner = tree(leaves(diary, "ab", shutdown=50))
    root = await system.spawn(tree({"inner": ek.child(inner, shutdown=3)}))
    await ek.tell(root.inner.a.nap, 1000)
    await ek.tell(root.inner.b.nap, 1000)
    await trio.sleep(1)
    await ek.stop(root)
    assert trio.current_time() == 4


async def test_killing_a_supervisor_gives_no_grace(autojump_clock, system, diary):
    root = await system.spawn(tree({"inner": ek.child(tree(leaves(diary, "a")))}))
    await ek.tell(root.inner.a.nap, 1000)
    await trio.sleep(1)
    await ek.stop(root, "killed")
    assert trio.current_time() == 1


async def test_a_failed_start_takes_down_those_already_started(autojump_clock, system, diary):
    diary.bad_starts, diary.slow_stops = {"c": 1}, {"a": 1, "b": 1}
    inner = ek.child(tree(leaves(diary, "bcd")))
    with pytest.raises(OSError, match="c cannot start"):
        await system.spawn(tree({"a": leaf(diary, "a"), "inner": inner, "e": leaf(diary, "e")}))
    assert diary.take() == "+a +b !c -b -a"
    await trio.sleep(100)
    assert diary.take() == ""


async def test_a_failed_on_start_stops_the_children_first(autojump_clock, system, diary):
    diary.slow_stops = {"a": 1, "b": 1}
    with pytest.raises(ZeroDivisionError):
        await system.spawn(tree({**leaves(diary, "ab"), "on_start": lambda self: 1 / 0}))
    assert diary.take() == "+a +b -b -a"


async def test_on_start_can_add_children_and_outlast_a_crash(autojump_clock, system, diary):
    @ek.supervisor
    class Root:
        a = leaf(diary, "a")

        async def on_start(self):
            await ek.start_child(ek.ref(self), "b", leaf(diary, "b"))
            with suppress(ValueError):
                await self.a.crash()
            await self.a.ping()

    await system.spawn(Root)
    assert diary.take() == "+a +b -a +a"


async def test_mail_waits_through_a_group_restart(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "ab"), "one_for_all"))
    diary.slow_starts, before = {"a": 5}, root.b
    with pytest.raises(ValueError, match="on request"):
        await root.a.crash()
    await trio.sleep(1)
    assert await before.ping() == "b"
    assert (before, (await ek.status(before)).incarnation) == (root.b, 2)


async def test_a_configured_child_waits_to_be_started(autojump_clock, system, diary):
    members = leaves(diary, "a") | leaves(diary, "bc", start=False)
    root = await system.spawn(tree(members, "one_for_all"))
    await ek.fail(root.a)
    assert await lifecycles(root) == "running configured configured"
    with pytest.raises(ek.ActorGone, match="start_child"):
        await root.b.ping()
    assert await ek.start_child(root, "c") == root.c
    await ek.start_child(root)
    await ek.start_child(root, "a")
    assert diary.take() == "+a -a +a +c +b"


async def test_a_child_that_never_started_ends_with_its_supervisor(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "a", start=False)))
    await ek.stop(root)
    with trio.fail_after(1):
        assert await ek.wait(root.a) == ek.Killed(ek.StopReason.shutdown)


async def test_an_added_child_is_last_until_its_supervisor_restarts(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "a"), "rest_for_one"))
    added = await ek.start_child(root, "b", leaf(diary, "b"))
    assert added == root.b
    await ek.fail(root.a)
    assert diary.take() == "+a +b -a -b +a +b"
    await ek.fail(root)
    assert diary.take() == "-b -a +a"
    with pytest.raises(ek.ActorGone):
        await added.ping()


async def test_an_added_temporary_child_is_forgotten_when_it_ends(autojump_clock, system):
    root, resource = await system.spawn(tree({})), Diary()
    added = await ek.start_child(root, spec=leaf(resource, "a", restart="temporary"))
    watched = weakref.ref(resource)
    del resource
    await ek.stop(added)
    await trio.sleep(1)
    gc.collect()
    assert ((await ek.status(root)).children, watched()) == ((), None)


async def test_a_failed_addition_leaves_nothing_and_spends_nothing(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "a"), "one_for_all", max_restarts=0))
    diary.bad_starts = {"b": 1}
    with pytest.raises(OSError, match="b cannot start"):
        await ek.start_child(root, "b", leaf(diary, "b"))
    await ek.start_child(root, "b", leaf(diary, "b"))
    assert diary.take() == "+a !b +b"


async def test_stopped_children_stay_down_until_they_are_started(autojump_clock, system, diary):
    root = await system.spawn(tree(leaves(diary, "abc"), "one_for_all"))
    await ek.stop(root.b)
    await ek.stop_children(root, "killed")
    await trio.sleep(100)
    assert diary.take() == "+a +b +c -b -c -a"
    assert await ek.wait(root.a) == ek.Killed(ek.StopReason.killed)
    assert (await ek.status(root)).state == "running"
    await ek.start_child(root.b)
    await ek.start_child(root)
    assert diary.take() == "+b +a +c"


async def test_a_request_fails_once_its_supervisor_has_ended(autojump_clock, system, diary):
    root = await system.spawn(tree({"inner": ek.child(tree(leaves(diary, "a")))}))
    await ek.fail(root.inner)
    with trio.move_on_after(0.001):
        await ek.fail(root.inner)  # and now it waits out a back-off
    async with trio.open_nursery() as nursery:

        async def stop_soon():
            await trio.sleep(0.001)
            await ek.stop(root)

        nursery.start_soon(stop_soon)
        with pytest.raises(ek.ActorGone):
            await ek.start_child(root.inner, "a")


async def test_bad_requests_name_their_cause(system, diary):
    root = await system.spawn(tree(leaves(diary, "a")))
    with pytest.raises(LookupError, match="no child 'z'; it has a"):
        await ek.start_child(root, "z")
    with pytest.raises(ek.NameTaken, match="'a'"):
        await ek.start_child(root, "a", leaf(diary, "a"))
    with pytest.raises(TypeError, match=r"ek\.child"):
        await ek.start_child(root, "b", Leaf)
    with pytest.raises(TypeError, match="is not one"):
        await ek.stop_children(root.a)
    with pytest.raises(ValueError, match="no stop reason"):
        await ek.fail(root.a, "tired")
    with pytest.raises(AttributeError):
        _ = root.z


async def test_a_shutdown_finishes_the_mail_then_stops_in_reverse(autojump_clock, diary):
    async with ek.open_system(":memory:") as system:
        inner = ek.child(tree(leaves(diary, "bc")))
        root = await system.spawn(tree({"a": leaf(diary, "a"), "inner": inner}))
        await ek.tell(root.inner.b.crash)
        await ek.tell(root.inner.b.nap, 2)
    assert diary.take() == "+a +b +c -b +b -c -b -a"
    assert trio.current_time() == 2


async def test_a_stuck_tree_does_not_outlast_the_shutdown_timeout(autojump_clock, diary):
    diary.slow_stops = dict.fromkeys("abc", 1000)
    async with ek.open_system(":memory:", shutdown_timeout=7) as system:
        root = await system.spawn(tree(leaves(diary, "abc", shutdown=100)))
        await ek.tell(root.a.nap, 1000)
    assert trio.current_time() == 7


@pytest.mark.parametrize("end", [ek.fail, ek.stop])
async def test_starting_all_passes_over_a_job_that_ends_meanwhile(autojump_clock, system, end):
    @ek.actor
    class Slow:
        async def on_start(self):
            await trio.sleep(2)

    @ek.actor
    class Job:
        def __init__(self):
            runs.append(self)

    @ek.supervisor
    class Jobs:
        slow = ek.child(Slow, start=False)

    runs, root = [], await system.spawn(Jobs)
    job = await ek.start_child(root, "job", ek.child(Job, restart="temporary"))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(ek.start_child, root)
        await trio.sleep(1)
        await end(job)
    assert len(runs) == 1
    assert [child.name for child in (await ek.status(root)).children] == ["slow"]
