"""Each commit that changes a grain leaves a revision, which says what changed and who did it."""

from datetime import datetime, timedelta

import pydantic
import pytest
import trio
from chronicles import USER, Order, revisions

import einkorn as ek
from einkorn.testing import settle


async def test_a_revision_says_what_changed_when_and_for_whom(system):
    order, began = system.lookup(Order, "a"), ek.now()
    await order.write("gift")
    USER.set("ann")
    message_id = await order.add(5)
    first, second = await revisions(system, order)
    assert (first.number, first.changes, first.context) == (1, {"note": ("", "gift")}, {})
    assert second == ek.Revision(
        *("a", await system.resolve(Order, "a"), 2, second.time, "ask", "add", message_id),
        *(None, None, {"chronicles.user": "ann"}, False, {"total": (0, 5)}),
    )
    assert (
        began - timedelta(seconds=1) < first.time <= second.time < ek.now() + timedelta(seconds=1)
    )


async def test_a_turn_that_changes_nothing_leaves_none(system):
    order = system.lookup(Order, 1)
    await system.delete(order)
    await order.add()
    await order.read()
    await order.add(0)
    with pytest.raises(ek.Refusal):
        await order.refuse()
    assert [one.number for one in await revisions(system, order)] == [1]
    assert await revisions(system, system.lookup(Order, "never used")) == []


async def test_a_table_shows_only_the_entries_that_changed(system):
    order = system.lookup(Order, 1)
    await order.put({"tea": 1, "jam": 2, "ham": 3})
    await order.put({"tea": 5, "egg": 6}, remove=["jam"])
    await order.put({"ham": 3}, clear=True)
    assert [one.changes["lines"] for one in await revisions(system, order)] == [
        ({}, {"tea": 1, "jam": 2, "ham": 3}),
        ({"tea": 1, "jam": 2}, {"tea": 5, "egg": 6}),
        ({"tea": 5, "egg": 6}, {}),
    ]


@pytest.mark.parametrize("is_loaded", [True, False])
async def test_a_deletion_is_a_revision_and_the_numbers_go_on(system, is_loaded):
    order, lines = system.lookup(Order, "a"), dict.fromkeys(range(600), 1)
    await order.put(lines)
    if not is_loaded:
        await ek.stop(order)
    USER.set("ann")
    await system.delete(order)
    await order.add()
    await order.close()
    _, deleted, again, closed = await revisions(system, order)
    assert (deleted.deleted, deleted.changes) == (True, {"lines": (lines, {})})
    assert (deleted.method, deleted.context) == ("<delete>", {"chronicles.user": "ann"})
    assert (again.number, again.deleted, again.changes) == (3, False, {"total": (0, 1)})
    assert (closed.method, closed.deleted, closed.changes) == ("close", True, {"total": (1, 0)})


@ek.grain
@ek.history()
class Clerk:
    steps: list[str] = []

    async def on_activate(self):
        self.steps = self.steps or ["woken"]

    async def note(self, step):
        self.steps.append(step)

    async def begin(self):
        await ek.tell_after(0.001, ek.ref(self).note, "reminded")


async def test_it_names_the_kind_of_message_and_its_sender(system):
    order, clerk = system.lookup(Order, "to"), system.lookup(Clerk, 1)
    await system.lookup(Order, "asker").ask("to")
    await system.lookup(Order, 7).pass_on("to")
    await clerk.begin()
    await settle(system)
    feed = system.changes(Clerk)
    while len((await anext(feed)).state.steps) < 2:
        pass
    found = [*await revisions(system, order), *await revisions(system, clerk)]
    assert [(one.kind, one.method, one.sender) for one in found] == [
        ("ask", "add", "Order/asker"),
        ("tell", "add", "Order/7"),
        ("hook", "on_activate", None),
        ("reminder", "note", "Clerk/1"),
    ]


async def test_a_transaction_gives_each_grain_one_revision_with_one_id_and_time(system):
    root, calls = system.lookup(Order, 0), [(key, "add", 2) for key in [*range(1, 9), 1]]
    with pytest.raises(ek.Refusal):
        await root.run(calls, fails=True)
    id = await root.run([*calls, (8, "add", -2), (7, "close")])
    found = [await revisions(system, system.lookup(Order, key)) for key in range(8)]
    assert [[one.changes["total"][1] for one in own] for own in found] == [[1], [4], *[[2]] * 5, []]
    assert {(one.transaction, one.time) for own in found for one in own} == {(id, found[0][0].time)}
    await root.run([(1, "put", {"tea": 1}), (1, "add"), (1, "close"), (2, "add"), (2, "add", -1)])
    assert (await revisions(system, system.lookup(Order, 1)))[-1].changes == {"total": (4, 0)}
    assert len(await revisions(system, system.lookup(Order, 2))) == 1


async def test_a_long_history_is_read_in_pages_by_any_name(system):
    order = system.lookup(Order, "a")
    async with trio.open_nursery() as nursery:
        for _ in range(300):
            nursery.start_soon(order.add)
    await system.bind("alias", order)
    found = await revisions(system, system.lookup(Order, "alias"))
    assert [(one.key, one.number, one.changes) for one in found] == [
        ("a", n + 1, {"total": (n, n + 1)}) for n in range(300)
    ]


@ek.grain
@ek.history()
class Login:
    password: pydantic.SecretStr | None = None

    async def change(self, password):
        self.password = pydantic.SecretStr(password)


async def test_a_secret_is_kept_and_not_shown(system):
    await (login := system.lookup(Login, 1)).change("hunter2")
    [revision] = await revisions(system, login)
    assert revision.changes["password"][1].get_secret_value() == "hunter2"
    assert "hunter2" not in repr(revision) + repr(await anext(system.changes(Login)))


@ek.grain
class Plain:
    n: int = 0

    async def add(self):
        self.n += 1


async def test_a_class_without_history_stores_none_and_says_what_to_write(store, system):
    await (plain := system.lookup(Plain, 1)).add()
    await system.delete(plain)
    assert await store.records("Plain", b"\1", b"\xff", 1) == []
    for read in lambda: system.history(plain), lambda: system.changes(Plain):
        with pytest.raises(TypeError, match=r"Plain, which keeps none: put `@ek.history\("):
            read()


@pytest.mark.parametrize(
    ("when", "error"),
    [("1", TypeError), (True, TypeError), (-1, ValueError), (datetime(2030, 1, 1), ValueError)],
)
async def test_a_wrong_when_is_refused(when, error):
    async with ek.open_system(":memory:") as system:
        for method in system.state_at, system.restore:
            with pytest.raises(error, match="when"):
                await method(system.lookup(Order, 1), when)


def test_a_wrong_declaration_is_refused():
    for wrong in {"keep": 0}, {"keep": None}, {"keep": Plain}, {"days": 3}:
        with pytest.raises(ek.DeclarationError, match=r"@ek\.history: (keep|days)"):
            ek.history(**wrong)
    with pytest.raises(ek.DeclarationError, match="is for grains"):
        ek.actor(ek.history()(type("Worker", (), {})))
