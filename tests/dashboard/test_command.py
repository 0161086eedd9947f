"""`einkorn run --dashboard` and `--metrics`."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import trio
from processes import PATIENCE, python
from sites import Site

APP = Path(__file__).with_name("scene.py")
TOKEN = "correct-horse-battery"


async def test_it_serves_both_until_sigterm(tmp_path):
    words = ["run", APP, "--store", tmp_path, "--dashboard", "0", "--metrics", "127.0.0.1:0"]
    with subprocess.Popen(
        [sys.executable, "-m", "einkorn", *words, "--dashboard-hosts", "a.example,b.example"],
        env=os.environ | {"EINKORN_DASHBOARD_TOKEN": TOKEN},
        stdout=subprocess.PIPE,
        text=True,
    ) as node:
        try:
            lines = [await trio.to_thread.run_sync(node.stdout.readline) for _ in range(3)]
            urls = {line.split()[0]: line.split()[-1].removesuffix("metrics") for line in lines}
            page, metrics = Site(urls["Dashboard"]), Site(urls["Metrics"])
            known = {"auth": ("", TOKEN), "headers": {"host": "b.example"}}
            assert [await page.status(), await page.status(**known)] == [401, 200]
            assert [await metrics.status(at, **known) for at in ("", "metrics")] == [404, 200]
            node.send_signal(signal.SIGTERM)
            assert node.wait(PATIENCE) == 0
        finally:
            node.kill()


def mistake(store, *words, status, **variables):
    command = ("-m", "einkorn", "run", APP, "--store", store, *words)
    done = python(*command, status=status, env=os.environ | variables)
    assert done.stdout == ""
    [line] = done.stderr.splitlines()
    return line


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--dashboard 0.0.0.0:0", "EINKORN_DASHBOARD_TOKEN"),
        ("--metrics here", "no address"),
        (f"--dashboard-token {TOKEN}", "needs --dashboard"),
    ],
)
def test_a_mistake_gets_one_line_before_the_store_is_made(tmp_path, words, complaint):
    assert complaint in mistake(tmp_path / "store", *words.split(), status=2)
    assert not (tmp_path / "store").exists()


def test_a_taken_port_gets_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in mistake(tmp_path, "--dashboard", taken.getsockname()[1], status=1)


def test_a_token_that_is_set_but_empty_is_refused(tmp_path):
    line = mistake(tmp_path, "--dashboard", "0", status=2, EINKORN_DASHBOARD_TOKEN="")
    assert "EINKORN_DASHBOARD_TOKEN" in line
