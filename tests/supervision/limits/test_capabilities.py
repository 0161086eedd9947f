import ast
import socket
import subprocess
import sys
import zoneinfo
from contextlib import suppress

import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


async def use(what, path):
    if what == "network":
        socket.socket().close()
    elif what == "storage":
        open(path, "w").close()
    elif what == "subprocess":
        subprocess.run([sys.executable, "-c", ""], check=True, stdout=subprocess.DEVNULL)
    else:
        await trio.Path(path).write_text("from a thread")


class User:
    async def use(self, what: str, path: str):
        await use(what, path)

    async def hush(self, what: str, path: str):
        with suppress(BaseException):
            await use(what, path)
        return "nobody saw"


def pledged(*capabilities):
    return ek.actor(ek.requires(*capabilities)(type("Pledged", (User,), {})))


@pytest.mark.parametrize("what", ["network", "storage", "subprocess"])
async def test_what_is_declared_may_be_used(system, what, tmp_path):
    actor = await system.spawn(pledged(what))
    await actor.use(what, str(tmp_path / "file"))
    assert (await ek.status(actor)).lifecycle == "running"


@pytest.mark.parametrize("method", ["use", "hush"])
@pytest.mark.parametrize("what", ["network", "storage", "subprocess", "storage in a thread"])
async def test_anything_else_ends_the_actor_even_if_caught(what, method, tmp_path):
    async with ek.open_system(":memory:", capabilities=["gpu"]) as system:
        actor = await system.spawn(pledged("gpu"))
        with pytest.raises(ek.PledgeViolation, match=what.split()[0]):
            await getattr(actor, method)(what, str(tmp_path / "file"))
        assert (await ek.wait(actor)).reason == "pledge_violated"
        [tombstone] = await system.tombstones.list()
    assert (tombstone.reason, tombstone.error_type) == ("pledge_violated", "PledgeViolation")
    assert not (tmp_path / "file").exists()


async def test_a_grain_that_breaks_its_pledge_rolls_back(location, tmp_path):
    @ek.grain
    @ek.requires("network")
    class Diary(User):
        pages: int = 0

        async def write(self, path: str):
            self.pages += 1
            await self.hush("storage", path)

        async def count(self):
            return self.pages

    async with ek.open_system(location) as system:
        with pytest.raises(ek.PledgeViolation):
            await system.lookup(Diary, 1).write(str(tmp_path / "file"))
        assert await system.lookup(Diary, 1).count() == 0
        assert [t.reason for t in await system.tombstones.list()] == ["pledge_violated"]


async def test_imports_open_handles_and_other_classes_are_not_checked(
    system, tmp_path, monkeypatch
):
    (tmp_path / "fresh_module.py").write_text("ANSWER = 42")
    monkeypatch.syspath_prepend(tmp_path)

    @ek.actor
    class Free(User):
        async def crash(self):
            raise KeyError

    @ek.actor
    @ek.requires("network")
    class Careful:
        def __init__(self, handle):
            self.handle = handle

        async def work(self, free, path: str):
            import fresh_module

            self.handle.write(str(zoneinfo.ZoneInfo.no_cache("Asia/Tokyo")))
            await free.use("storage", path)
            with suppress(KeyError):
                await free.crash()
            return fresh_module.ANSWER

    with (tmp_path / "handle").open("w") as handle:
        careful = await system.spawn(Careful, handle)
        assert await careful.work(await system.spawn(Free), str(tmp_path / "file")) == 42
    del sys.modules["fresh_module"]


async def test_a_caller_that_lets_a_violation_through_has_broken_no_pledge(system):
    @ek.actor
    class Caller:
        async def call(self, other):
            await other.use("network", "")

    caller = await system.spawn(Caller)
    with pytest.raises(ek.PledgeViolation):
        await caller.call(await system.spawn(pledged("storage")))
    await settle(system)
    assert (await ek.status(caller)).restarts == 1


async def test_a_class_runs_only_where_all_that_it_requires_is_granted(location):
    @ek.grain
    @ek.requires("network", "gpu")
    class Model:
        runs: int = 0

        async def go(self):
            self.runs += 1
            return self.runs

    async with ek.open_system(location) as system:
        with pytest.raises(ek.NotDelivered, match="requires 'gpu'"):
            await system.spawn(pledged("gpu"))
        with pytest.raises(ek.NotDelivered, match="requires 'gpu'"):
            await system.lookup(Model, 1).go()
        await ek.tell(system.lookup(Model, 1).go)
    async with ek.open_system(location, classes=[Model], capabilities={"network", "gpu"}) as system:
        await settle(system)
        assert await system.lookup(Model, 1).go() == 2


@pytest.mark.parametrize("capabilities", [(), ("",), (3,), (["network"],)])
def test_a_pledge_must_name_something(capabilities):
    with pytest.raises(ek.DeclarationError) as caught:
        ek.requires(*capabilities)
    assert caught.value.code == "E_CLUSTER_REQUIRES"


def test_capabilities_must_be_a_collection_of_names():
    with pytest.raises(TypeError, match="capabilities must be a list"):
        ek.open_system(":memory:", capabilities="network")


async def test_an_on_close_is_not_held_to_the_pledge_of_whoever_drops_it(system):
    @ek.managed
    class Diary:
        def on_close(self):
            open(__file__).close()

    @ek.actor
    @ek.requires("network")
    class Reader:
        async def read(self):
            with system.heap.scope():
                Diary()
            return "done"

    assert await (await system.spawn(Reader)).read() == "done"


async def test_accept_is_held_to_its_owners_pledge_even_if_it_catches(system):
    @ek.actor
    class Guest:
        pass

    @ek.actor
    @ek.requires("network")
    class Porter:
        @ek.accept(Guest)
        def admit(self, guest):
            with suppress(ek.PledgeViolation):
                open(__file__).close()

        async def invite(self):
            await ek.spawn(Guest)

    porter = await system.spawn(Porter)
    with pytest.raises(ek.PledgeViolation):
        await porter.invite()
    assert (await ek.wait(porter)).reason == "pledge_violated"


async def test_a_module_is_not_let_through_for_being_named_like_logging(system):
    helpers = {"__name__": "logging_helpers"}
    exec("def peek(path): open(path).close()", helpers)

    @ek.actor
    @ek.requires("network")
    class Peeker:
        async def peek(self):
            helpers["peek"](__file__)

    with pytest.raises(ek.PledgeViolation):
        await (await system.spawn(Peeker)).peek()


async def test_a_syntax_error_is_no_use_of_storage(system):
    @ek.actor
    @ek.requires("network")
    class Parser:
        async def parse(self, text: str):
            with suppress(SyntaxError):
                ast.parse(text)
            return "done"

    assert await (await system.spawn(Parser)).parse("1 +") == "done"


async def test_a_supervisor_starts_no_child_that_the_node_cannot_run(system):
    @ek.supervisor
    class Eager:
        model = ek.child(pledged("gpu"))

    @ek.supervisor
    class Patient:
        model = ek.child(pledged("gpu"), start=False)

    with pytest.raises(ek.NotDelivered, match="requires 'gpu'"):
        await system.spawn(Eager)
    root = await system.spawn(Patient)
    for child in [("model",), ("added", ek.child(pledged("gpu")))]:
        with pytest.raises(ek.NotDelivered, match="requires 'gpu'"):
            await ek.start_child(root, *child)
    assert [child.lifecycle for child in (await ek.status(root)).children] == ["configured"]


@pytest.mark.parametrize("declare", [ek.actor, ek.grain])
async def test_a_reload_brings_no_code_that_the_node_cannot_run(system, declare):
    def release(capability):
        @declare
        @ek.requires(capability)
        class Renderer:
            async def uses(self):
                return capability

        return Renderer

    old = release("network")
    ref = await system.spawn(old) if declare is ek.actor else system.lookup(old, 1)
    assert await ref.uses() == "network"
    with pytest.raises(ek.DeclarationError, match="requires 'gpu'") as caught:
        await system.reload(release("gpu"))
    assert caught.value.code == "E_CLUSTER_REQUIRES"
    if declare is ek.grain:  # the lookup of a redefined class swaps it in too
        with pytest.raises(ek.DeclarationError, match="requires 'gpu'"):
            system.lookup(release("gpu"), 1)
    assert await ref.uses() == "network"
