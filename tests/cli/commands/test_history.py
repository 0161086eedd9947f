import time
from contextlib import nullcontext

import pydantic
import pytest
import trio
from chronicles import USER, Order

import einkorn as ek
from einkorn.testing import settle

STORE = "--store", "orders"


def host(*classes):
    return ek.blocking.open_system("orders", classes=classes or [Order])


def totals():
    with ek.blocking.open_reader("orders") as reader:
        keys = list(reader.keys(Order))
        return {key: reader.state_at(reader.lookup(Order, key), ek.now()).total for key in keys}


@pytest.fixture
def deployed():
    """The time of a bad deploy, which has changed, deleted and made orders."""
    with host() as system:
        for key in "eu-1", "eu-2", "us-1", 7, "idle":
            system.call(system.lookup(Order, key).add, 1)
        time.sleep(0.002)
        moment = ek.now().isoformat()
        for key in "eu-1", "eu-1", "us-1", 7, "eu-new":
            system.call(system.lookup(Order, key).add, 10)
        system.delete(system.lookup(Order, "eu-2"))
    return moment


def test_history_lists_who_changed_what_and_prints_text_as_text(einkorn, awkward):
    with host() as system:
        order, token = system.lookup(Order, "a"), USER.set(awkward)
        system.call(order.put, {"tea": 1})
        system.call(order.write, awkward)
        USER.reset(token)
        message_id = system.call(order.add, 5)
    latest, written, first = einkorn.json("grains", "history", "Order", "a", *STORE)
    assert (latest["number"], latest["method"], latest["message_id"]) == (3, "add", message_id)
    assert (latest["changes"], written["context"]) == ({"total": [0, 5]}, {USER.name: awkward})
    assert first["changes"]["lines"] == [None, [["tea", 1]]]
    printed = einkorn("grains", "history", "Order", "a", "-n", 2, *STORE)
    assert len(printed.out.splitlines()) == 3 and "total: 0 -> 5" in printed.out
    assert "\x1b" not in printed.out and "-n 0 lists all" in printed.err
    assert "add --id" in einkorn("grains", "history", "Order", 7, *STORE).err


@pytest.mark.parametrize("has_node", [True, False])
def test_restore_undoes_all_since_a_time_and_can_be_undone(einkorn, deployed, has_node):
    def restore(*words, to=deployed):
        return einkorn.json("grains", "restore", "Order", *words, "--to", to, *STORE)

    bad, before = totals(), ek.now().isoformat()
    with host() if has_node else nullcontext():
        undone = [(one["key"], one["number"]) for one in restore("--all", "--dry-run")]
        assert set(undone) == {
            *((k, 2) for k in ("eu-1", "eu-2", "us-1", 7)),
            ("eu-1", 3),
            ("eu-new", 1),
        }
        assert totals() == bad
        assert restore("--all", "--prefix", "eu-") == {
            "restored": 3,
            "unchanged": 0,
            "failures": [],
        }
        assert totals() == {"eu-1": 1, "eu-2": 1, "us-1": 11, 7: 11, "idle": 1}
        assert restore("id:7")["restored"] == 1
        assert restore("--all") == {"restored": 1, "unchanged": 4, "failures": []}
        assert set(totals().values()) == {1}
        restore("--all", to=before)
        assert totals() == bad
    assert einkorn.json("store", "verify", *STORE)["ok"]


def test_a_deletion_with_no_node_is_a_gap_that_restore_names(einkorn, deployed):
    einkorn("grains", "delete", "Order", "us-1", *STORE)
    line = einkorn.mistake("grains", "restore", "Order", "us-1", "--to", deployed, *STORE)
    assert "Order/us-1" in line and "code without @ek.history changed it" in line
    with host():
        result = einkorn.json(
            "grains", "restore", "Order", "--all", "--to", deployed, *STORE, status=1
        )
    assert (result["restored"], len(result["failures"])) == (4, 1)


@ek.grain
@ek.history()
@ek.index("email", unique=True)
class Member:
    email: str = ""
    password: pydantic.SecretStr | None = None

    async def sign_up(self, email):
        self.email, self.password = email, pydantic.SecretStr("hunter2")


def test_it_masks_secrets_and_keeps_indexes_right(einkorn):
    with host(Member) as system:
        system.call(system.lookup(Member, "a").sign_up, "one")
        time.sleep(0.002)
        restore = "grains", "restore", "Member", "a", "--to", ek.now().isoformat(), *STORE
        system.call(system.lookup(Member, "a").sign_up, "two")
        system.call(system.lookup(Member, "b").sign_up, "one")
        assert "another Member has the same email" in einkorn.mistake(*restore)
        system.delete(system.lookup(Member, "b"))
        einkorn(*restore)
        assert system.find(Member, email="one").first().key == "a"
        system.call(system.lookup(Member, "a").sign_up, "three")
    assert "whether its unique values are free; start a node" in einkorn.mistake(*restore)
    for words in (), ("--json",):
        assert "hunter2" not in einkorn("grains", "history", "Member", "a", *words, *STORE).out


@ek.grain
@ek.history()
@ek.index("email", unique=True)
@ek.index("city")
class Tenant:
    email: str = ""
    city: str = ""
    moves: ek.Log[str] = ek.Log()

    async def move(self, email, city):
        self.email, self.city = email, city
        self.moves.append(city)

    async def count_moves(self):
        return len(await self.moves.read(-10))


def test_with_no_node_indexes_stay_right_and_a_deletion_takes_the_logs(einkorn):
    def keys(source, **conditions):
        return [row.key for row in source.find(Tenant, **conditions).list()]

    with host(Tenant) as system:
        for key in "ab":
            system.call(system.lookup(Tenant, key).move, key, "Oslo")
        time.sleep(0.002)
        restore = "grains", "restore", "Tenant", "--all", "--to", ek.now().isoformat(), *STORE
        for key, email in ("a", "a"), ("b", "other"), ("new", "new"):
            system.call(system.lookup(Tenant, key).move, email, "Rome")
    for restored in 2, 0:  # the unique index is still known the second time
        result = einkorn.json(*restore, status=1)
        assert (result["restored"], [one[:8] for one in result["failures"]]) == (
            restored,
            ["Tenant/b"],
        )
    assert einkorn.json("store", "verify", *STORE)["ok"]
    with ek.blocking.open_reader("orders") as reader:
        assert (keys(reader, city="Oslo"), keys(reader, city="Rome")) == (["a"], ["b"])
    with host(Tenant) as system:
        assert system.call(system.lookup(Tenant, "new").count_moves) == 0
        with pytest.raises(ek.Duplicate):
            system.call(system.lookup(Tenant, "c").move, "a", "Bern")
        system.call(system.lookup(Tenant, "c").move, "new", "Oslo")
        assert keys(system, city="Oslo") == ["a", "c"]
    assert einkorn.json("store", "verify", *STORE)["ok"]


def test_wrong_usage_gets_one_line(einkorn, deployed):
    for words in (), ("eu-1", "--all"), ("eu-1", "--prefix", "e"):
        line = einkorn.mistake("grains", "restore", "Order", *words, "--to", "1h", *STORE, status=2)
        assert "either KEY, or --all" in line
    line = einkorn.mistake("grains", "restore", "Order", "nobody", "--to", "1h", *STORE)
    assert "Order/nobody has neither state nor revisions" in line
    stored = einkorn.json("grains", "list")[0]
    assert "keeps no history" in einkorn.mistake("grains", "history", stored["type"], "a")


@ek.grain
@ek.history()
class Barrier:
    is_up: bool = False

    async def set(self, is_up):
        self.is_up = is_up

    async def begin(self):
        return await ek.start_task(self._wait)

    @ek.workflow
    async def _wait(self):
        await ek.wait_until(lambda: self.is_up)
        await ek.lookup(Order, "passed").add(1)


def test_a_restore_with_no_node_ends_a_workflows_wait(einkorn):
    async def settled(*calls):
        async with ek.open_system("orders", classes=[Barrier, Order]) as system:
            for call in calls:
                await call(system.lookup(Barrier, 1))
            await settle(system)

    trio.run(settled, lambda barrier: barrier.set(True))
    moment = ek.now().isoformat()
    trio.run(settled, lambda barrier: barrier.set(False), lambda barrier: barrier.begin())
    einkorn("grains", "restore", "Barrier", "--all", "--to", moment, *STORE)
    trio.run(settled)
    assert totals() == {"passed": 1}
