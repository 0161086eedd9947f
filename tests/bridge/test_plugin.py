"""The pytest plugin, in projects that have different plugins beside it. Their tests are in plugin/.

Each of those waits for a week, so one that used the real clock would never end.
"""

import os
import re
import shutil
from pathlib import Path

import pytest
import trio
from processes import ROOT, python, python_blocks

import einkorn as ek

PROJECTS = {
    "pytest-trio": ("on_trio.py", "-p", "pytest_trio.plugin"),
    "pytest-asyncio": (
        *("on_asyncio.py", "-p", "pytest_asyncio.plugin", "--asyncio-mode=auto"),
        *("-o", "asyncio_default_fixture_loop_scope=function"),
    ),
    "anyio": (
        *("on_asyncio.py", "on_anyio_trio.py"),
        *("-p", "anyio.pytest_plugin", "-o", "anyio_mode=auto"),
    ),
    "no other plugin": ("on_no_loop.py",),
}


@pytest.mark.parametrize("arguments", PROJECTS.values(), ids=PROJECTS)
def test_the_tests_of_a_project_pass(arguments, tmp_path):
    shutil.copytree(Path(__file__).with_name("plugin"), tmp_path, dirs_exist_ok=True)
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = ("-q", "-W", "error", "-p", "einkorn.testing._plugin", *arguments)
    report = python("-m", "pytest", *options, cwd=tmp_path, env=env, timeout=60).stdout
    sources = [(tmp_path / name).read_text() for name in arguments if name.endswith(".py")]
    count = sum(source.count("def test_") for source in sources)
    assert re.search(rf"^{count} passed in ", report, re.M), report


async def test_it_is_installed_and_works_in_trio_mode(einkorn_system):
    assert type(einkorn_system) is ek.System
    await trio.sleep(7 * 86400)


@pytest.mark.parametrize(
    ("mark", "plugin"), [("trio", "pytest_trio.plugin"), ("asyncio", "pytest_asyncio.plugin")]
)
def test_the_test_in_the_manual_passes(mark, plugin, tmp_path):
    code = "\n\n".join(python_blocks(ROOT / "docs/guide/testing.md"))
    (tmp_path / "test_page.py").write_text(
        code.replace("@pytest.mark.asyncio", f"@pytest.mark.{mark}")
    )
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = ("-q", "-p", "einkorn.testing._plugin", "-p", plugin)
    assert "3 passed" in python("-m", "pytest", *options, cwd=tmp_path, env=env, timeout=60).stdout
