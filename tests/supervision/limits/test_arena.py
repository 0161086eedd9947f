from abc import ABC, abstractmethod

import pytest

import einkorn as ek


@ek.grain
@ek.arena(max_bytes=200)
class Drawer:
    note: str = ""
    things: ek.Table[int, str] = ek.Table()

    async def write(self, note: str):
        self.note = note

    async def put(self, key: int, thing: str | None):
        if thing is None:
            del self.things[key]
        else:
            self.things[key] = thing

    async def read(self):
        return self.note, len(self.things)


async def test_a_turn_that_passes_the_ceiling_changes_nothing(location):
    async with ek.open_system(location) as system:
        drawer = system.lookup(Drawer, 1)
        await drawer.write("x" * 100)
        with pytest.raises(ek.TooLarge, match="max_bytes=200"):
            await drawer.write("x" * 300)
        await drawer.put(1, "y" * 60)
    async with ek.open_system(location) as system:
        drawer = system.lookup(Drawer, 1)
        with pytest.raises(ek.TooLarge):
            await drawer.put(2, "y" * 60)
        assert await drawer.read() == ("x" * 100, 1)
        await drawer.put(1, None)
        await drawer.put(2, "y" * 60)
        assert (await ek.status(drawer)).arena_max_bytes == 200


@pytest.mark.parametrize("role", [ek.grain, ek.actor])
@pytest.mark.parametrize("max_bytes", [15, 16])
async def test_the_start_fails_when_eight_bytes_a_slot_exceed_it(system, role, max_bytes):
    @role
    @ek.arena(max_bytes=max_bytes)
    class Point:
        x: ek.u64 = 0
        y: ek.u64 = 0

        async def go(self):
            self.x = self.y = 2**64 - 1
            return "there"

    async def start():
        return await (
            system.lookup(Point, 1) if role is ek.grain else await system.spawn(Point)
        ).go()

    if max_bytes == 16:
        assert await start() == "there"
    else:
        with pytest.raises(ek.TooLarge, match="cannot start"):
            await start()


async def test_an_actor_whose_declared_fields_pass_it_restarts(system):
    @ek.actor
    @ek.arena(max_bytes=100)
    class Buffer:
        text: str = ""

        async def add(self, text: str):
            self.text += text
            self.undeclared = "z" * 1000
            return len(self.text)

    buffer = await system.spawn(Buffer)
    assert await buffer.add("x" * 60) == 60
    with pytest.raises(ek.TooLarge):
        await buffer.add("x" * 60)
    assert await buffer.add("x") == 1


def cached(role, **arena):
    @role
    @ek.arena(**arena)
    class Cached:
        cache: list[int] = ek.ephemeral()

        def reconstruct(self):
            self.cache = []

        async def fill(self):
            self.cache.append(1)
            return len(self.cache)

        async def reset(self):
            ek.reset_arena()
            return len(self.cache)

    return Cached


async def start(system, role, cls):
    return system.lookup(cls, 1) if role is ek.grain else await system.spawn(cls)


@pytest.mark.parametrize("role", [ek.grain, ek.actor])
async def test_only_a_manual_arena_is_reset_by_hand(system, role):
    ref = await start(system, role, cached(role, reset="manual", reason="a cache of lookups"))
    await ref.fill()
    assert await ref.reset() == 0
    ref = await start(system, role, cached(role, reset="on_stop"))
    with pytest.raises(RuntimeError, match=r"needs @ek\.arena"):
        await ref.reset()


@pytest.mark.parametrize("role", [ek.grain, ek.actor])
@pytest.mark.parametrize("reset", ["generation", "on_stop", "on_restart", "on_deactivate"])
async def test_only_a_generation_ends_at_a_reload(system, role, reset):
    ref = await start(system, role, cached(role, reset=reset))
    await ref.fill()
    await system.reload(cached(role, reset=reset))
    assert await ref.fill() == (1 if reset == "generation" else 2)


async def test_a_redefinition_that_is_abstract_fails_only_its_own_calls(system):
    def define(mark):
        @ek.grain
        @ek.arena(reset="on_stop")
        class Pantry(ABC):  # noqa: B024
            @mark
            async def open(self):
                return 1

        return Pantry

    assert await system.lookup(define(lambda method: method), 1).open() == 1
    with pytest.raises(TypeError, match="abstract"):
        await system.lookup(define(abstractmethod), 1).open()


@pytest.mark.parametrize(
    ("arena", "field"),
    [
        ({"max_bytes": 0}, "max_bytes"),
        ({"reset": "never"}, "reset"),
        ({"reset": "manual"}, "reason"),
        ({"size": 3}, "size"),
    ],
)
def test_a_wrong_arena_names_the_field(arena, field):
    with pytest.raises(ek.DeclarationError) as caught:
        ek.arena(**arena)
    assert (caught.value.code, caught.value.field) == ("E_CLUSTER_ARENA", field)


async def test_a_refusal_does_not_get_an_actor_past_its_ceiling(system):
    @ek.actor
    @ek.arena(max_bytes=100)
    class Hoarder:
        text: str = ""

        async def hoard(self):
            self.text = "x" * 200
            raise ek.Refusal

        async def size(self):
            return len(self.text)

    hoarder = await system.spawn(Hoarder)
    with pytest.raises(ek.TooLarge):
        await hoarder.hoard()
    assert await hoarder.size() == 0


async def test_a_turn_that_is_rolled_back_uses_none_of_the_arena(location):
    @ek.grain
    @ek.arena(max_bytes=100)
    class Pair:
        left: str = ""
        right: str = ""

        async def put(self, side: str, size: int, sendable: bool = True):
            setattr(self, side, "x" * size)
            return None if sendable else object()

    async with ek.open_system(location) as system:
        pair = system.lookup(Pair, 1)
        with pytest.raises(ek.NotSendable):
            await pair.put("left", 80, sendable=False)
        await pair.put("right", 80)


async def test_a_field_that_cannot_be_read_counts_as_a_bare_slot(system):
    @ek.actor
    @ek.arena(max_bytes=8)
    class Gauge:
        level: float

        @property
        def level(self):
            raise OSError("the sensor is off")

        async def ping(self):
            return "pong"

    assert await (await system.spawn(Gauge)).ping() == "pong"
