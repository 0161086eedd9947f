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
class MailScheduler:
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
        book, postman = system.lookup(AddressBook, 1), await system.spawn(MailScheduler)
        await book.keep(postman)
        await ek.stop(book)
        assert await book.get() == postman
        assert await book.write() == "delivered"
    async with ek.open_system(location) as system:
        book, successor = system.lookup(AddressBook, 1), await system.spawn(MailScheduler)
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


class Watching:
    rung: tuple[str, ...] = ()

    async def watch(self, method: str, word: str) -> None:
        me = ek.options(ek.ref(self), reminder="watchdog")
        await ek.tell_after(10, getattr(me, method), word)

    @ek.raises(AttributeError)
    async def ask_privately(self) -> None:
        await ek.ref(self)._expire("asked")

    @ek.raises(AttributeError, TypeError)
    async def pry(self, other, method: str) -> None:
        await ek.tell(getattr(other, method), "pried")

    async def _expire(self, word: str) -> None:
        self.rung += (word,)

    async def _remind(self, word: str) -> None:  # a ref has a method of this name too
        self.rung += (word,)

    async def read(self) -> tuple[str, ...]:
        return self.rung


@ek.grain
class WatchingGrain(Watching):
    pass


@ek.actor
class WatchingActor(Watching):
    pass


@pytest.mark.parametrize("method", ["_expire", "_remind"])
async def test_ones_own_ref_gives_its_options_to_a_private_target(autojump_clock, virtual, method):
    grains = [virtual.lookup(WatchingGrain, key) for key in "ab"]
    for one, other in grains, [await virtual.spawn(WatchingActor) for _ in "ab"]:
        await one.watch(method, "replaced")
        await one.watch(method, "kept")
        with pytest.raises(AttributeError, match="cannot be asked"):
            await one.ask_privately()
        with pytest.raises((AttributeError, TypeError), match=method):
            await other.pry(one, method)
        await ek.testing.settle(virtual, after=60)
        assert await one.read() == ("kept",)
