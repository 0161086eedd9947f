"""`system.reload` of a grain class."""

import sys
from enum import Enum
from types import ModuleType

import pytest
import trio

import einkorn as ek


def release(label, boundary="message", *, idle_timeout=300, **persist):
    @ek.grain
    @ek.reloadable(boundary)
    @ek.persist(**persist)
    @ek.lifecycle(idle_timeout=idle_timeout)
    class Meter:
        total: int = 0
        log: ek.Table[int, object] = ek.Table()
        built_by: str = ek.ephemeral()

        def reconstruct(self):
            self.built_by = label

        async def add(self, amount: int, pause: float = 0) -> str:
            self.log[len(self.log)] = amount
            await trio.sleep(pause)
            self.total += amount
            return label

        async def read(self) -> tuple:
            return self.built_by, self.total, list(self.log.values())

        async def crash(self) -> None:
            raise ValueError

        async def begin(self) -> None:
            await ek.start_task(self._slow)

        async def _slow(self) -> None:
            await trio.sleep(10)
            await ek.tell(self.add, 7)

    return Meter


def in_cents(version, fields):
    assert fields["total"] != 13, "unlucky"
    return fields | {"total": fields["total"] * 100}


async def reasons(system):
    return [tombstone.reason for tombstone in await system.tombstones.list()]


async def test_old_refs_reach_the_new_code_and_the_migrated_state(system):
    first = release("old")
    active, stored = system.lookup(first, "active"), system.lookup(first, "stored")
    await active.add(1)
    await stored.add(2)
    await ek.stop(stored)
    await system.reload(release("new", version=2, migrate=in_cents))
    for _ in range(2):
        assert [await active.read(), await stored.read()] == [("new", 100, [1]), ("new", 200, [2])]
        await ek.stop(active)


@pytest.mark.parametrize(
    ("boundary", "served_by"),
    [("message", "old new new"), ("idle", "old old new"), ("supervised_restart", "old old old")],
)
async def test_the_code_changes_at_its_boundary(
    autojump_clock, virtual, begin, boundary, served_by
):
    meter = virtual.lookup(release("old", boundary), "a")
    calls = [await begin(meter.add, 1, 5), await begin(meter.add, 2)]
    await virtual.reload(release("new"))
    labels = [await call.result() for call in calls]
    await trio.sleep(1)
    assert [*labels, await meter.add(3)] == served_by.split()
    with pytest.raises(ValueError):
        await meter.crash()
    assert await meter.read() == ("new", 6, [1, 2, 3])


async def test_a_grain_that_is_a_reload_behind_keeps_the_boundary_of_its_own_code(system):
    meter = system.lookup(release("old", "supervised_restart"), "a")
    await meter.add(1)
    await system.reload(release("new"))
    await system.reload(release("newer"))
    assert await meter.add(1) == "old"
    await ek.stop(meter)
    assert await meter.add(1) == "newer"


async def test_a_packed_grain_is_rehearsed_and_takes_up_the_new_code(virtual, monkeypatch):
    monkeypatch.setattr("einkorn.grains.activation._capacity._MOST_RESTING", 0)
    monkeypatch.setattr("einkorn.grains.activation._table._RESTS_BETWEEN_PACKINGS", 1)
    meter = virtual.lookup(old := release("old"), "a")
    await meter.add(1)
    await virtual.lookup(old, "stores nothing").read()
    with pytest.raises(ek.SchemaError, match="Meter/a keeps its old code"):
        await virtual.reload(release("bad", version=2, migrate=lambda *_: 1 / 0))
    await virtual.reload(release("new", version=2, migrate=in_cents))
    assert await meter.read() == ("new", 100, [1])


async def test_a_migration_whose_commit_fails_is_done_again_from_the_store(system, store):
    meter = system.lookup(release("old"), "a")
    await meter.add(1)
    await system.reload(release("new", version=2, migrate=in_cents))
    store.fates.append("fail")
    with pytest.raises(ek.StoreError):
        await meter.read()
    assert await meter.read() == ("new", 100, [1])


MODULE = """
from dataclasses import dataclass
import einkorn as ek

@dataclass
class Item:
    name: str
    {extra}

@ek.grain
@ek.persist({persist})
class Basket:
    items: ek.Table[int, Item] = ek.Table()

    async def add(self, item: Item) -> list[Item]:
        assert isinstance(item, Item) and all(isinstance(i, Item) for i in self.items.values())
        self.items[len(self.items)] = item
        ek.lookup(Basket, "another")
        return list(self.items.values())
"""


async def test_a_module_that_is_run_again_brings_its_value_classes_along(system, monkeypatch):
    module = ModuleType("baskets")
    monkeypatch.setitem(sys.modules, "baskets", module)
    exec(MODULE.format(extra="", persist=""), vars(module))
    basket, old_item = system.lookup(module.Basket, "a"), module.Item("tea")
    await basket.add(old_item)
    exec(MODULE.format(extra="count: int = 1", persist="version=2, migrate=dict"), vars(module))
    with pytest.raises(ek.SchemaError):
        await system.reload(module.Basket)
    exec(MODULE.format(extra="count: int = 1", persist=""), vars(module))
    await system.reload(module.Basket)
    await basket.add(old_item)
    items = await basket.add(module.Item("jam", 2))
    assert items == [module.Item("tea"), module.Item("tea"), module.Item("jam", 2)]


async def test_forbidden_holds_against_a_reload_and_a_redefinition(system):
    meter = system.lookup(release("old", "forbidden"), "a")
    with pytest.raises(ek.DeclarationError, match="forbidden") as caught:
        await system.reload(release("new"))
    assert caught.value.code == "E_CLUSTER_RELOAD"
    with pytest.raises(ek.DeclarationError, match="forbidden"):
        system.lookup(release("newer"), "a")
    assert await meter.add(1) == "old"


async def test_a_failed_migration_leaves_every_grain_on_the_old_code(system):
    first, second = release("old"), release("new", version=2, migrate=in_cents)
    lucky, unlucky = system.lookup(first, "lucky"), system.lookup(first, "unlucky")
    await lucky.add(1)
    await unlucky.add(13)
    with pytest.raises(ek.SchemaError, match="Meter/unlucky keeps its old code"):
        await system.reload(second)
    assert await reasons(system) == ["migration_aborted"]
    assert await system.lookup(second, "lucky").read() == ("old", 1, [1])
    assert await unlucky.add(1) == "old"
    await system.reload(second)
    assert await unlucky.read() == ("new", 1400, [13, 1])


async def test_a_grain_whose_running_turn_spoils_its_migration_keeps_the_old_code(
    autojump_clock, virtual, begin
):
    meter = virtual.lookup(release("old"), "a")
    await meter.add(1)
    call = await begin(meter.add, 12, 5)
    await virtual.reload(release("new", version=2, migrate=in_cents))
    await call.result()
    assert await meter.read() == ("old", 13, [1, 12])
    await ek.testing.settle(virtual)
    assert await reasons(virtual) == ["migration_aborted"]


async def test_a_version_cannot_go_back(system):
    meter = system.lookup(release("new", version=2), "a")
    with pytest.raises(ek.SchemaError, match="cannot go back"):
        await system.reload(release("old"))
    assert await meter.add(1) == "new"


async def test_code_that_needs_what_is_not_provided_is_refused(system):
    meter = system.lookup(release("old"), "a")

    @ek.grain
    class Meter:
        lock: trio.Lock = ek.consume()

    with pytest.raises(ek.EinkornError, match="Lock"):
        await system.reload(Meter)
    assert await meter.add(1) == "old"


async def test_a_reload_can_rename_the_class(system):
    meter = system.lookup(release("old"), "a")
    await meter.add(1)
    renamed = release("new", name="Gauge", aliases=["Meter"])
    await system.reload(renamed)
    await ek.tell(meter.add, 2)
    await ek.testing.settle(system)
    await ek.stop(meter)
    assert system.lookup(renamed, "a") == meter
    assert await meter.read() == ("new", 3, [1, 2])


async def test_a_rename_that_the_store_refuses_changes_nothing(location):
    async with ek.open_system(location) as system:
        await system.lookup(release("other", name="Gauge"), "a").add(1)
    async with ek.open_system(location) as system:
        meter = system.lookup(release("old"), "a")
        await meter.add(2)
        with pytest.raises(ek.SchemaError, match="each stored something"):
            await system.reload(release("new", name="Gauge", aliases=["Meter"]))
        await ek.stop(meter)
        assert await meter.read() == ("old", 2, [2])


async def test_a_running_task_goes_on_and_reports_to_the_new_code(autojump_clock, virtual):
    meter = virtual.lookup(release("old"), "a")
    await meter.begin()
    await trio.sleep(5)
    await virtual.reload(release("new"))
    assert await meter.read() == ("new", 0, [])
    await trio.sleep(6)
    assert await meter.read() == ("new", 7, [7])


async def test_a_new_idle_timeout_applies_to_resting_grains(autojump_clock, virtual):
    await virtual.lookup(release("old", idle_timeout=None), "a").add(1)
    await virtual.reload(release("new", idle_timeout=5))
    await trio.sleep(6)
    assert virtual.statistics().active_grains == 0


async def test_an_old_ref_has_the_new_methods_and_not_the_removed(system):
    meter = system.lookup(release("old"), "a")

    @ek.grain
    class Meter:
        total: int = 0

        async def double(self) -> int:
            self.total *= 2
            return self.total

    await meter.add(1)
    await system.reload(Meter)
    await ek.tell(meter.double)
    await ek.testing.settle(system)
    assert await meter.double() == 4
    with pytest.raises(ek.SchemaError, match="no such method"):
        await meter.add(1)
    assert await reasons(system) == []


async def test_an_old_ref_takes_the_arguments_of_a_changed_method(system):
    meter = system.lookup(release("old"), "a")

    @ek.grain
    class Meter:
        total: int = 0

        async def add(self, units: int, *, times: int = 1) -> int:
            self.total += units * times
            return self.total

    await system.reload(Meter)
    await ek.tell(meter.add, 1)
    await ek.testing.settle(system)
    assert [await meter.add(2), await meter.add(2, times=3)] == [3, 9]


@pytest.mark.parametrize("boundary", ["message", "idle"])
async def test_reloads_under_load_lose_no_message_and_fail_no_call(system, boundary):
    def counted(version, fields):
        return fields | {"log": dict(fields["log"])}

    first, labels = release("1", boundary), set()
    meters = [system.lookup(first, f"m{n}") for n in range(4)]

    askers = 1 if boundary == "idle" else 3  # several would never leave the mailbox empty

    async def ask(meter):
        for _ in range(180 // askers):
            labels.add(await meter.add(0))

    async def tell(meter):
        for n in range(1, 61):
            await ek.tell(meter.add, n)

    async with trio.open_nursery() as nursery:
        for meter in meters:
            for load in (*[ask] * askers, tell):
                nursery.start_soon(load, meter)
        for version in range(2, 12):
            await meters[0].add(0)
            await system.reload(release(str(version), boundary, version=version, migrate=counted))
    await ek.testing.settle(system)
    for meter in meters:
        await ek.stop(meter)
        label, total, log = await meter.read()
        assert (label, total, list(filter(None, log))) == ("11", 1830, list(range(1, 61)))
        assert log.count(0) == 180 + 10 * (meter is meters[0])
    assert len(labels) > 1
    assert await reasons(system) == []


def paint_shop():
    """A module that defines a value class, which a grain of another module uses for keys."""

    class Colour(Enum):
        RED = 1

    @ek.grain
    class Mixer:
        async def mix(self, pause: float) -> Colour:
            await trio.sleep(pause)
            return Colour.RED

    return Mixer


@ek.grain
class Stock:
    tins: ek.Table[object, int] = ek.Table()

    async def add(self, mixer, pause: float = 0) -> list[int]:
        len(self.tins)
        colour = await mixer.mix(pause)
        self.tins[colour] = self.tins.get(colour, 0) + 1
        return list(self.tins.values())


async def test_a_table_finds_its_keys_after_their_class_is_redefined(system):
    mixer, stock = system.lookup(paint_shop(), 1), system.lookup(Stock, 1)
    await stock.add(mixer)
    await system.reload(paint_shop())
    assert await stock.add(mixer) == [2]
    await ek.stop(stock)
    assert await stock.add(mixer) == [3]


async def test_a_turn_cannot_add_a_key_again_as_its_class_is_redefined(
    autojump_clock, virtual, begin
):
    mixer, stock = virtual.lookup(paint_shop(), 1), virtual.lookup(Stock, 1)
    await stock.add(mixer)
    adding = await begin(stock.add, mixer, 1)
    await virtual.reload(paint_shop())
    with pytest.raises(ek.SchemaError, match="redefined during this turn"):
        await adding.result()
    await ek.stop(stock)
    assert await stock.add(mixer) == [2]


def palette(boundary):
    class Shade(Enum):
        RED = 1

    @ek.grain
    @ek.reloadable(boundary)
    class Palette:
        shades: set[Shade] = ek.field(set())

        async def add_red(self) -> int:
            self.shades.add(Shade.RED)
            return len(self.shades)

    return Palette


async def test_old_code_cannot_commit_a_set_that_could_never_be_read_again(system):
    ref = system.lookup(palette("supervised_restart"), 1)
    await ref.add_red()
    await system.reload(palette("message"))
    with pytest.raises(ek.NotSendable, match=r"self\.shades .* redefined"):
        await ref.add_red()
    await ek.stop(ref)
    assert await ref.add_red() == 1


async def test_the_idle_hooks_change_though_the_last_old_turn_rolls_back(autojump_clock, virtual):
    def define(idles):
        @ek.grain
        class Dozer:
            def reconstruct(self):
                pass

            async def refuse(self) -> None:
                await trio.sleep(2)
                raise ek.Refusal

            if idles:

                @ek.on_idle(10)
                def doze(self):
                    dozed.append(trio.current_time())

        return Dozer

    dozed = []
    grain = virtual.lookup(define(idles=True), 1)
    for idles in (False, True):
        ek.try_tell(grain.refuse)
        await trio.sleep(1)
        await virtual.reload(define(idles))
        await trio.sleep(15)
    assert dozed == [28]


async def test_a_lookup_refuses_the_redefinition_that_a_reload_would(system):
    meter = system.lookup(release("old", version=2), 1)
    await meter.add(1)
    with pytest.raises(ek.SchemaError, match="cannot go back"):
        system.lookup(release("new"), 1)
    assert await meter.add(1) == "old"
