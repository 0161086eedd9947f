"""The commands search by stored shapes alone, and several classes in one commit."""

import pytest
from releases import call, sack

import einkorn as ek
from einkorn.grains.data._shape_rows import NeedsClass, read_by_shape
from einkorn.grains.data.queries._criteria import Criteria
from einkorn.grains.data.queries._indexes import indexes_of
from einkorn.grains.data.queries._search import Search

VALUES = """
class Size(enum.Enum):
    SMALL = 2
    BIG = 1

@ek.register({renamed})
@dataclass
class Place:
    {fields}
"""
OLD = VALUES.format(renamed="", fields="town: str = ''")
NEW = VALUES.format(renamed="renamed={'town': 'city'}", fields="city: str = ''; floor: int = 4")
FIELDS = "size: Size = Size.SMALL; at: Place | None = None; parts: ek.Table = ek.Table(); "


@pytest.fixture
def shared(location, tmp_path):
    return location if isinstance(location, str) else tmp_path / "store"


async def search(view, rows, *order, **conditions):
    criteria = Criteria(rows.fields).where(conditions).order_by(order)
    search = Search(view, rows, criteria, await indexes_of(view, rows))
    found = (await search.first(10)).rows
    return {row.key: rows.values(row.key, row.slots) for row in found}, search.plan is not None


async def test_it_has_renames_new_defaults_enums_and_indexes(shared, release):
    old = release(OLD, sack(FIELDS + "who: str = ''"))
    await call(shared, old.Sack, "put", at=old.Place("Oslo"), who="al", parts={1: 2})
    await call(shared, old.Sack, "put", key="b", size=old.Size.BIG)
    source = sack(FIELDS + "owner: str = ''; tier: int = 3", "renamed={'who': 'owner'}")
    new = release(NEW, '@ek.index("size")\n@ek.index("owner")\n' + source)
    async with ek.open_system(shared, classes=[new.Sack]) as system:
        while (await system.find(new.Sack, owner="").explain()).index is None:
            await ek.testing.settle(system)
    async with ek.open_reader(shared) as reader:
        rows = await read_by_shape(reader._source, "Sack")
        async with reader._source.backend.snapshot() as view:
            found, is_indexed = await search(view, rows, "size", tier=3)
            assert (list(found), is_indexed) == (["b", "a"], True)
            a = found["a"]
            assert (a["size"].name, a["owner"], a["tier"]) == ("SMALL", "al", 3)
            assert (vars(a["at"]), "parts" in a) == ({"city": "Oslo", "floor": 4}, False)
            assert await search(view, rows, owner="al") == ({"a": a}, True)
            assert await search(view, rows, at__city="Oslo", size=a["size"]) == ({"a": a}, True)
            with pytest.raises(ValueError, match="no field 'who'"):
                await search(view, rows, who="al")
        with pytest.raises(LookupError, match="it has 'Sack'"):
            await read_by_shape(reader._source, "Sock")


async def test_one_snapshot_serves_two_classes_beside_a_node(shared, release):
    bank = release(sack("n: int = 0"), sack("m: int = 0", called="Bag"))
    async with ek.open_system(shared) as system, ek.open_reader(shared) as reader:
        await system.lookup(bank.Sack, 1).put(n=1)
        await system.lookup(bank.Bag, 1).put(m=1)
        sacks, bags = [await read_by_shape(reader._source, name) for name in ("Sack", "Bag")]

        async def both(view):
            first, _ = await search(view, sacks)
            await system.lookup(bank.Bag, 1).put(m=2)
            return first, (await search(view, bags))[0]

        assert await reader._source.read(both) == ({1: {"n": 1}}, {1: {"m": 1}})


async def test_a_grain_that_awaits_its_migration_needs_the_class(shared, release):
    await call(shared, release(sack("n: int = 0")).Sack, "put", n=1)
    new = release(sack("n: int = 0", "version=2, migrate=lambda _, fields: fields"))
    await call(shared, new.Sack, "put", key="b", n=2)
    async with ek.open_reader(shared) as reader:
        rows = await read_by_shape(reader._source, "Sack")
        assert (await reader._source.read(lambda view: search(view, rows, key="b")))[0]
        with pytest.raises(NeedsClass, match="Sack/a was stored by version 1"):
            await reader._source.read(lambda view: search(view, rows))
