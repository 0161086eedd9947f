"""The programs of the first release's manual, and its examples, run on today's source.

manual-1.tar.xz has that release's README, docs and examples, with the tests that drove them. It is
never written again. A program may need a change only if the changelog tells its users to make it.
"""

import os
import tarfile
from typing import NamedTuple

import pytest
from kept import KEPT
from processes import ROOT, python

ARCHIVE = KEPT / "manual-1.tar.xz"


class Upgrade(NamedTuple):
    changelog: str  # words of the entry that names the step
    file: str
    old: str
    new: str


UPGRADES: dict[str, Upgrade] = {}

QUICK = {
    "README.md",
    "docs/grains.md",
    "docs/durable-messages.md",
    "docs/evolution.md",
    "examples/bank.py",
}

# What the release's own conftest.py gave to these tests, without its use of private names.
CONFTEST = """
import pytest

@pytest.fixture
def full():
    return False
"""

# The release drove this one from among its tests of the command line.
TEST_POISON_MESSAGE = """
from processes import ROOT, python

def test_the_mark_outlasts_the_process(tmp_path):
    def outcomes():
        lines = python(ROOT / "examples/poison_message.py", "--store", tmp_path).stdout.splitlines()
        return [line.split(": ")[1].split()[0].rstrip(",") for line in lines]

    assert outcomes() == ["crashed"] * 3 + ["quarantined", "1075"]
    assert outcomes() == ["quarantined"] * 4 + ["1075"]
"""


def released_tests():
    """Each page that has code, and each example, with the tests that run it."""
    page_test = "tests/test_manual.py::test_the_code_on_a_page_runs[{}]".format
    tests = {
        "README.md": [page_test("README.md"), "tests/test_first_steps.py::test_the_readme"],
        "docs/tutorial.md": ["tests/test_first_steps.py::test_the_tutorial"],
    }
    with tarfile.open(ARCHIVE) as archive:
        for member in archive:
            folder, _, name = member.name.rpartition("/")
            if folder == "examples":
                tests[member.name] = [f"tests/examples/test_{name.removesuffix('.py')}.py"]
            elif folder == "docs" and b"\n```python\n" in archive.extractfile(member).read():
                tests.setdefault(member.name, [page_test(name)])
    return tests


TESTS = released_tests()


def pytest_generate_tests(metafunc):
    if "program" in metafunc.fixturenames:
        everything = metafunc.config.getoption("--full")
        metafunc.parametrize("program", sorted(TESTS if everything else QUICK))


@pytest.fixture
def release(tmp_path):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    (tmp_path / "tests/conftest.py").write_text(CONFTEST)
    (tmp_path / "tests/examples/test_poison_message.py").write_text(TEST_POISON_MESSAGE)
    return tmp_path


def run_tests(release, program, status=0):
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    python("-m", "pytest", "-q", *TESTS[program], cwd=release, env=env, status=status, timeout=600)


def test_a_released_program_runs(release, program):
    if upgrade := UPGRADES.get(program):
        assert upgrade.changelog in " ".join((ROOT / "CHANGELOG.md").read_text("utf-8").split())
        run_tests(release, program, status=1)  # or it needs no step, and should leave the list
        file = release / upgrade.file
        file.write_text(file.read_text("utf-8").replace(upgrade.old, upgrade.new), "utf-8")
    run_tests(release, program)


def test_no_program_is_passed_over():
    assert len(TESTS) == 35
    assert QUICK | UPGRADES.keys() <= TESTS.keys()
