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
    """A process that is not the test's own child. Its start time tells it from a pid's next owner.

    A pidfd would do too, but some builds of Python have none.
    """

    def __init__(self, pid):
        self.pid = pid
        self._started = self._look()[1]

    def _look(self):
        try:
            fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        except (FileNotFoundError, ProcessLookupError):
            return "gone", None
        return fields[0], fields[19]

    def _send(self, number):
        if self.state == "gone":
            raise ProcessLookupError(self.pid)
        os.kill(self.pid, number)

    @property
    def state(self):
        state, started = self._look()
        return state if started == self._started else "gone"

    def ends(self):
        """An orphan is reaped by init, whenever that gets round to it."""
        deadline = time.monotonic() + PATIENCE / 3
        while self.state not in ("gone", "Z") and time.monotonic() < deadline:
            time.sleep(0.005)
        return self.state in ("gone", "Z")

    def answers(self, program):
        """Proof of life, from a child that runs `echo`."""
        count = len(program.heard.get(f"echo {self.pid}", ())) + 1
        self._send(signal.SIGUSR1)
        return program.expect(f"echo {self.pid}", count)

    def kill(self):
        with suppress(ProcessLookupError):
            self._send(signal.SIGKILL)
        assert self.ends()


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
            child.kill()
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
