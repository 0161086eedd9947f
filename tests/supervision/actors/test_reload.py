"""`system.reload` of an actor class."""

from dataclasses import dataclass

import pytest
import trio
import trio.testing

import einkorn as ek


def release(label, boundary="message", migrate=None):
    @ek.actor
    @ek.reloadable(boundary, migrate)
    class Tally:
        def __init__(self):
            self.seen = []
            self.ticks = 0

        @ek.on(label)
        async def add(self, item: object, pause: float = 0) -> str:
            await trio.sleep(pause)
            self.seen.append((label, item))
            return label

        async def read(self) -> tuple:
            return label, self.seen

        async def crash(self) -> None:
            raise ValueError

        async def begin(self) -> None:
            await ek.start_task(self._slow)

        async def _slow(self) -> None:
            await trio.sleep(10)
            self.seen.append((label, "task"))

    return Tally


def spoil(attributes):
    attributes["seen"].clear()
    raise ValueError("no way")


async def busy(system, cls):
    tally = await system.spawn(cls)
    await ek.tell(tally.add, 1, 5)
    await ek.tell(tally.add, 2)
    await trio.testing.wait_all_tasks_blocked()
    return tally


async def test_refs_and_state_are_kept_and_migrated(system):
    first = release("old")
    tally = await system.spawn(first)
    await tally.add(1)
    await system.reload(release("new", migrate=lambda old: {"seen": [*old["seen"], "migrated"]}))
    assert await tally.read() == ("new", [("old", 1), "migrated"])
    assert (await ek.status(tally)).incarnation == 1
    assert await (await system.spawn(first)).read() == ("new", [])


@pytest.mark.parametrize(
    ("boundary", "served_by"),
    [("message", "old new new"), ("idle", "old old new"), ("supervised_restart", "old old old")],
)
async def test_the_code_changes_at_its_boundary(autojump_clock, system, boundary, served_by):
    tally = await busy(system, release("old", boundary))
    await system.reload(release("new"))
    await trio.sleep(6)
    await tally.add(3)
    assert (await tally.read())[1] == list(zip(served_by.split(), [1, 2, 3], strict=True))
    with pytest.raises(ValueError):
        await tally.crash()
    assert await tally.read() == ("new", [])


@pytest.mark.parametrize("boundary", ["message", "idle"])
async def test_the_new_code_s_topics_replace_the_old(autojump_clock, system, boundary):
    tally = await busy(system, release("old", boundary))
    await system.reload(release("new"))
    await trio.sleep(6)
    await system.publish("old", 3)
    await system.publish("new", 4)
    assert (await tally.read())[1][2:] == [("new", 4)]


@pytest.mark.parametrize(("old", "new"), [("forbidden", "message"), ("message", "forbidden")])
async def test_either_side_can_forbid_it(system, old, new):
    tally = await system.spawn(release("old", old))
    with pytest.raises(ek.DeclarationError, match="forbidden"):
        await system.reload(release("new", new))
    assert await tally.add(1) == "old"


@pytest.mark.parametrize("migrate", [spoil, lambda old: None, lambda old: {1: 2}])
async def test_a_failed_migration_leaves_the_old_code_and_state(system, migrate):
    tally = await system.spawn(release("old"))
    await tally.add(1)
    with pytest.raises(ek.SchemaError, match="keeps its old code"):
        await system.reload(release("new", migrate=migrate))
    assert [t.reason for t in await system.tombstones.list()] == ["migration_aborted"]
    assert await tally.read() == ("old", [("old", 1)])


async def test_a_migration_that_fails_at_a_later_boundary_loses_no_mail(autojump_clock, system):
    tally = await busy(system, release("old"))
    await system.reload(release("new", migrate=spoil))
    assert await tally.read() == ("old", [("old", 1), ("old", 2)])
    await ek.testing.settle(system)
    assert [t.reason for t in await system.tombstones.list()] == ["migration_aborted"]


async def test_a_reload_can_be_taken_back(autojump_clock, system):
    first = release("old", migrate=spoil)
    tally = await busy(system, first)
    await system.reload(release("new"))
    await system.reload(first)
    assert await tally.read() == ("old", [("old", 1), ("old", 2)])
    assert await system.tombstones.list() == []


async def test_a_class_from_another_place_replaces_its_namesake_and_back(system):
    first = release("old")
    tally = await system.spawn(first)

    @ek.actor
    class Tally:
        async def count(self) -> int:
            return len(self.seen)

    await system.spawn(Tally)
    await system.reload(Tally)
    assert await tally.count() == 0
    await system.reload(first)
    assert await tally.add(1) == "old"


async def test_supervised_children_take_the_new_code_started_or_not(system):
    first = release("old")

    @ek.supervisor(strategy="one_for_all")
    class Root:
        running = ek.child(first)
        spare = ek.child(first, start=False)

    root = await system.spawn(Root)
    await root.running.add(1)
    await system.reload(release("new"))
    assert await root.running.read() == ("new", [("old", 1)])
    await ek.start_child(root, "spare")
    with pytest.raises(ValueError):
        await root.spare.crash()
    await ek.testing.settle(system)
    assert [await root.running.read(), await root.spare.read()] == [("new", [])] * 2
    with pytest.raises(TypeError, match=r"@ek\.grain or @ek\.actor"):
        await system.reload(Root)


async def test_a_running_task_ends_in_its_old_code_on_the_new_state(autojump_clock, system):
    tally = await system.spawn(release("old"))
    await tally.begin()
    await trio.sleep(5)
    await system.reload(release("new", migrate=lambda old: {"seen": ["migrated"]}))
    await trio.sleep(6)
    assert await tally.read() == ("new", ["migrated", ("old", "task")])


@pytest.mark.parametrize("options", [{"slots": True}, {"frozen": True}])
async def test_slots_and_frozen_classes_are_reloaded_too(system, options):
    def define(step):
        @ek.actor
        @dataclass(**options)
        class Dial:
            value: int

            async def read(self) -> int:
                return self.value + step

        return Dial

    dial = await system.spawn(define(0), 5)
    await system.reload(define(1))
    assert await dial.read() == 6


async def test_reloads_under_load_lose_no_message_and_fail_no_call(system):
    tally = await system.spawn(release("0"))

    async def send(sender):
        for n in range(100):
            await (tally.add((sender, n)) if sender % 2 else ek.tell(tally.add, (sender, n)))

    async with trio.open_nursery() as nursery:
        for sender in range(6):
            nursery.start_soon(send, sender)
        for version in range(1, 20):
            await tally.read()
            await system.reload(release(str(version), migrate=dict))
    _, seen = await tally.read()
    for sender in range(6):
        assert [n for _, (who, n) in seen if who == sender] == list(range(100))
    assert len({label for label, _ in seen}) > 10


def test_a_wrong_reload_policy_names_its_field():
    for wrong in ({"boundary": "never"}, {"migrate": 1}, {"migrate": trio.sleep}, {"when": 1}):
        with pytest.raises(ek.DeclarationError) as caught:
            ek.reloadable(**wrong)
        assert (caught.value.code, caught.value.field) == ("E_CLUSTER_RELOAD", *wrong)
    with pytest.raises(ek.DeclarationError, match="is for actors"):
        ek.grain(ek.reloadable(migrate=dict)(type("Wrong", (), {})))


async def test_an_idle_actor_s_idle_hook_goes_on_in_the_new_code(autojump_clock, system):
    def sweeper(label):
        @ek.actor
        class Sweeper:
            @ek.on_idle(1)
            def sweep(self):
                sweeps.append(label)

        return Sweeper

    sweeps = []
    await system.spawn(sweeper("old"))
    await trio.sleep(1.5)
    await system.reload(sweeper("new"))
    await trio.sleep(2.5)
    assert sweeps == ["old", "new", "new"]


async def test_a_migration_is_given_the_fields_that_still_have_their_defaults(system):
    def purse(migrate=None):
        @ek.actor
        @ek.reloadable(migrate=migrate)
        class CoinPurse:
            coins: int = 2
            notes: list[int] = ek.expose([5])
            unset: int

            async def read(self) -> dict:
                return vars(self)

        return CoinPurse

    ref = await system.spawn(purse())
    await system.reload(purse())
    assert await ref.read() == {}
    await system.reload(purse(lambda old: old | {"coins": old["coins"] * 100}))
    assert await ref.read() == {"coins": 200, "notes": [5]}
