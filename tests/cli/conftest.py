import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from processes import PATIENCE, Child

from einkorn.cli import main

DESK = Path(__file__).with_name("desk.py")
AWKWARD = "[bold red]x[/]\x1b[2J\x9b\u202e\r\nraise SystemExit :smile:"


class Node(Child):
    """desk.py, hosting a store."""

    def __init__(self, store, *classes):
        super().__init__(DESK, store, *classes)
        self._orders = 0
        self.expect("ready")

    def order(self, *words):
        self.write(words)
        self._orders += 1
        return self.expect("done", self._orders)

    def ask(self, *words):
        return self.order("ask", *words)


def _fill(node):
    node.ask("Account", "alice", "deposit", 5)
    node.ask("Account", 7, "deposit", 70)
    node.ask("Account", AWKWARD, "deposit", 1)
    for _ in range(3):
        node.ask("Account", "alice", "withdraw", 8, "secret-note")  # tombstones 1 to 3
    node.ask("Glass", "pane", "shatter", 11)  # 4
    node.ask("Account", AWKWARD, "complain", AWKWARD)  # 5
    node.ask("Account", "bob", "notify")  # 6
    node.ask("Account", "bob", "shell_out")  # 7
    for name in ("bob", "carol"):
        node.order("tell", "Account", name, "withdraw", 3, "secret-note")  # 8 and 9, and parked
        node.order("settle")
    node.order("wear out")  # 10 to 12
    node.ask("Account", "alice", "plan_interest")
    node.ask("Account", 7, "plan", 3600, "secret-note")


@pytest.fixture(scope="session")
def filled_store(tmp_path_factory):
    store = tmp_path_factory.mktemp("filled") / "data"
    with closing(Node(store)) as node:
        _fill(node)
        node.finish()
    return store


@pytest.fixture
def awkward():
    """Markup, escape codes and a line of Python, as a name, an argument and an error's text."""
    return AWKWARD


@pytest.fixture(autouse=True)
def store(filled_store, tmp_path, monkeypatch):
    """A copy of what `_fill` left, named by EINKORN_STORE, in the working folder with desk.py."""
    monkeypatch.chdir(tmp_path)
    for name in ("FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE", "COLUMNS", "EINKORN_TLS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("EINKORN_STORE", "data")
    shutil.copy(DESK, tmp_path)
    return shutil.copytree(filled_store, tmp_path / "data")


@pytest.fixture
def start_node(store):
    with ExitStack() as nodes:
        yield lambda *classes: nodes.enter_context(closing(Node(store, *classes)))


@pytest.fixture(params=["node", "no node"])
def maybe_node(request, start_node):
    """Runs a test both ways. Call it for the node, which then starts if there is none yet."""
    if request.param == "no node":
        return start_node
    node = start_node()
    return lambda: node


class Command:
    """Runs `einkorn` in this process, which saves its start-up, or in one of its own."""

    argv = (sys.executable, "-m", "einkorn")

    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys

    def __call__(self, *words, status=0):
        self._monkeypatch.setattr(sys, "argv", ["einkorn", *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = self._capsys.readouterr()
        assert ending.value.code == status, printed
        return printed

    def json(self, *words, status=0):
        return json.loads(self(*words, "--json", status=status).out)

    def mistake(self, *words, status=1):
        """The one line that it gets."""
        printed = self(*words, status=status)
        assert printed.out == ""
        [line] = printed.err.splitlines()
        return line

    def apart(self, *words, status=0, input=""):
        command = [*self.argv, *map(str, words)]
        done = subprocess.run(
            command, input=input, capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def on_terminal(self, *words, status=0, typed=b""):
        """All that it writes to a terminal of 80 columns."""
        ours, its = os.openpty()
        env = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
        command = [*self.argv, *map(str, words)]
        with subprocess.Popen(command, stdin=its, stdout=its, stderr=its, env=env) as process:
            os.close(its)
            os.write(ours, typed)
            written = b"".join(iter(lambda: _read(ours), b"")).decode()
            os.close(ours)
        assert process.returncode == status, written
        return written.replace("\r\n", "\n")


def _read(terminal):
    try:
        return os.read(terminal, 65536)
    except OSError:  # its other end has closed
        return b""


@pytest.fixture
def einkorn(monkeypatch, capsys):
    monkeypatch.setattr("einkorn.cli.commands._call._TIME_TO_START", 0)
    return Command(monkeypatch, capsys)
