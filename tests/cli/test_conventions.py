"""What holds for every command."""

import os
import re
import subprocess
from importlib.metadata import version

import pytest
from processes import ROOT, run

COMMANDS = [
    *("tombstones list", "tombstones show 1", "tombstones groups", "tombstones tail"),
    *("tombstones prune --all", "tombstones replay 1 --app desk.py"),
    *("quarantine list", "quarantine clear --all"),
    *("grains list", "grains show A a", "grains inspect A a", "grains stop A a"),
    *("grains delete A a", "parked list", "parked retry 1", "parked drop 1", "reminders list"),
    *("grains history A a", "grains restore A a --to 1h"),
    *("grains find A", "grains export A -", "grains migrate A", "sql SELECT(1)"),
    *("workflows list", "workflows show 1", "workflows cancel 1"),
    *("store verify", "store backup copy", "store copy copy", "call A a m"),
]
STYLE = re.compile(r"\x1b\[[\d;]*m")


@pytest.mark.parametrize("command", COMMANDS)
def test_a_mistyped_store_gets_one_line_and_is_not_created(einkorn, command):
    before = sorted(os.listdir())
    status = 3 if "replay" in command else 1
    line = einkorn.mistake(*command.split(), "--store", "dta", status=status)
    assert "there is no store at" in line
    assert "--store" in line
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    "command", [*COMMANDS, "run", "cluster status", "cluster drain", "cluster certs"]
)
def test_the_help_has_an_example_and_the_manual_has_every_option(einkorn, command):
    name = re.match(r"[a-z]+( [a-z]+)?", command)[0]
    help = einkorn(*name.split(), "--help").out
    assert f"einkorn {name}" in help.partition("Example")[2]
    assert max(map(len, help.splitlines())) <= 80
    manual = (ROOT / "docs/reference/cli.md").read_text()
    assert [word for word in (name, *re.findall(r"--[a-z-]+", help)) if word not in manual] == []


def test_wrong_usage_is_exit_2(einkorn, monkeypatch):
    for words in (["show", "one"], ["show", 2**70], ["list", "-n", -1], ["groups", "--window", 0]):
        einkorn("tombstones", *words, status=2)
    for time in ("soon", "12", "999999999999w", "0001-01-01"):
        assert "not a time" in einkorn("tombstones", "list", "--since", time, status=2).err
    monkeypatch.delenv("EINKORN_STORE")
    assert "EINKORN_STORE" in einkorn.mistake("tombstones", "list", status=2)


@pytest.mark.parametrize("location", [":memory:", "desk.py", ".", "redis://u:secret@host"])
def test_what_is_no_store_gets_one_line(einkorn, location):
    assert "secret" not in einkorn.mistake("grains", "list", "--store", location)


def test_users_text_is_shown_and_not_acted_on(einkorn, awkward):
    for words in (
        ["tombstones", "list", "--reveal"],
        ["tombstones", "show", 5, "--reveal"],
        ["tombstones", "groups"],
        ["grains", "list"],
        ["grains", "show", "Account", awkward],
    ):
        shown = einkorn(*words).out
        assert "[bold red]x[/]\\x1b[2J\\x9b\\u202e\\r\\nraise SystemExit :smile:" in shown
        assert shown.replace("\n", "").isprintable()
        assert einkorn(*words, "--json").out.replace("\n", "").isprintable()
    assert einkorn("grains", "delete", "Account", awkward).out.rstrip().isprintable()
    assert einkorn.mistake("grains", "show", awkward, "x").isprintable()


def test_a_terminal_gets_a_highlighted_traceback_and_none_of_the_users_codes(einkorn):
    shown = einkorn.on_terminal("tombstones", "show", 5)
    assert STYLE.search(shown.partition("Traceback")[2])
    assert STYLE.sub("", shown).replace("\n", "").isprintable()
    assert "[bold red]x[/]" in STYLE.sub("", shown)


def test_a_table_fits_a_terminal_and_is_whole_in_a_pipe(einkorn):
    lines = STYLE.sub("", einkorn.on_terminal("tombstones", "list")).splitlines()
    assert (len(lines), max(map(len, lines))) == (13, 80)
    piped = einkorn("tombstones", "list").out.splitlines()
    assert len(piped) == 13
    assert piped[-1].endswith("JSONDecodeError: Expecting value: line 1 column 1 (char 0)")


def test_a_person_is_asked_before_anything_is_removed(einkorn):
    asked = einkorn.on_terminal("tombstones", "prune", "--all", typed=b"n\n", status=1)
    assert "Remove 12 tombstones for good?" in asked
    assert "Pruned 12" in einkorn.on_terminal("tombstones", "prune", "--all", "--yes")


@pytest.mark.parametrize("command", ["tombstones list --json", "tombstones show 1"])
def test_a_closed_pipe_ends_it_quietly(einkorn, command):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*einkorn.argv, *command.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_mistake_gets_one_line_though_stdout_is_closed(einkorn, monkeypatch):
    monkeypatch.setattr("sys.stdout", None)
    assert "desk.py" in einkorn.mistake("cluster", "certs", "desk.py/certs")


def test_ctrl_c_ends_it_quietly(einkorn):
    with open("slow.py", "w") as app:
        app.write("import signal\nsignal.raise_signal(signal.SIGINT)")
    assert einkorn.apart("tombstones", "replay", 1, "--app", "slow", status=130).stderr == ""


def test_the_version_is_the_packages(einkorn):
    assert einkorn("--version").out == f"einkorn {version('einkorn')}\n"


def test_the_shell_completes_the_stored_types(einkorn):
    asked = {"COMP_WORDS": "einkorn grains show Ac", "COMP_CWORD": "3"}
    env = os.environ | asked | {"_EINKORN_COMPLETE": "bash_complete"}
    assert run(*einkorn.argv, env=env).stdout == "plain,Account\n"


def test_a_url_in_the_wrong_place_is_quoted_without_its_password(einkorn):
    url = "postgresql://app:hunter2@localhost/shop"
    for words in (["grains", "list", "Cart", url], ["tombstones", "show", url]):
        assert "hunter2" not in einkorn(*words, status=2).err
