import os
import signal
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import pytest
from processes import PATIENCE, Child

import einkorn as ek

PRELUDE = """
import fcntl, json, os, select, signal, sys, threading, time
import trio
import einkorn as ek

def say(topic, value=None):
    os.write(1, json.dumps([topic, value]).encode() + b"\\n")

def idle(fork):
    say("child", os.getpid())
    time.sleep(100)
"""


class Watched:
    """A process that is not the test's own child, held by a pidfd, which no stranger inherits."""

    def __init__(self, pid):
        self.pid = pid
        self._pidfd = os.pidfd_open(pid)

    @property
    def state(self):
        try:
            return Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[0]
        except (FileNotFoundError, ProcessLookupError):
            return "gone"

    def ends(self):
        """An orphan is reaped by init, whenever that gets round to it."""
        deadline = time.monotonic() + PATIENCE / 3
        while self.state not in ("gone", "Z") and time.monotonic() < deadline:
            time.sleep(0.005)
        return self.state in ("gone", "Z")

    def answers(self, program):
        """Proof of life, from a child that runs `echo`."""
        count = len(program.heard.get(f"echo {self.pid}", ())) + 1
        signal.pidfd_send_signal(self._pidfd, signal.SIGUSR1)
        return program.expect(f"echo {self.pid}", count)

    def kill(self):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)
        assert self.ends()

    def close(self):
        self.kill()
        os.close(self._pidfd)


class Program(Child):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.watched = []

    def children(self, count, topic="child"):
        """Those that have said their pid. They are killed when the test ends."""
        found = [Watched(self.expect(topic, n + 1)) for n in range(count)]
        self.watched += found
        return found

    def close(self):
        self.process.kill()
        # A test that failed early has not asked for its children yet.
        for pid in (*self.heard.get("child", ()), *self.heard.get("echo", ())):
            with suppress(OSError):
                if os.fsencode(self.process.args[-1]) in Path(f"/proc/{pid}/cmdline").read_bytes():
                    self.watched.append(Watched(pid))
        for child in self.watched:
            child.close()
        super().close()


@pytest.fixture
def start(tmp_path):
    """Run a script, given in parts, as a program of its own. `sys.argv[1]` is a folder for it."""
    programs = []

    def start(*parts):
        path = tmp_path / f"program{len(programs)}.py"
        path.write_text("".join(map(textwrap.dedent, (PRELUDE, *parts))))
        programs.append(Program("-W", "error", path, tmp_path / "store"))
        return programs[-1]

    yield start
    for program in programs:
        program.close()


@pytest.fixture
def sleeper():
    """Makes children of the test's own process, which wait to be ended."""
    made = []

    def sleeper():
        made.append(ek.forks.single(lambda fork: time.sleep(100)))
        return made[-1]

    yield sleeper
    for handle in made:
        handle.kill()
