"""Every block of the README and the tutorial does what the page says."""

import re
import shutil
import socket
import sys
import tomllib
from contextlib import ExitStack

import httpx
import pytest
from processes import ROOT, run
from transcripts import Reader, blocks

README = (ROOT / "README.md").read_text("utf-8")
TUTORIAL = (ROOT / "docs/tutorial.md").read_text("utf-8")
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]

# All that an `sh` block may hold. test_packaging.py installs, and scripts/demo has its test below.
SETUP = re.compile(r"pip install |python3 -m venv |mkdir \w+ && cd \w+$|scripts/(demo|test) ")


def follow(page, reader):
    for language, block in blocks(page):
        match language:
            case "python":
                reader.save(block)
            case "console":
                reader.follow(block)
            case "diff":
                reader.edit(block)
                reader.wait_for("...Reloaded...")
            case _:
                assert language == "sh", "no test runs this kind of block"
                assert all(SETUP.match(line) for line in block.splitlines()), block


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [str(each.getsockname()[1]) for each in sockets]


def test_the_readme(tmp_path):
    with Reader(tmp_path) as reader:
        follow(README, reader)
        assert reader.outputs


@pytest.mark.timeout(300)
def test_the_tutorial(tmp_path):
    assert shutil.which("curl"), "the tutorial needs curl (on Debian: apt install curl)"
    ports = dict(zip(("8000", "8765"), free_ports(2), strict=True))
    page = re.sub("|".join(ports), lambda port: ports[port[0]], TUTORIAL)
    running, heading, ending = page.partition("## 7. Test it")
    [dashboard] = re.findall(r"<(http://127\.0\.0\.1:\d+/)>", running)
    with Reader(tmp_path) as reader:
        follow(running, reader)
        assert heading
        assert "einkorn" in httpx.get(dashboard, trust_env=False, timeout=30).text
        follow(ending, reader)
        reader.wait_for("...Stopped...")
        reader.wait_for("...Finished server process...")


def test_the_install_lines_name_real_extras_and_what_the_tests_run_on():
    named = re.findall(r"einkorn\[([\w,]+)\]", README + TUTORIAL)
    assert {extra for extras in named for extra in extras.split(",")} <= EXTRAS.keys()
    assert [name for name in EXTRAS if name != "test" and f"| `{name}` |" not in README] == []
    [others] = re.findall(r'^pip install ".*" (.*)', TUTORIAL, re.M)
    assert set(others.split()) <= {re.match(r"[\w-]+", line)[0] for line in EXTRAS["test"]}


def test_the_demo_script(tmp_path, full):
    """Only the full run lets it install: the quick one lends it this environment."""
    for name in ("scripts", "src", "grains", "store", "supervision", "tombstones"):
        litter = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True, ignore=litter)
    for name in ("README.md", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    if not full:
        python = tmp_path / ".venv-demo/bin/python"
        python.parent.mkdir(parents=True)
        python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
        python.chmod(0o755)
        python.with_name("pip").write_text(f"#!{python}\n")
        shutil.copy(ROOT / "pyproject.toml", tmp_path / ".venv-demo/installed-from.toml")
    assert run(tmp_path / "scripts/demo").stdout == "Stored total: 5\n"
    assert run(tmp_path / "scripts/demo").stdout == "Stored total: 10\n"
