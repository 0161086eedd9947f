import pytest

import einkorn as ek


@ek.grain
class Penfriend:
    letters: int = 0

    async def write(self):
        self.letters += 1
        return self.letters

    async def me(self):
        return ek.ref(self)

    async def _private(self):
        pass

    async def on_activate(self):
        pass

    def helper(self):
        pass


@ek.actor
class Postman:
    async def write(self):
        return "delivered"


@ek.grain
class AddressBook:
    entry: object = None

    async def keep(self, entry):
        self.entry = entry

    async def get(self):
        return self.entry

    async def write(self):
        return await self.entry.write()


async def test_lookup_does_no_io(system, store):
    system.lookup(Penfriend, "a")
    await store.quiet()
    assert (store.loads, system.statistics().active_grains) == (0, 0)


@pytest.mark.parametrize("name", ["letters", "helper", "_private", "on_activate", "missing"])
async def test_a_ref_reaches_only_public_async_methods(system, name):
    with pytest.raises(AttributeError, match=name):
        getattr(system.lookup(Penfriend, "a"), name)


async def test_refs_compare_by_class_and_key_as_given(system):
    ref = system.lookup(Penfriend, 1)
    await system.bind("one", ref)
    assert len({ref, system.lookup(Penfriend, 1), ek.options(ref, timeout=1)}) == 1
    assert ref not in [system.lookup(Penfriend, "one"), system.lookup(Penfriend, "1")]
    assert ref != system.lookup(AddressBook, 1)


@pytest.mark.parametrize("key", ["a", 7])
async def test_a_grain_knows_its_own_ref(system, key):
    assert await system.lookup(Penfriend, key).me() == system.lookup(Penfriend, key)


async def test_a_stored_ref_works_after_a_restart(location):
    async with ek.open_system(location) as system:
        await system.lookup(AddressBook, 1).keep(system.lookup(Penfriend, "a"))
        await system.lookup(AddressBook, 2).keep({system.lookup(Penfriend, 7): "seven"})
    async with ek.open_system(location) as system:
        assert await system.lookup(AddressBook, 1).write() == 1
        assert await system.lookup(AddressBook, 2).get() == {system.lookup(Penfriend, 7): "seven"}


async def test_a_ref_travels_by_value_so_one_from_an_earlier_system_works(location):
    async with ek.open_system(location) as system:
        old = system.lookup(Penfriend, "a")
    async with ek.open_system(location) as system:
        await system.lookup(AddressBook, 1).keep(old)
        assert await system.lookup(AddressBook, 1).write() == 1


async def test_a_stored_actor_ref_outlives_passivation_but_never_finds_another_actor(location):
    async with ek.open_system(location) as system:
        book, postman = system.lookup(AddressBook, 1), await system.spawn(Postman)
        await book.keep(postman)
        await ek.stop(book)
        assert await book.get() == postman
        assert await book.write() == "delivered"
    async with ek.open_system(location) as system:
        book, successor = system.lookup(AddressBook, 1), await system.spawn(Postman)
        assert await book.get() != successor
        with pytest.raises(ek.ActorGone):
            await book.write()


async def test_a_stored_ref_loads_beside_an_unused_class_of_the_same_name(location):
    ek.grain(unused := type("Namesake", (), {"__module__": "elsewhere"}))

    @ek.grain
    class Namesake(Penfriend):
        pass

    @ek.grain
    class Keeper(AddressBook):
        entry: Namesake | None = None

    async with ek.open_system(location) as system:
        await system.lookup(Keeper, 1).keep(system.lookup(Namesake, "a"))
    async with ek.open_system(location) as system:
        assert await system.lookup(Keeper, 1).write() == 1
    assert unused.__name__ == Namesake.__name__
