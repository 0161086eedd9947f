from contextlib import suppress

import pytest
import trio

import einkorn as ek


@pytest.fixture
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("t") / "store"  # short, for the tests that dial it by hand


@pytest.fixture
async def host(store):
    async with ek.open_system(store, shutdown_timeout=0.2) as system:
        yield system


@pytest.fixture
async def client(host, store):
    async with ek.connect(store) as client:
        yield client


class Cable:
    """A folder whose socket leads to the store's, and can lose what passes through it."""

    def __init__(self, folder, store):
        self.folder = folder
        self._store = store
        self._cut = None  # set once an answer has been lost
        self.plugged_in = trio.Event()
        self.plugged_in.set()

    def lose_next_answer(self, *, unplug=False):
        self._cut = trio.Event()
        if unplug:
            self.plugged_in = trio.Event()
        return self._cut

    async def carry(self, near):
        async with near, trio.open_nursery() as nursery:
            await self.plugged_in.wait()
            async with await trio.open_unix_socket(self._store / "host.sock") as far:
                nursery.start_soon(self._forward, near, far, nursery.cancel_scope)
                with suppress(trio.BrokenResourceError):
                    async for data in far:
                        if self._cut is not None and not self._cut.is_set():
                            self._cut.set()
                            break
                        await near.send_all(data)
                nursery.cancel_scope.cancel()

    async def _forward(self, near, far, scope):
        with suppress(trio.BrokenResourceError):
            async for data in near:
                await far.send_all(data)
        scope.cancel()


@pytest.fixture
async def cable(host, store, nursery):
    cable = Cable(store.with_name("cable"), store)
    cable.folder.mkdir()
    with trio.socket.socket(trio.socket.AF_UNIX) as socket:
        await socket.bind(str(cable.folder / "host.sock"))
        socket.listen()
        await nursery.start(trio.serve_listeners, cable.carry, [trio.SocketListener(socket)])
        yield cable
        nursery.cancel_scope.cancel()
