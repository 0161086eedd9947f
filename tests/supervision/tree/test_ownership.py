import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


class Full(ek.Refusal):
    pass


@ek.actor
class Agent:
    """Does whatever it is asked to, so that a test can act from inside any actor."""

    def __init__(self, log=None, name="agent"):
        self.log, self.name = [] if log is None else log, name
        self.log.append(f"init {name}")

    def on_start(self):
        self.log.append(f"start {self.name}")

    def on_stop(self, exit):
        self.log.append(f"stop {self.name}")

    async def make(self, kind: str, name: str = "child"):
        return await ek.spawn(globals()[kind], self.log, name)

    async def children(self):
        return list(ek.context().children), len(ek.context().children)

    async def call(self, other):
        return await other.ping()

    async def tell(self, other):
        await ek.tell(other.ping)

    async def look(self, other, field: str):
        return getattr(ek.view(other), field)

    async def ping(self):
        return self.name

    async def crash(self):
        raise KeyError(self.name)


@ek.actor
class Ship(Agent):
    fuel: int = ek.expose(100)
    cargo: list[str] = ek.expose([])
    secret: str = "hidden"

    async def burn(self):
        self.fuel -= 1
        self.cargo.append("ash")


@ek.actor
class Frigate(Ship):
    pass


@ek.actor
class Fleet(Agent):
    gravity: float = ek.expose(9.8)

    @ek.accept(Ship)
    def admit(self, ship):
        self.log.append(f"{self.name} accepts with fuel {ek.view(ship).fuel}")
        if len(ek.context().children) >= 3:
            raise Full


@ek.actor
class World(Agent):
    gravity: float = ek.expose(1.6)

    @ek.accept(Fleet)
    @ek.accept("Probe")
    def admit(self, child):
        pass


@ek.actor
class Probe(Agent):
    gravity: float = ek.consume()

    async def weigh(self):
        return self.gravity


async def test_accept_comes_between_init_and_on_start(system):
    fleet = await system.spawn(Fleet, log := [], "fleet")
    ship = await fleet.make("Ship", "a")
    assert log[2:] == ["init a", "fleet accepts with fuel 100", "start a"]
    assert await fleet.children() == ([ship], 1)


async def test_what_accept_raises_comes_out_of_spawn_and_is_no_crash(system):
    fleet = await system.spawn(Fleet, log := [])
    ships = [await fleet.make("Ship") for _ in range(3)]
    with pytest.raises(Full):
        await fleet.make("Ship", "late")
    await settle(system)
    assert await fleet.children() == (ships, 3)
    assert [line for line in log if "late" in line] == ["init late"]
    assert await system.tombstones.list() == []


async def test_the_nearest_accepting_ancestor_owns_even_while_it_awaits(system, autojump_clock):
    @ek.actor
    class Admiral(Fleet):
        async def build_through(self, kind: str):
            yard = await ek.spawn(globals()[kind], self.log, "yard")
            return await yard.make("Frigate")

    admiral = await system.spawn(Admiral)
    bubbled = await admiral.build_through("Agent")
    await admiral.build_through("Fleet")
    assert await admiral.children() == ([bubbled], 1)


async def test_having_no_owner_is_no_error(system):
    agent = await system.spawn(Agent)
    assert await (await agent.make("Ship", "stray")).ping() == "stray"
    assert await agent.children() == ([], 0)


@pytest.mark.parametrize("how", ["stop", "crash", "shutdown"])
async def test_children_stop_before_their_owner_youngest_first(how):
    async with ek.open_system(":memory:") as system:
        world = await system.spawn(World, log := [], "world")
        fleet = await world.make("Fleet", "fleet")
        ships = [await fleet.make("Ship", name) for name in "ab"]
        if how == "stop":
            await ek.stop(world)
        elif how == "crash":
            with pytest.raises(KeyError):
                await world.crash()
            assert await world.children() == ([], 0)
            with pytest.raises(ek.ActorGone):
                await ships[0].ping()
    stops = [line for line in log if line.startswith("stop")]
    assert stops[:4] == ["stop b", "stop a", "stop fleet", "stop world"]


async def test_an_owned_actor_restarts_in_place_without_being_accepted_again(system):
    fleet = await system.spawn(Fleet, log := [])
    ship = await fleet.make("Ship", "a")
    with pytest.raises(KeyError):
        await ship.crash()
    assert await ship.ping() == "a"
    assert await fleet.children() == ([ship], 1)
    assert sum("accepts" in line for line in log) == 1
    await ek.stop(ship)
    assert await fleet.children() == ([], 0)


async def test_a_stuck_child_holds_up_its_owner_only_for_its_grace(system, autojump_clock):
    @ek.actor
    class Stuck(Ship):
        async def hang(self):
            await trio.sleep_forever()

    @ek.actor
    class Harbour(Fleet):
        async def fill(self):
            for _ in range(3):
                await ek.tell((await ek.spawn(Stuck)).hang)

    harbour = await system.spawn(Harbour)
    await harbour.fill()
    await trio.sleep(1)
    await ek.stop(harbour)
    assert trio.current_time() <= 11


async def test_an_owner_reads_only_exposed_fields_and_gets_copies(system):
    fleet = await system.spawn(Fleet)
    ship, other = await fleet.make("Ship"), await fleet.make("Ship")
    await ship.burn()
    assert await fleet.look(ship, "fuel") == 99
    ek.view(ship).cargo.clear()
    assert (ek.view(ship).cargo, ek.view(other).cargo) == (["ash"], [])
    with pytest.raises(AttributeError, match="does not expose 'secret'"):
        _ = ek.view(ship).secret
    with pytest.raises(AttributeError, match="for reading"):
        ek.view(ship).fuel = 0
    with pytest.raises(ek.NotSendable, match="does not own"):
        await other.look(ship, "fuel")


async def test_consume_takes_the_nearest_exposed_field_and_then_what_is_provided():
    async with ek.open_system(":memory:", provide={float: 0.0}) as system:
        world = await system.spawn(World)
        ship = await (await system.spawn(Fleet)).make("Ship")
        probes = [await maker.make("Probe") for maker in (world, ship)]
        assert [await probe.weigh() for probe in probes] == [1.6, 9.8]
        assert await (await system.spawn(Probe)).weigh() == 0.0


async def test_a_missing_provider_fails_the_start_by_name(system):
    with pytest.raises(ek.EinkornError, match=r"nothing provides Probe\.gravity"):
        await system.spawn(Probe)


@pytest.mark.parametrize("action", ["call", "tell"])
async def test_talk_is_vertical(system, action):
    world, outsider = await system.spawn(World), await system.spawn(Agent)
    fleet, other_fleet = await world.make("Fleet"), await world.make("Fleet")
    ship, sibling, cousin = [await owner.make("Ship") for owner in (fleet, fleet, other_fleet)]
    for sender, target in [(ship, fleet), (ship, world), (world, ship), (ship, outsider)]:
        await getattr(sender, action)(target)
    await getattr(outsider, action)(ship)
    for target in (sibling, cousin, other_fleet):
        with pytest.raises(ek.NotSendable, match="talk is vertical"):
            await getattr(ship, action)(target)


async def test_a_supervisors_children_may_talk_to_each_other(system):
    @ek.supervisor
    class Pair:
        left = ek.child(Agent)
        right = ek.child(Agent, args=(None, "right"))

        async def count(self):
            return len(ek.context().children)

    pair = await system.spawn(Pair)
    assert await pair.left.call(pair.right) == "right"
    assert await pair.count() == 2


@ek.actor
class Job(Agent):
    done: int = ek.expose(0)

    async def run(self):
        for _ in range(3):
            await ek.tell(self.step)

    async def step(self):
        await trio.sleep(1)
        self.done += 1


@ek.actor
class Keeper(Agent):
    @ek.accept(Job)
    def admit(self, job):
        pass


@ek.actor
class Foreman(Keeper):
    @ek.release(Job)
    def finished(self, job):
        self.log.append(f"released after {ek.view(job).done}")
        if self.name == "clumsy":
            raise OSError("dropped it")


async def test_a_flow_is_drained_then_released_then_dissolved(system, autojump_clock):
    foreman = await system.spawn(Foreman, log := [])
    job = await foreman.make("Job", "job")
    assert await ek.wait(job) == ek.Exited(0)
    assert log[-2:] == ["released after 3", "stop job"]
    assert await foreman.children() == ([], 0)


async def test_a_resident_lives_on_after_its_run(system, autojump_clock):
    keeper = await system.spawn(Keeper)
    job = await keeper.make("Job", "job")
    await trio.sleep(3600)
    assert await job.ping() == "job"


async def test_an_error_in_release_is_the_owners_crash(system, autojump_clock):
    foreman = await system.spawn(Foreman, [], "clumsy")
    await ek.wait(await foreman.make("Job"))
    await settle(system)
    [tombstone] = await system.tombstones.list()
    assert (tombstone.spec, tombstone.method) == ("Foreman", "finished")


def test_wrong_contracts_fail_when_the_class_is_defined():
    with pytest.raises(ek.DeclarationError, match="plain `def`"):
        ek.accept(Ship)(Agent.ping)
    with pytest.raises(ek.DeclarationError, match="takes an actor's class"):
        ek.accept(3)
    with pytest.raises(ek.DeclarationError, match="neither owns nor is owned"):
        ek.grain(type("Port", (), {"admit": Fleet.admit}))
    with pytest.raises(ek.DeclarationError, match=r"no @ek\.accept"):
        ek.actor(type("Idle", (), {"finished": Foreman.finished}))
    with pytest.raises(ek.DeclarationError, match=r"takes \(self, child\)"):
        ek.actor(type("Blind", (), {"admit": ek.accept(Ship)(lambda self: None)}))
