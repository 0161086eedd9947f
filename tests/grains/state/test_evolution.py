"""Stored state and mail meet newer code."""

from dataclasses import make_dataclass

import pytest
import trio
from flaky_store import FlakyStore

import einkorn as ek
from einkorn.store import Change, GrainAddress, MemoryBackend, NewMail, open_backend


class Fields:
    async def put(self, **fields: object) -> None:
        for name, value in fields.items():
            setattr(self, name, value)

    async def get(self, name: str) -> object:
        value = getattr(self, name)
        return list(value.items()) if isinstance(value, ek.Table) else value

    async def follow(self, name: str) -> object:
        return await getattr(self, name).get("coins")


def define(called="Purse", *, module=__name__, persist=None, methods=(), **defaults):
    """One release of a class."""
    members = {"__annotations__": {name: type(value) for name, value in defaults.items()}}
    members |= {"__module__": module, **defaults, **{m.__name__: m for m in methods}}
    return ek.grain(ek.persist(**persist or {})(type(called, (Fields,), members)))


async def call(location, cls, method, *args, key="a", **kwargs):
    async with ek.open_system(location, classes=[cls]) as system:
        return await getattr(system.lookup(cls, key), method)(*args, **kwargs)


async def stored(location, name="Purse"):
    backend = await open_backend(location, "host")
    try:
        grain = await backend.load(name, await backend.resolve(name, "a"))
        return grain.version, dict(grain.slots)
    finally:
        await backend.aclose()


async def test_a_new_field_takes_its_default_and_a_removed_one_is_kept(location):
    first = define(coins=0, note="", log=ek.Table())
    await call(location, first, "put", coins=5, note="kept", log={1: "one"})
    gone = {"removed": ["note", "log"]}
    second = define(persist=gone, coins=0, limit=10, tags=ek.Table({"new": 1}))
    assert await call(location, second, "get", "limit") == 10
    await call(location, second, "put", coins=6)
    assert await call(location, define(tags=ek.Table()), "get", "tags") == [("new", 1)]
    found = [await call(location, first, "get", name) for name in ("coins", "note", "log")]
    assert found == [6, "kept", [(1, "one")]]


def with_slips(*more, persist=None):
    """A release in which a value class has these fields, and `count`."""
    slip = make_dataclass(
        "Slip", [*((name, object, None) for name in more), ("count", int, 0)], slots=True
    )
    tab = make_dataclass("Tab", [(name, object, None) for name in more], frozen=True)

    async def fill(self, note: object) -> tuple[slip, tab] | None:
        self.slips = [slip(note), slip(note)]
        self.tabs[tab(1)] = slip(note)

    async def count(self):
        del self.slips[0]
        for one in (*self.slips, *self.tabs.values()):
            one.count += 1
        self.slips.append(slip())

    async def notes(self):
        return [(one.note, one.count) for one in (*self.slips, *self.tabs.values())], [
            key.note for key in self.tabs
        ]

    return define(persist=persist, methods=[fill, count, notes], slips=[], tabs=ek.Table())


async def test_a_value_keeps_the_fields_that_older_code_does_not_know(location):
    note = {"at": (1, 2**70), 3: [b"x"]}
    await call(location, with_slips("note"), "fill", note)
    await call(location, with_slips(), "count")
    slips, keys = await call(location, with_slips("note"), "notes")
    assert (slips, keys) == ([(note, 1), (None, 0), (note, 1)], [1])


async def test_a_key_keeps_its_newer_fields_when_its_entry_is_only_written(location):
    def release(*more):
        peg = make_dataclass("Peg", ["row", *((name, int, 0) for name in more)], frozen=True)

        async def hang(self, value: int, *fields: int) -> peg | None:
            self.pegs[peg(*fields)] = value

        async def look(self):
            return [(vars(key), value) for key, value in self.pegs.items()]

        return define(methods=[hang, look], pegs=ek.Table())

    await call(location, release("shelf"), "hang", 10, 1, 2)
    await call(location, release(), "hang", 20, 1)
    assert await call(location, release("shelf"), "look") == [({"row": 1, "shelf": 2}, 20)]


async def test_an_attribute_takes_the_place_of_a_lost_field_of_its_name(location):
    def release(*fields):
        memo = make_dataclass("Jotting", [(name, str, "") for name in fields])

        async def jot(self, text: str) -> memo | None:
            self.memos = self.memos or [memo()]
            self.memos[0].text = text

        async def look(self):
            return self.memos[0].text

        return define(methods=[jot, look], memos=[])

    await call(location, release("text"), "jot", "first")
    await call(location, release(), "jot", "second")
    assert await call(location, release("text"), "look") == "second"


async def test_a_lost_field_is_not_stored_too_deep_to_be_read_again(location):
    await call(location, with_slips("note"), "fill", [[0]])

    async def wrap(self):
        self.slips = [self.slips]

    older = ek.grain(type("Purse", (with_slips(),), {"wrap": wrap}))
    async with ek.open_system(location, classes=[older], max_depth=4) as system:
        with pytest.raises(ek.TooLarge, match="max_depth"):
            await system.lookup(older, "a").wrap()


async def test_mail_under_a_name_that_no_class_can_have_waits(caplog):
    store = MemoryBackend()
    await store.commit(
        [Change(sends=[NewMail(GrainAddress("Pur\0se", 1), bytes(16), "m", "tell", b"")])]
    )
    assert await call(store, define(coins=3), "get", "coins") == 3
    assert "NUL" in caplog.text


async def test_a_migration_is_rid_of_the_fields_that_a_value_has_lost(location):
    await call(location, with_slips("note"), "fill", "secret")
    await call(location, with_slips(persist={"version": 2, "migrate": lambda _, f: f}), "count")
    assert "secret" not in str(await stored(location))


async def test_the_fields_that_a_value_has_lost_count_towards_the_limits(location):
    await call(location, with_slips("note"), "fill", [0] * 9)
    older = with_slips()

    async def double(self):
        self.slips *= 2

    older = ek.grain(type("Purse", (older,), {"double": double}))
    async with ek.open_system(location, classes=[older], max_items=30) as system:
        with pytest.raises(ek.TooLarge, match="max_items"):
            await system.lookup(older, "a").double()


@pytest.mark.parametrize(
    "later",
    [
        {"module": "another.module"},
        {"called": "Pouch", "persist": {"name": "Purse"}},
        {"called": "Pouch", "persist": {"aliases": ["Purse"]}},
        {"persist": {"version": 2}},
    ],
    ids=["moved", "name", "alias", "version"],
)
async def test_a_moved_or_renamed_class_never_puts_an_empty_grain_over_the_old(location, later):
    """Orleans 1895."""
    await call(location, define(coins=0, dropped=1), "put", coins=5)
    persist = later.get("persist", {}) | {"removed": ["dropped"]}
    cls = define(**later | {"persist": persist}, coins=0, added=1)
    async with ek.open_system(location, classes=[cls]) as system:
        assert [key async for key in system.keys(cls)] == ["a"]
        assert await system.lookup(cls, await system.resolve(cls, "a")).get("coins") == 5
        await system.lookup(cls, "a").put(added=2)
    assert await call(location, cls, "get", "coins") == 5


async def test_a_rename_that_forgot_its_alias_leaves_the_old_grains_alone(location):
    await call(location, define(coins=0), "put", coins=5)
    await call(location, define("Pouch", coins=0), "put", coins=1)
    with pytest.raises(ek.SchemaError, match="Pouch and Purse have each stored"):
        await call(location, define("Pouch", persist={"aliases": ["Purse"]}, coins=0), "put")
    assert await call(location, define(coins=0), "get", "coins") == 5


async def test_a_stored_ref_follows_a_rename(location):
    first = define(coins=0, friend=None)
    async with ek.open_system(location, classes=[first]) as system:
        await system.lookup(first, "b").put(coins=7)
        await system.lookup(first, "a").put(friend=system.lookup(first, "b"))
    second = define("Pouch", persist={"aliases": ["Purse"]}, coins=0, friend=None)
    assert await call(location, second, "follow", "friend") == 7


async def test_a_migration_runs_once_and_removes_what_it_leaves_out(location):
    seen = []

    def migrate(version, fields):
        seen.append((version, dict(fields)))
        return {"cents": fields["coins"] * 100}

    await call(location, define(coins=0), "put", coins=5)
    cls = define(persist={"version": 3, "migrate": migrate}, cents=0)
    assert [await call(location, cls, "get", "cents") for _ in range(2)] == [500, 500]
    assert await call(location, cls, "get", "cents", key="new") == 0
    assert seen == [(1, {"coins": 5})]
    version, slots = await stored(location)
    assert (version, list(slots)) == (3, ["cents"])


async def test_a_dict_becomes_a_table_and_a_dict_again(location):
    def release(version, log):
        return define(persist={"version": version, "migrate": lambda _, old: old}, log=log)

    await call(location, define(log={}), "put", log={"z": [1], 2: None})
    with pytest.raises(ek.SchemaError, match="needs a migration"):
        await call(location, define(log=ek.Table()), "get", "log")
    assert await call(location, release(2, ek.Table()), "get", "log") == [("z", [1]), (2, None)]
    with pytest.raises(ek.SchemaError, match="needs a migration"):
        await call(location, release(2, {}), "get", "log")
    assert await call(location, release(3, {}), "get", "log") == {"z": [1], 2: None}
    assert list((await stored(location))[1]) == ["log"]


@pytest.mark.parametrize(
    ("migrate", "text"),
    [
        (lambda _, old: old["gold"], "KeyError: 'gold'"),
        (lambda _, old: None, "must return the dict of fields"),
        (lambda _, old: {"conis": 1}, "'conis', which is no field"),
        (lambda _, old: {"coins": object()}, r"self\.coins"),
    ],
)
async def test_a_migration_that_fails_says_why_and_changes_nothing(location, migrate, text):
    await call(location, define(coins=0), "put", coins=5)
    before = await stored(location)
    broken = define(persist={"version": 2, "migrate": migrate}, coins=0)
    with pytest.raises(ek.SchemaError, match=f"Purse/a .* from version 1 to 2.*{text}"):
        await call(location, broken, "put", coins=6)
    assert await stored(location) == before


async def test_state_of_a_newer_version_is_refused_and_kept_even_after_a_rename(location):
    newer = define("Pouch", persist={"version": 2, "aliases": ["Purse"]}, coins=0)
    await call(location, newer, "put", coins=5)
    before = await stored(location, "Pouch")
    for older in (define("Pouch", coins=0), define(coins=0)):
        with pytest.raises(ek.SchemaError, match="stored by version 2"):
            await call(location, older, "put", coins=6)
    assert await stored(location, "Pouch") == before


@pytest.mark.parametrize(
    ("names", "frozen", "text"), [("a", True, "become equal"), ("ab", False, "be hashed")]
)
@pytest.mark.parametrize(
    "persist", [{}, {"version": 2, "migrate": lambda _, fields: fields}], ids=["load", "migration"]
)
async def test_table_keys_that_no_longer_work_as_keys_fail_loudly(
    location, names, frozen, text, persist
):
    key = ek.register(make_dataclass("PurseKey", list("ab"), frozen=True))
    await call(location, define(log=ek.Table()), "put", log={key(1, 1): 1, key(1, 2): 2})
    before = await stored(location)
    ek.register(make_dataclass("PurseKey", list(names), frozen=frozen))
    with pytest.raises(ek.SchemaError, match=text):
        await call(location, define(persist=persist, log=ek.Table()), "get", "log")
    assert await stored(location) == before


async def test_mail_waits_out_a_broken_migration(autojump_clock):
    location, first = MemoryBackend(), define(coins=0)
    async with ek.open_system(location, classes=[first]) as system:
        await system.lookup(first, "a").put(coins=5)
        await ek.tell_after(10, system.lookup(first, "a").put, coins=6)
    broken = define(persist={"version": 2, "migrate": lambda *_: 1 / 0}, coins=0)
    async with ek.open_system(location, classes=[broken]) as system:
        await trio.sleep(60)
        assert await system.parked.list() == []
    async with ek.open_system(location, classes=[first]) as system:
        await trio.sleep(5)
        assert await system.lookup(first, "a").get("coins") == 6


async def leave_mail(location, cls, *calls):
    async with ek.open_system(location, classes=[]) as system:
        for method, *args in calls:
            await ek.tell(getattr(system.lookup(cls, "a"), method), *args)


async def test_stored_messages_go_by_parameter_name_or_are_parked_at_once(location):
    async def pay(self, coins, note): ...
    async def tip(self, coins): ...
    async def gone(self): ...

    first = define(methods=[pay, tip, gone])
    await leave_mail(location, first, ("gone",), ("tip", 1), ("pay", 5, "rent"))

    async def pay(self, note, currency="EUR", *, coins):
        self.paid = [coins, currency, note]

    async def tip(self, cents): ...

    second = define(methods=[pay, tip], paid=[])
    async with ek.open_system(location, classes=[second]) as system:
        await ek.testing.settle(system)
        assert await system.lookup(second, "a").get("paid") == [5, "EUR", "rent"]
        parked = [(m.method, m.error_type, m.arguments) for m in await system.parked.list()]
        assert parked == [("gone", "SchemaError", {}), ("tip", "SchemaError", {"coins": 1})]


def to_version_3(version, fields):
    if version < 2:
        fields["cents"] = fields.pop("coins") * 100
    if version < 3:
        fields["log"] = dict(enumerate(fields["log"]))
    return fields


@pytest.mark.parametrize("by_way_of_version_2", [False, True])
async def test_version_3_serves_the_state_mail_and_reminders_of_version_1(
    location, mock_clock, by_way_of_version_2
):
    async def add(self, coins): ...

    first = define(methods=[add], coins=0, log=[])
    async with ek.open_system(location, classes=[first]) as system:
        purse = system.lookup(first, "a")
        await purse.put(coins=5, log=["opened"])
        await ek.tell_after(100, purse.add, 30)
        await ek.tell_every(150, purse.add, 40)
    if by_way_of_version_2:
        step = {"version": 2, "migrate": lambda _, old: {"cents": 500, "log": old["log"]}}
        second = define("Pouch", persist={"aliases": ["Purse"], **step}, cents=0, log=[])
        assert await call(location, second, "get", "cents") == 500
    await leave_mail(location, first, ("add", 1), ("add", 2))

    async def add(self, coins, rate=100):
        self.cents += coins * rate
        self.log[len(self.log)] = coins

    persist = {"aliases": ["Purse", "Pouch"], "version": 3, "migrate": to_version_3}
    third = define("Coffer", persist=persist, methods=[add], cents=0, log=ek.Table())
    async with ek.open_system(location, classes=[third]) as system:
        for seconds in (0, 101, 50, 150):
            mock_clock.jump(seconds)
            await ek.testing.settle(system)
        coffer = system.lookup(third, "a")
        assert await coffer.get("log") == list(enumerate(["opened", 1, 2, 30, 40, 40]))
        assert await coffer.get("cents") == 11_800
        assert await system.parked.list() == []


@pytest.mark.parametrize(
    "wrong",
    [
        *({"name": name} for name in ("", "a/b", "a\0", 1)),
        *({"aliases": aliases} for aliases in ("Old", [""])),
        *({"version": version} for version in (0, 1.5, 2**40)),
        *({"migrate": migrate} for migrate in (1, trio.sleep)),
        {"verison": 2},
    ],
)
def test_a_wrong_persist_policy_names_its_field(wrong):
    with pytest.raises(ek.DeclarationError) as caught:
        ek.persist(**wrong)
    assert (caught.value.code, caught.value.field) == ("E_CLUSTER_PERSIST", *wrong)


async def test_a_grain_that_cannot_be_read_can_be_deleted_behind_a_call(location):
    await call(location, define(coins=0), "put", coins=5)
    broken = define(coins=0, persist={"version": 2, "migrate": lambda *_: 1 / 0})
    store = await FlakyStore.open(location)
    async with ek.open_system(store, classes=[broken]) as system:
        purse = system.lookup(broken, "a")

        async def is_refused():
            with pytest.raises(ek.SchemaError):
                await purse.get("coins")

        async with trio.open_nursery() as nursery:
            with store.holding_next_load():
                for work in (is_refused, lambda: system.delete(purse)):
                    nursery.start_soon(work)
                    await store.quiet()
        assert await purse.get("coins") == 0


async def test_a_keyed_message_whose_class_gained_an_unsendable_field_is_parked(autojump_clock):
    def release(*more):
        gift = make_dataclass("Gift", [("coins", int), *more])
        gift.__module__ = __name__

        async def take(self, gift: gift) -> None:
            self.coins += gift.coins

        return gift, define(coins=0, methods=[take])

    store = MemoryBackend()
    gift, purse = release()
    async with ek.open_system(store, classes=[purse]) as system:
        keyed = ek.options(system.lookup(purse, "a"), idempotency_key="once")
        await ek.tell_after(60, keyed.take, gift(5))
    _, purse = release(("lock", object, object()))
    async with ek.open_system(store, classes=[purse]) as system:
        await trio.sleep(61)
        [parked] = await system.parked.list()
        assert parked.error_type == "SchemaError" and "lock" in parked.error_message
        assert await system.lookup(purse, "a").get("coins") == 0


async def test_a_keyed_call_is_the_same_call_after_a_rename(location):
    ids = []

    async def pay(self, to, crash=False):
        ids.append(ek.context().message_id)
        assert not crash
        return len(ids)

    for cls in (
        define(methods=[pay]),
        define("Pouch", persist={"aliases": ["Purse"]}, methods=[pay]),
    ):
        async with ek.open_system(location, classes=[cls]) as system:
            purse = system.lookup(cls, "a")
            assert await ek.options(purse, idempotency_key="done").pay(purse) == 1
            with pytest.raises(AssertionError):
                await ek.options(purse, idempotency_key="undone").pay(None, crash=True)
    assert ids[1:] == [ids[1], ids[1]]
