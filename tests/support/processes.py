"""Running real programs, with time limits that only a hang can reach."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
PATIENCE = 60


def with_support(env):
    """An environment in which a program can import the modules of this folder."""
    folders = filter(None, [str(ROOT / "tests/support"), env.get("PYTHONPATH")])
    return env | {"PYTHONPATH": os.pathsep.join(folders)}


def run(*command, status=0, timeout=100, **options):
    """Run a program to its end, and show all that it wrote if its status is not as expected."""
    done = subprocess.run(
        [str(part) for part in command],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        **options,
    )
    assert done.returncode == status, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def python_blocks(page):
    """The code of a Markdown page's python blocks."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def reserve_a_port():
    """While this socket is open, only a server that asks for the port by its number gets it."""
    held = socket.socket()
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind(("127.0.0.1", 0))
    return held


def kill_group(process):
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Child:
    """A Python program that reads lines of JSON, and writes lines of `[topic, value]`."""

    def __init__(self, *arguments, env=None):
        self._stderr = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            bufsize=0,
            env=env,
        )
        self.heard = {}  # the values so far, by topic
        self._ended = False
        self._news = threading.Condition()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self):
        with open(self.process.stdout.fileno(), closefd=False) as lines:
            for line in lines:
                topic, value = json.loads(line)
                with self._news:
                    self.heard.setdefault(topic, []).append(value)
                    self._news.notify_all()
        with self._news:
            self._ended = True
            self._news.notify_all()

    @property
    def stderr(self):
        self._stderr.seek(0)
        return self._stderr.read()

    def write(self, value):
        self.process.stdin.write(json.dumps(value).encode() + b"\n")

    def expect(self, topic, count=1):
        """Wait until the child has spoken of a topic that often, and return that value."""

        def has_spoken():
            return len(self.heard.get(topic, ())) >= count

        with self._news:
            self._news.wait_for(lambda: has_spoken() or self._ended, PATIENCE)
            assert has_spoken(), f"the child never said {topic!r}\n{self.stderr}"
            return self.heard[topic][count - 1]

    def wait(self):
        """Wait until it has ended and all its lines are heard, and return its status."""
        status = self.process.wait(PATIENCE)
        self._listener.join(PATIENCE)
        return status

    def finish(self):
        """End its input, and expect a clean exit."""
        self.process.stdin.close()
        assert self.wait() == 0, self.stderr

    def kill(self):
        self.process.kill()
        return self.wait()

    def close(self):
        self.kill()
        for file in (self.process.stdin, self.process.stdout, self._stderr):
            file.close()
