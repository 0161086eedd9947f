"""The 2 ms cap, by both of its mechanisms: tracing on Python 3.11, and monitoring on later ones."""

import os
import subprocess
import sys
import sysconfig
from functools import cache
from pathlib import Path

import pytest
from processes import run

STORIES = [
    "stubborn_hooks_are_stopped",
    "a_hook_is_stopped_on_any_thread_and_no_other_thread_is",
    "an_aborted_hook_may_clean_up",
    "a_sleep_or_a_long_call_is_recorded_when_it_returns",
    "an_import_is_not_left_half_done",
    "honest_hooks_are_never_aborted_under_load",
    "a_tracer_sees_the_hook_and_the_cap_still_holds",
    "a_debugger_lifts_the_cap",
    "the_cap_holds_when_other_tools_have_every_id",
]
VERSIONS = {"3.11": "sys.version_info[:2] == (3, 11)", "3.12+": "sys.version_info >= (3, 12)"}


def candidates():
    yield sys.executable
    if chosen := os.environ.get("EINKORN_OTHER_PYTHON"):
        yield chosen
        return
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    yield from sorted(pyenv.glob("versions/3.1[1-9]*/bin/python"), reverse=True)
    yield from sorted(Path.home().glob(".local/share/uv/python/cpython-3.1[1-9]*/bin/python"))
    for folder in os.get_exec_path():
        yield from Path(folder).glob("python3.1[1-9]")


@cache
def interpreter(version):
    for path in candidates():
        probe = [path, "-c", f"import sys; sys.exit(not {VERSIONS[version]})"]
        if subprocess.run(probe, capture_output=True).returncode == 0:
            return path
    pytest.fail(f"no Python {version} found; set EINKORN_OTHER_PYTHON to one", pytrace=False)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("story", STORIES)
def test_the_cap(story, version):
    # Coverage must not follow the story into its process, as that would raise the cap.
    env = {name: value for name, value in os.environ.items() if not name.startswith("COVERAGE_")}
    # einkorn's errors import trio, which is pure Python and so can be borrowed from here.
    env["PYTHONPATH"] = sysconfig.get_path("purelib")
    script = Path(__file__).with_name("capped.py")
    assert run(interpreter(version), script, story, env=env, timeout=60).stderr == ""
