"""The code version follows what a class does, and nothing else."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import decimal, trio, einkorn as ek

def bare(function):
    async def wrapper(self):
        return await function(self)
    return wrapper

@ek.grain
class Till:
    total: int = 0
    FEE = decimal.Decimal("1.5")

    async def crash(self, rate=2):
        prices = sorted([3, 1], reverse=True)
        try:
            self.total += 1
            prices.pop()
        except IndexError:
            pass
        if "a" in {"a", "b", "c", "d"}:
            raise ValueError([price * rate for price in prices])

    @bare
    async def wrapped(self):
        return "inside"

    @staticmethod
    def helper():
        return "help"

async def version():
    async with ek.open_system(":memory:") as system:
        try:
            await system.lookup(Till, 1).crash()
        except Exception:
            return (await system.tombstones.list())[0].code_version

VERSION = trio.run(version)
"""


def version_of(source, path="till.py"):
    namespace = {"__name__": path.removesuffix(".py")}
    exec(compile(source, path, "exec"), namespace)
    return namespace["VERSION"]


def edited(old, new):
    assert PROGRAM.count(old) == 1
    return version_of(PROGRAM.replace(old, new))


def test_it_ignores_the_path():
    assert version_of(PROGRAM, "elsewhere.py") == version_of(PROGRAM)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("@ek.grain", "\n\n# moved down\n@ek.grain"),
        ("class Till:", 'class Till:\n    """A till."""'),
        ("rate=2):", 'rate=2):\n        """Crashes."""\n        # always\n'),
        ("[3, 1], ", "\n[3, 1],\n"),
        ("IndexError:\n            pass", "IndexError: pass"),
        ("        prices = ", "        pass\n        prices = "),
    ],
)
def test_it_ignores_lines_comments_and_docstrings(old, new):
    assert edited(old, new) == version_of(PROGRAM)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("+= 1", "+= 2"),
        ("+= 1", "-= 1"),
        ("rate=2", "rate=3"),
        ("reverse=", "key="),
        ("price * rate", "price / rate"),
        ("IndexError", "KeyError"),
        ("try:\n            self.total += 1", "self.total += 1\n        try:"),
        ("int = 0", "int = 1"),
        ('"1.5"', '"2.5"'),
        ('"inside"', '"changed"'),
        ('"help"', '"changed"'),
    ],
)
def test_it_follows_the_code(old, new):
    assert edited(old, new) != version_of(PROGRAM)


def test_it_is_the_same_in_another_process():
    command = [sys.executable, "-c", PROGRAM + "print(VERSION)"]
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == version_of(PROGRAM)
