"""The tests of grains and actors pass with `ek.aio`'s decorators too, on a store in memory."""

import os
import subprocess
import sys

import pytest
from asyncio_decorators import listed
from processes import ROOT

QUICK = ["grains/activation/test_turns.py", "supervision/actors/test_run_and_idle.py"]
FULL = [
    *(f"grains/{folder}" for folder in ("activation", "logs", "mail", "replay", "shapes", "state")),
    "grains/atomic",
    *(f"supervision/{folder}" for folder in ("actors", "heap", "limits", "tree", "turns")),
    "grains/test_*.py supervision/declare supervision/inspection system/tracing",
    "tombstones system/test_bus.py system/test_last_moments.py system/test_shutdown.py",
]


def pytest_generate_tests(metafunc):
    if "patterns" in metafunc.fixturenames:
        is_full = metafunc.config.getoption("--full")
        metafunc.parametrize("patterns", FULL if is_full else [" ".join(QUICK)])


def test_they_pass_on_asyncio(patterns):
    paths = [path for pattern in patterns.split() for path in sorted(ROOT.glob(f"tests/{pattern}"))]
    assert paths
    command = [sys.executable, "-m", "pytest", "--on-asyncio", "-q", "-pno:cacheprovider", *paths]
    environment = os.environ | {"TEST_STORES": "memory"}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if run.returncode:
        hint = "A test whose handlers need trio belongs in tests/aio/need_trio.txt."
        pytest.fail(f"{run.stdout}{run.stderr}\n{hint}", pytrace=False)


def test_each_test_that_is_left_out_exists():
    for name in listed():
        file, _, function = name.partition("[")[0].partition("::")
        assert f"def {function}(" in (ROOT / file).read_text(), name
