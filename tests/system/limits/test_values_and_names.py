import inspect

import pytest

import einkorn as ek
from einkorn.store import GrainStore


@ek.grain
class Casket:
    content: object = None

    async def make(self, kind, size):
        self.content = MAKERS[kind](size)

    async def empty(self):
        self.content = None

    async def remind(self, name):
        await ek.tell_after(60, ek.options(ek.ref(self), reminder=name).empty)


def nested(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value


MAKERS = {
    "max_bytes": lambda size: bytes(size - 5),  # and a header of five
    "max_depth": nested,
    "max_items": lambda size: [0] * size,
    "max_collisions": lambda size: {n * (2**61 - 1) for n in range(size)},
}


def text(size):
    """Of that many bytes, but half as many characters."""
    return "é" * (size // 2) + "x" * (size % 2)


@pytest.mark.parametrize(
    ("limit", "default"),
    [("max_bytes", 2**24), ("max_depth", 100), ("max_items", 10**6), ("max_collisions", 64)],
)
async def test_a_slot_at_each_default(system, limit, default):
    await system.lookup(Casket, 1).make(limit, default)
    with pytest.raises(ek.TooLarge, match=limit):
        await system.lookup(Casket, 2).make(limit, default + 1)


@pytest.mark.parametrize(("limit", "highest"), [("max_bytes", 2**31 - 1), ("max_depth", 250)])
async def test_the_highest_setting(limit, highest):
    async with ek.open_system(":memory:", **{limit: highest}) as system:
        await system.lookup(Casket, 1).make(limit, 250)
    with pytest.raises(ValueError, match=limit):
        ek.open_system(":memory:", **{limit: highest + 1})


@pytest.mark.parametrize(
    ("setting", "default"),
    [("max_active", 10**6), ("max_tombstones", 100_000), ("max_uncommitted", 2**26)],
)
def test_the_defaults_of_the_limits_that_are_tried_at_small_settings(setting, default):
    assert inspect.signature(ek.open_system).parameters[setting].default == default


@pytest.mark.parametrize(
    ("good", "bad"),
    [(0, -1), (2**64 - 1, 2**64), ("x", ""), (text(1024), text(1025))],
    ids=range(4),
)
async def test_a_grains_key(location, good, bad):
    async with ek.open_system(location) as system:
        await system.lookup(Casket, good).make("max_items", 1)
        assert [key async for key in system.keys(Casket)] == [good]
        with pytest.raises(ek.InvalidKey):
            system.lookup(Casket, bad)


async def test_the_names_of_a_class_and_a_field(location):
    def declare(name, field):
        async def count(self):
            getattr(self, field)[len(getattr(self, field))] = None
            return len(getattr(self, field))

        members = {"__annotations__": {field: ek.Table}, field: ek.Table(), "count": count}
        return ek.grain(type(name, (), members))

    longest = declare(text(255), text(238))  # a Table's slots have the longest names
    for expected in (1, 2):
        async with ek.open_system(location) as system:
            assert await system.lookup(longest, 1).count() == expected
    with pytest.raises(ek.DeclarationError, match="255 bytes"):
        declare(text(256), "field")
    with pytest.raises(ek.DeclarationError, match="238 bytes"):
        declare("Short", text(239))


@pytest.mark.parametrize(("good", "bad"), [(1, 0), (255, 256)])
async def test_a_class_and_a_slot_in_the_grain_store(tmp_path, good, bad):
    async with GrainStore.open(tmp_path / "store") as store:
        await store.put_slot(text(good), 1, text(good), 2**64 - 1)
        assert await store.get_slot(text(good), 1, text(good)) == 2**64 - 1
        for type, slot in [(text(bad), "slot"), ("Class", text(bad))]:
            with pytest.raises(ek.InvalidKey):
                await store.put_slot(type, 1, slot, 0)


@pytest.mark.parametrize(("good", "bad"), [(1, 0), (1024, 1025)])
async def test_an_idempotency_key_and_a_reminders_name(location, good, bad):
    async with ek.open_system(location) as system:
        casket = system.lookup(Casket, 1)
        await ek.options(casket, idempotency_key=text(good)).make("max_items", 1)
        with pytest.raises(ek.KeyReused):
            await ek.options(casket, idempotency_key=text(good)).make("max_items", 2)
        await casket.remind(text(good))
        for option in ("idempotency_key", "reminder"):
            with pytest.raises(ValueError, match="1 to 1,024 bytes"):
                ek.options(casket, **{option: text(bad)})


@pytest.mark.parametrize(("good", "bad", "error"), [(1, 0, ValueError), (1024, 1025, ek.TooLarge)])
async def test_a_topic(system, good, bad, error):
    async with system.subscribe(text(good)) as events:
        await system.publish(text(good), "news")
        assert await events.receive() == "news"
    with pytest.raises(error, match="topic"):
        await system.publish(text(bad), "news")


@pytest.mark.parametrize("sign", [1, -1])
async def test_the_code_of_terminate(sign):
    @ek.actor
    @ek.raises(ValueError)
    class Quitter:
        async def quit(self, code):
            ek.terminate(code)

    @ek.supervisor
    class Tree:
        quitter = ek.child(Quitter, restart="temporary")

    async with ek.open_system(":memory:") as system:
        quitter = (await system.spawn(Tree)).quitter
        with pytest.raises(ValueError, match="64 bits"):
            await quitter.quit(sign * 2**64)
        await quitter.quit(sign * (2**64 - 1))
        assert await ek.wait(quitter) == ek.Exited(sign * (2**64 - 1))
