import pytest
import trio
import trio.testing
from flaky_store import FlakyStore
from post import World
from releases import releasing

import einkorn as ek


@pytest.fixture
async def store(location):
    """Each kind of store, faultless until a test says otherwise."""
    store = await FlakyStore.open(location)
    yield store
    await store.aclose()


@pytest.fixture
async def system(store):
    """A system on each kind of store."""
    async with ek.open_system(store) as system:
        yield system


@pytest.fixture
async def virtual():
    """A system in memory. The test must ask for `autojump_clock` itself, or it has no effect."""
    async with ek.open_system(":memory:") as system:
        yield system


class Call:
    """A call under way in a task of its own."""

    def __init__(self):
        self.scope = trio.CancelScope()
        self._finished = trio.Event()
        self._value = self._error = None

    @property
    def done(self):
        return self._finished.is_set()

    async def run(self, function, *args):
        with self.scope:
            try:
                self._value = await function(*args)
            except Exception as error:
                self._error = error
        self._finished.set()

    async def result(self):
        await self._finished.wait()
        if self._error is not None:
            raise self._error
        return self._value


def starter(nursery, quiet):
    async def start(function, *args):
        call = Call()
        nursery.start_soon(call.run, function, *args)
        await quiet()
        return call

    return start


@pytest.fixture
def start(nursery, store):
    """`await start(ref.method, *args)` begins a call, and lets it get as far as it can."""
    return starter(nursery, store.quiet)


@pytest.fixture
def begin(nursery):
    """The same as `start`, on a virtual clock. No time passes in it."""
    return starter(nursery, trio.testing.wait_all_tasks_blocked)


@pytest.fixture
def release():
    """Runs source as the next release of a module."""
    with releasing() as release:
        yield release


@pytest.fixture
def world():
    return World()


@pytest.fixture
async def office(store, world):
    """A system of `Desk`s on each kind of store."""
    async with world.open(store) as system:
        yield system
