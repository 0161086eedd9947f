"""No two grains get the same values of a unique index, and only the turn that tries it fails."""

from dataclasses import dataclass
from decimal import Decimal

import pytest
import trio
from indexing import check_exact
from releases import sack

import einkorn as ek
from einkorn.grains.data.indexes._unique import UniqueObserver

RUNS = []


@dataclass
class Seat:
    row: str = ""
    number: float | Decimal = 0


@ek.grain
@ek.index("email", unique=True)
@ek.index("seat__row", "seat__number", unique=True)
class User:
    email: str | None = ""
    seat: Seat = Seat()
    visits: int = 0

    async def set(self, email: str | None) -> str | None:
        RUNS.append(email)
        self.visits += 1
        old, self.email = self.email, email
        return old

    async def sit(self, row: str, number: float | Decimal) -> None:
        self.seat.row, self.seat.number = row, number

    async def visit(self) -> int:
        self.visits += 1
        return self.visits

    async def get(self) -> tuple[str | None, int]:
        return self.email, self.visits

    async def leave(self) -> None:
        ek.delete_self()

    async def invite(self, other: int, email: str) -> None:
        await ek.tell(ek.lookup(User, other).set, email)

    @ek.atomic
    async def swap_with(self, other: int) -> None:
        mine, (self.email, _) = self.email, await ek.lookup(User, other).get()
        await ek.lookup(User, other).set(mine)

    @ek.atomic
    async def lend_and_keep(self, other: int) -> None:
        mine, self.email = self.email, None
        await ek.lookup(User, other).set(mine)
        self.email = mine


@ek.grain
class Desk:
    @ek.atomic
    async def set_each(self, steps: list[tuple[int, str | None]]) -> list[int]:
        refused = []
        for id, email in steps:
            try:
                await ek.lookup(User, id).set(email)
            except ek.Duplicate:
                refused.append(id)
        return refused

    @ek.atomic
    async def set_at_once(self, ids: list[int], email: str) -> None:
        async with trio.open_nursery() as nursery:
            for id in ids:
                nursery.start_soon(ek.lookup(User, id).set, email)

    @ek.atomic
    async def hand_down(self, giver: int, heir: int) -> None:
        email, _ = await ek.lookup(User, giver).get()
        await ek.lookup(User, giver).leave()
        await ek.lookup(User, heir).set(email)


@pytest.fixture
async def users(system, store):
    RUNS.clear()
    yield [system.lookup(User, id) for id in range(12)]
    await check_exact(store, User)


async def emails(users):
    return [(await user.get())[0] for user in users]


async def test_a_second_grain_with_the_value_is_refused_and_rolled_back(users, system):
    await users[0].set("ann@example.com")
    with pytest.raises(ek.Duplicate, match="another User has the same email") as caught:
        await users[1].set("ann@example.com")
    assert caught.value.fields == ("email",) and isinstance(caught.value, ek.Refusal)
    assert "ann" not in str(caught.value)
    assert await users[1].get() == ("", 0)
    assert await users[0].set("ann@example.com") == "ann@example.com"
    assert not await system.tombstones.list()


@pytest.mark.parametrize("how", ["change", "clear", "delete", "delete_self", "delete unloaded"])
async def test_a_value_that_is_given_up_can_be_taken(users, system, how):
    await users[0].set("a")
    if how in ("change", "clear"):
        await users[0].set("b" if how == "change" else None)
    elif how == "delete_self":
        await users[0].leave()
    else:
        if how == "delete unloaded":
            await ek.stop(users[0])
        await system.delete(users[0])
    await users[1].set("a")
    with pytest.raises(ek.Duplicate):
        await users[0].set("a")


async def test_none_and_the_defaults_are_exempt(users):
    for user in users[:2]:
        await user.set(None)
    for user in users[2:4]:
        await user.set("")
        await user.sit("", 0)
    await users[4].sit("", 1)  # only some of them are at their defaults
    with pytest.raises(ek.Duplicate) as caught:
        await users[5].sit("", Decimal("1.0"))
    assert caught.value.fields == ("seat__row", "seat__number")


async def test_long_values_are_told_apart_by_their_ends(users):
    long = "x\0" * 200_000
    await users[0].set(long + "a")
    await users[1].set(long + "b")
    with pytest.raises(ek.Duplicate):
        await users[2].set(long + "a")


@pytest.mark.parametrize(
    "line",
    [
        "self.a += 'x'",
        "n = 1; self.n, self.a = n, 'x'",
        "setattr(self, 'a', 'x')",
        "me = self; me.a = 'x'",
        "(lambda: setattr(self, 'a', 'x'))()",
        "self._help()",
        "self.b.append(1)",
    ],
)
async def test_a_value_is_checked_however_the_handler_sets_it(virtual, release, line):
    members = """
    a: str = ""
    b: list[int] = []
    n: int = 0
    def _help(self): self.a = "x"
    async def change(self): LINE
    async def count(self):
        self.n += 1
        return self.a
    """.strip(" ")
    source = sack(members).replace("LINE", line)
    cls = release("@ek.index('a', 'b', unique=True)\n" + source).Sack
    await virtual.lookup(cls, 1).change()
    with pytest.raises(ek.Duplicate):
        await virtual.lookup(cls, 2).change()
    assert not cls.__einkorn__.methods["count"].suspends  # so it keeps its speed


async def test_a_key_remembers_the_refusal(users):
    await users[0].set("a")
    for _ in range(2):
        with pytest.raises(ek.Duplicate) as caught:
            await ek.options(users[1], idempotency_key="k").set("a")
        assert caught.value.fields == ("email",)
        await users[0].leave()
    assert RUNS == ["a", "a"]


async def test_another_grains_tell_is_parked(users, system):
    await users[0].set("a")
    await users[0].invite(1, "a")
    await ek.testing.settle(system)
    [parked] = await system.parked.list()
    assert "Duplicate" in str(parked)
    await users[0].set("b")
    await system.parked.retry(parked)
    await ek.testing.settle(system)
    assert await emails(users[:2]) == ["b", "a"]


async def race(calls):
    outcomes = []

    async def attempt(call):
        try:
            outcomes.append(await call())
        except ek.Duplicate as error:
            outcomes.append(error.fields)

    async with trio.open_nursery() as nursery:
        for call in calls:
            nursery.start_soon(attempt, call)
    return outcomes


async def test_one_of_many_wins_a_race_and_no_other_call_fails_or_runs_twice(users):
    await race([user.visit for user in users])
    calls = [c for u in users for c in (lambda u=u: u.set("a"), u.visit, u.visit)]
    assert (await race(calls)).count(("email",)) == len(users) - 1
    assert sorted([await user.get() for user in users]) == [("", 3)] * 11 + [("a", 4)]
    assert len(RUNS) == len(users)


async def test_the_calls_behind_those_that_lose_at_the_commit_do_not_fail(users, monkeypatch):
    look, looked = UniqueObserver._find_taken, set()

    async def too_early(observer, grain, claims, ours):
        """Find each value free the first time, as if another node took it just afterwards."""
        is_first = looked.isdisjoint(claims)
        looked.update(claims)
        return None if is_first else await look(observer, grain, claims, ours)

    for user, email in zip(users[1:], "abcd", strict=False):
        await user.set(email)
    monkeypatch.setattr(UniqueObserver, "_find_taken", too_early)
    calls = [users[0].visit, lambda: users[0].set("a"), users[0].visit]
    assert set(await race(calls)) == {1, 2, ("email",)}
    for email in "bcd":
        await ek.tell(users[0].set, email)
    assert await users[0].get() == ("", 2)


async def test_transactions_and_turns_race_for_a_value(users, system):
    await race([user.visit for user in users])
    calls = [lambda n=n: system.lookup(Desk, n).set_each([(n, "a")]) for n in range(8)]
    calls += [lambda u=u: ek.options(u, idempotency_key="k").set("a") for u in users[8:]]
    outcomes = await race([*calls, *(user.visit for user in users)])
    assert outcomes.count([]) + outcomes.count("") == 1
    assert sorted([await user.get() for user in users]) == [("", 2)] * 11 + [("a", 3)]


async def test_a_joined_call_is_refused_and_its_transaction_goes_on(users, system):
    await users[0].set("a")
    steps = [(1, "a"), (2, "b"), *((n, "b") for n in range(3, 9)), (1, "c")]
    assert await system.lookup(Desk, 0).set_each(steps) == [1, *range(3, 9)]
    assert await emails(users[:4]) == ["a", "c", "b", ""]


async def test_values_pass_between_the_grains_of_a_transaction(users, system):
    for n, user in enumerate(users[:8]):
        await user.set(f"m{n}")
    rotation = [(0, None), *((n, f"m{n - 1}") for n in range(1, 8)), (0, "m7")]
    assert await system.lookup(Desk, 0).set_each(rotation) == []
    for n in range(4):
        await users[n].swap_with(n + 4)
    await system.lookup(Desk, 0).hand_down(0, 8)
    assert await emails(users[:9]) == ["", "m4", "m5", "m6", "m7", "m0", "m1", "m2", "m3"]


async def test_a_transaction_cannot_end_with_a_value_twice(users, system):
    await users[0].set("a")
    for other in range(1, 5):
        with pytest.raises(ek.Duplicate):
            await users[0].lend_and_keep(other)
        with pytest.raises((ek.Duplicate, ExceptionGroup)) as caught:
            await system.lookup(Desk, 0).set_at_once([other, other + 1], "b")
        assert isinstance(caught.value, ek.Duplicate) or caught.group_contains(ek.Duplicate)
    assert await emails(users[:6]) == ["a", "", "", "", "", ""]
    assert not await system.tombstones.list()


async def test_a_client_gets_the_refusal(tmp_path):
    async with ek.open_system(tmp_path, classes=[User]), ek.connect(tmp_path) as client:
        calls = [lambda n=n: client.lookup(User, n).set("a") for n in range(5)]
        assert sorted(await race(calls), key=len) == ["", *[("email",)] * 4]


@ek.aio.grain
@ek.history()
@ek.index("name", unique=True)
class Handle:
    name: str = ""

    async def set(self, name: str) -> None:
        self.name = name


async def test_a_class_on_asyncio_is_refused_alike(system):
    calls = [lambda n=n: system.lookup(Handle, n).set("a") for n in range(5)]
    assert (await race(calls)).count(("name",)) == 4


async def test_a_restore_takes_a_value_back_only_if_it_is_free(system, store):
    first, second = system.lookup(Handle, 1), system.lookup(Handle, 2)
    for ref, name in ((first, "a"), (first, "b"), (second, "a")):
        await ref.set(name)
    with pytest.raises(ek.Duplicate):
        await system.restore(first, 1)
    await system.delete(second)
    await system.restore(first, 1)
    with pytest.raises(ek.Duplicate):
        await system.restore(second, 1)
    await second.set("b")
    assert await check_exact(store, Handle) == 4


@ek.grain
@ek.index("seat__row", unique=True)
class Holder:
    seat: Seat = Seat()
    alias: Seat = ek.ephemeral()

    def reconstruct(self):
        self.alias = self.seat

    async def begin(self, row: str) -> None:
        await ek.start_task(self._move, row)

    @ek.retry(attempts=1)
    async def _move(self, row: str) -> None:
        self.alias.row = row

    async def get(self) -> str:
        return self.seat.row


async def test_a_task_cannot_slip_a_value_past_the_check(system):
    await system.lookup(Holder, 1).begin("a")
    await ek.testing.settle(system)
    [crash] = await system.tombstones.list()
    assert "only a handler can change it" in crash.error_message
    assert await system.lookup(Holder, 1).get() == ""
