"""The command line reads the scalars of libraries, and shows no secret."""

import base64
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hosting import Run

APP = Path(__file__).with_name("vault.py")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    store = tmp_path_factory.mktemp("vault") / "data"
    with Run(APP, "--store", store) as node:
        node.expect("Hosting")
        yield store, node


@pytest.fixture(autouse=True)
def store(running, monkeypatch):
    monkeypatch.setenv("EINKORN_STORE", str(running[0]))


READ = {
    "path=a/b": "PosixPath a/b",
    "steps=range(0, 9, 3)": "range range(0, 9, 3)",
    "data=ab": "bytearray bytearray(b'ab')",
    "wave=1+2j": "complex (1+2j)",
    'shares=["1/3", 0.1, 2]': "list [Fraction(1, 3), Fraction(1, 10), Fraction(2, 1)]",
    "network=192.0.2.0/24": "IPv4Network 192.0.2.0/24",
    "address=2001:db8::1": "IPv6Address 2001:db8::1",
    "zone=Europe/Oslo": "ZoneInfo Europe/Oslo",
    "pattern=a+": "Pattern re.compile('a+')",
    "url=https://example.org": "HttpUrl https://example.org/",
    "pin=1234": "Secret **********",
    "size=1KiB": "ByteSize 1024",
    "weight=0.5": "float32 0.5",
    "flag=false": "bool False",
    "label=12": "Label 12",
    "number=12": "Number 12",
    'votes={"a": 2}': "Counter Counter({'a': 2})",
    'groups={"a": [1]}': "defaultdict defaultdict(<class 'list'>, {'a': [1]})",
    "recent={}": "OrderedDict OrderedDict()",
}


@pytest.mark.parametrize(("word", "value"), READ.items())
def test_an_argument_is_read_as_its_annotation_says(einkorn, word, value):
    assert einkorn.json("call", "Vault", "a", "take", word) == value


@pytest.mark.parametrize(
    "word", ["url=ftp://a", "zone=No/Where", 'shares=["1e999999999"]', "pin=made-up", "number=1.5"]
)
def test_an_argument_that_does_not_parse_gets_one_line(einkorn, word):
    line = einkorn.mistake("call", "Vault", "a", "take", word, status=2)
    assert word.partition("=")[0] in line and "was not accepted" in line and "made-up" not in line


def test_no_command_shows_a_secret_or_writes_one_into_a_test(einkorn, running, tmp_path):
    replay = ("tombstones", "replay", 1, "--app", APP)
    shown = [
        einkorn("call", "Vault", "b", "lock", "made-up-word").out,
        einkorn.mistake("call", "Vault", "b", "open", "made-up-word"),
        einkorn("grains", "show", "Vault", "b").out,
        einkorn("grains", "inspect", "Vault", "b", "--json").out,
        einkorn("tombstones", "show", 1, "--json").out,
        einkorn("tombstones", "show", 1, "--reveal", "--json").out,
        running[1].expect("stuck with"),
        test := einkorn.apart(*replay, "--as-test").stdout,
    ]
    for text in shown:
        assert "**********" in text and "made-up" not in text

    recording = base64.b64decode("".join(re.findall(r'^    "(.*)"$', test, re.MULTILINE)))
    assert b"SecretStr" in recording
    assert b"made-up" not in recording and "Secrets are replaced" in test
    script = f"{test}\ntest_vault_open_survives_crash_1()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'KeyError: "stuck with' in done.stderr  # so its two words are still equal
