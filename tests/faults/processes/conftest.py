import itertools
import signal
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import trio
from books import Bank
from disk_faults import DiskFaults
from processes import Child

from einkorn.store import open_backend, verify

PROGRAM = Path(__file__).with_name("host.py")
NEVER = 3600  # a shutdown that waits for this timeout fails its test as a hang


class Host(Child):
    """The test's end of host.py."""

    _tickets = itertools.count()

    def begin(self, target, method, *arguments):
        """Start a call, and return the ticket under which its outcome will be heard."""
        ticket = next(self._tickets)
        self.write([ticket, target, method, arguments])
        return ticket

    def call(self, target, method, *arguments):
        return self.expect(self.begin(target, method, *arguments))

    def catch_up(self):
        """Let the loop go round often enough for any answer that is free to come out."""
        for number in range(10):
            assert self.call("echo", "echo_slowly", number) == number

    def press_ctrl_c(self):
        self.process.send_signal(signal.SIGINT)

    def highest_answers(self):
        """What the callers of `load` were told, by ledger."""
        return dict(sorted(self.heard.get("answered", ())))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def faults(tmp_path):
    return DiskFaults.build(tmp_path / "faults")


@pytest.fixture(scope="session")
def shared_bank(tmp_path_factory):
    with closing(Bank(DiskFaults.build(tmp_path_factory.mktemp("faults")))) as bank:
        yield bank


@pytest.fixture
def bank(shared_bank):
    yield shared_bank
    shared_bank.reset()


@pytest.fixture
def start(store, faults):
    """Starts a host on the test's store, under its disk faults."""
    with ExitStack() as hosts:

        def start(*, store=store, shutdown_timeout=NEVER, ready=True, **env):
            host = Host(PROGRAM, store, shutdown_timeout, env=faults.env | env)
            hosts.enter_context(closing(host))
            if ready:
                host.expect("ready")
            return host

        yield start


@pytest.fixture
def stored(start, store):
    """Reads ledgers as a new host finds them, in a store that is sound and has no tombstone."""

    async def tombstones():
        backend = await open_backend(store, "read")
        try:
            return list(await backend.tombstones(None, 10))
        finally:
            await backend.aclose()

    def stored(*names):
        assert verify(store).ok
        assert trio.run(tombstones) == []
        host = start()
        counts = [host.call(name, "read") for name in names]
        host.finish()
        return counts

    return stored
