"""A class's Logs follow its renames, and no change of the class misreads or hides their entries."""

import pytest
from releases import call, sack

import einkorn as ek
from einkorn.store import LOG, open_backend, prefix_end

INTS = "lines: ek.Log[int] = ek.Log()"
MIGRATES = "version=2, migrate=lambda version, fields: fields"
ADD = "self.lines.append(1); self.lines.append(2)"


async def read(location, cls, name="lines"):
    async with ek.open_system(location, classes=[cls]) as system:
        return await getattr(system.lookup(cls, "a"), name).read()


@pytest.mark.parametrize(
    ("fields", "persist", "name"),
    [
        ("lines: ek.Log[int | str] = ek.Log()", "", "lines"),
        ("lines: ek.Log[bool] = ek.Log()", "retyped=['lines']", "lines"),
        ("said: ek.Log[int] = ek.Log()", "renamed={'lines': 'said'}", "said"),
        (f"{INTS}; n: int = 0", MIGRATES, "lines"),
    ],
)
async def test_an_accepted_change_keeps_the_entries(tmp_path, release, fields, persist, name):
    await call(tmp_path, release(sack(INTS)).Sack, "run", ADD)
    new = release(sack(fields, persist)).Sack
    await call(tmp_path, new, "run", f"assert self.{name}.append(3) == 2")
    assert await read(tmp_path, new, name) == [1, 2, 3]


@pytest.mark.parametrize("persist", ["", MIGRATES])
@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ("lines: ek.Log[str] = ek.Log()", r"Log\[int\].*Log\[str\].*let the type allow both"),
        ("lines: list[int] = []", "does not see a Log.*removed"),
        ("said: ek.Log[int] = ek.Log()", "renamed="),
    ],
)
async def test_a_change_that_loses_entries_is_refused(tmp_path, release, fields, persist, text):
    await call(tmp_path, release(sack(INTS)).Sack, "run", ADD)
    with pytest.raises(ek.SchemaError, match=text):
        await read(tmp_path, release(sack(fields, persist)).Sack)


async def test_a_migration_does_not_excuse_a_change_to_the_class_of_entries(tmp_path, release):
    item, fields = "@dataclass\nclass Item:\n    {}\n", "lines: ek.Log[Item] = ek.Log()"
    old = release(item.format("price: int"), sack(fields))
    await call(tmp_path, old.Sack, "run", "self.lines.append(Item(1))")
    with pytest.raises(ek.SchemaError, match="A Log holds them"):
        await read(tmp_path, release(item.format("price: str"), sack(fields, MIGRATES)).Sack)
    new = release(
        item.format("cost: int"), "ek.register(Item, renamed={'price': 'cost'})", sack(fields)
    )
    assert await read(tmp_path, new.Sack) == [new.Item(1)]


async def test_a_migration_turns_a_list_into_a_log(location, release):
    await call(location, release(sack("lines: list[int] = []")).Sack, "put", lines=[1, 2, 3])
    with pytest.raises(ek.SchemaError, match="needs a migration"):
        await read(location, release(sack(INTS)).Sack)
    new = release(sack(INTS, MIGRATES)).Sack
    assert await read(location, new) == [1, 2, 3]  # though no call has activated it
    await call(location, new, "run", "self.lines.append(4)")
    assert await read(location, new) == [1, 2, 3, 4]


async def test_a_reload_can_bring_the_first_log(system, release):
    old = release(sack("n: int = 0")).Sack
    await system.lookup(old, "a").put(n=1)
    await system.reload(new := release(sack(f"n: int = 0; {INTS}")).Sack)
    await system.lookup(new, "a").run(ADD)
    assert await system.lookup(old, "a").lines.read() == [1, 2]


async def test_a_follower_goes_on_through_a_rename(system, release):
    old = release(sack(INTS)).Sack
    await system.lookup(old, "a").run("self.lines.append(1)")
    follower = system.lookup(old, "a").lines.follow()
    assert await anext(follower) == (0, 1)
    new = release(sack("said: ek.Log[int] = ek.Log()", "renamed={'lines': 'said'}")).Sack
    await system.reload(new)
    await system.lookup(new, "a").run("self.said.append(2)")
    assert await anext(follower) == (1, 2)


async def test_a_deletion_drops_a_log_that_the_class_no_longer_has(tmp_path, release):
    await call(tmp_path, release(sack(f"n: int = 0; {INTS}")).Sack, "run", ADD)
    await call(tmp_path, release(sack("n: int = 0")).Sack, "run", "ek.delete_self()")
    store = await open_backend(tmp_path, "read")
    assert len(await store.records("Sack", LOG, prefix_end(LOG), 9)) == 1  # where it ends
    await store.aclose()
