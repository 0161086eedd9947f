"""What a client and a reader can see of a store, and do to it."""

import asyncio

import msgpack
import pytest
import trio
import trio.testing

import einkorn as ek
from einkorn.grains.transport._frames import Request
from einkorn.grains.transport.server._reads import HeldSnapshots


@ek.grain
class Note:
    text: str = ""

    async def write(self, text: str) -> None:
        self.text = text

    async def read(self) -> str:
        return self.text


@pytest.fixture
def shared(location, tmp_path):
    """A store that others can reach."""
    return location if isinstance(location, str) else tmp_path / "store"


async def test_a_client_lists_names_and_deletes(shared):
    async with ek.open_system(shared) as system, ek.connect(shared) as client:
        assert [key async for key in client.keys(Note)] == []
        for key in ("b", "ab", 7):
            await client.lookup(Note, key).write("x")
        await client.bind("seven", client.lookup(Note, 7))
        assert await client.resolve(Note, "seven") == await system.resolve(Note, "seven") == 7
        assert await client.resolve(Note, "nobody") is None
        with pytest.raises(ek.NameTaken):
            await client.bind("b", client.lookup(Note, 7))
        assert [key async for key in client.keys(Note, "a")] == ["ab"]
        for _ in range(3):
            await ek.tell(client.lookup(Note, "b").write, "told")
        await client.delete(client.lookup(Note, "b"))
        assert await client.lookup(Note, "b").read() == ""
        assert [key async for key in client.keys(Note)] == ["ab", 7]
        with pytest.raises(TypeError, match="look it up in this client"):
            await client.delete(system.lookup(Note, 7))
    with pytest.raises(ek.SystemClosed):
        await client.resolve(Note, "seven")


async def test_a_reader_works_beside_a_node_and_without_one_and_calls_nothing(shared):
    async with ek.open_system(shared) as system, ek.open_reader(shared) as reader:
        await system.lookup(Note, "a").write("x")
        assert [key async for key in reader.keys(Note)] == ["a"]
        assert reader.lookup(Note, "a") == system.lookup(Note, "a")
        for send in (lambda ref: ref.read(), lambda ref: ek.tell(ref.write, "y")):
            with pytest.raises(RuntimeError, match="from a reader"):
                await send(reader.lookup(Note, "a"))
    with pytest.raises(ek.SystemClosed):
        await reader.resolve(Note, "a")

    async def on_asyncio():
        async with ek.aio.open_reader(shared) as reader:
            return [key async for key in reader.keys(Note)], await reader.resolve(Note, "b")

    def on_a_thread():
        with ek.blocking.open_reader(shared) as reader:
            return list(reader.keys(Note)), reader.resolve(Note, "b"), asyncio.run(on_asyncio())

    assert await trio.to_thread.run_sync(on_a_thread) == (["a"], None, (["a"], None))


async def test_a_client_finds_rows_that_are_larger_than_a_frame(shared):
    texts = {n: str(n) * 900 for n in range(10, 210)}
    async with ek.open_system(shared, max_bytes=4096) as system, ek.connect(shared) as client:
        async with trio.open_nursery() as nursery:
            for key, text in texts.items():
                nursery.start_soon(system.lookup(Note, key).write, text)
        rows = await client.find(Note).list()
        assert {row.key: row.state.text for row in rows} == texts
        assert await rows[0].ref.read() == texts[10]


@pytest.mark.trio_client
@pytest.mark.parametrize("loss", ["silence", "connection"])
async def test_a_client_whose_snapshot_is_lost_reads_again(shared, loss, monkeypatch):
    async with ek.open_system(shared) as system, ek.connect(shared) as client:
        note, tries = system.lookup(Note, 1), []
        await note.write("a")

        async def read_twice(view):
            tries.append(await view.scan("Note", None, 9))
            if len(tries) == 1:
                await note.write("b")
                assert await view.scan("Note", None, 9) == tries[0]
                if loss == "connection":
                    for link in getattr(client._remote.dispatcher, "links", {0: None}).values():
                        (link or client._remote.link).hang_up()
                else:
                    with monkeypatch.context() as patch:
                        patch.setattr("einkorn.grains.transport.server._reads.MAX_SILENCE", 0)
                        await view.scan("Note", None, 9)
                    await trio.sleep(0.01)
            return await view.scan("Note", None, 9)

        assert await client._source.read(read_twice) == tries[-1] != tries[0]


@pytest.mark.trio_client
async def test_a_clients_cancelled_queries_leave_no_snapshot_held(shared):
    async with ek.open_system(shared) as system, ek.connect(shared, call_timeout=5) as client:
        await system.lookup(Note, 1).write("a")

        async def give_up(view):
            await view.scan("Note", None, 9)
            raise KeyError

        assert await client.find(Note).count() == 1
        for steps in range(12):  # more than PostgreSQL's node has sessions for
            async with trio.open_nursery() as nursery:
                nursery.start_soon(client.find(Note).list)
                for _ in range(steps):
                    await trio.lowlevel.checkpoint()
                nursery.cancel_scope.cancel()
            with pytest.raises(KeyError):
                await client._source.read(give_up)
        assert await client.find(Note).count() == 1


async def test_a_read_that_is_withdrawn_at_any_step_ends_on_the_host(virtual):
    async with trio.open_nursery() as session:
        snapshots = HeldSnapshots(virtual._registry, session)
        for number in range(100):  # each step many times, as trio shuffles its tasks
            value = msgpack.packb([number, True, ["Note", None, 9, 99], False])
            async with trio.open_nursery() as nursery:
                nursery.start_soon(snapshots.serve, Request(name="read", text="scan", value=value))
                for _ in range(number % 8):
                    await trio.lowlevel.checkpoint()
                nursery.cancel_scope.cancel()
            await snapshots.serve(Request(name="read", text="release", value=value))
        await trio.testing.wait_all_tasks_blocked()
        assert not session.child_tasks


async def test_a_reader_makes_no_store(tmp_path):
    with pytest.raises(ek.StoreError):
        async with ek.open_reader(tmp_path / "nothing"):
            pass
    assert not (tmp_path / "nothing").exists()
