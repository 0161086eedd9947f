import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from processes import ROOT, python

REPLAY = ("tombstones", "replay")


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def run_pytest(file, status):
    plugins = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    return python("-m", "pytest", "-q", file, status=status, env=os.environ | plugins).stdout


def test_from_a_poison_message_to_its_fix_and_its_test(einkorn, store):
    shutil.rmtree(store)
    Path("shop").mkdir()
    app = shutil.copy(ROOT / "examples" / "poison_message.py", "shop")

    def outcomes():
        lines = python(app, "--store", store).stdout.splitlines()
        return [line.split(": ")[1].split()[0].rstrip(",") for line in lines]

    assert outcomes() == ["crashed"] * 3 + ["quarantined", "1075"]
    assert outcomes() == ["quarantined"] * 4 + ["1075"]
    [group] = json.loads(einkorn.apart("tombstones", "groups", "--json").stdout)
    assert (group["subject"], group["matches"], group["deadly"]) == ("Cart/alice", 3, True)
    assert [mark["method"] for mark in einkorn.json("quarantine", "list")] == ["share"]

    replay = (*REPLAY, group["newest_sequence"], "--app", app)
    assert "ZeroDivisionError" in einkorn.apart(*replay, status=1).stdout
    test = einkorn.apart(*replay, "--as-test").stdout
    for part in ("items = {'bread': 2, 'cheese': 1}", "guests = []", "Prices/shop.of -> 450"):
        assert f"#   {part}\n" in test
    Path("test_crash.py").write_text(test)
    assert "ZeroDivisionError" in run_pytest("test_crash.py", status=1)

    edit(app, "len(guests)", "max(1, len(guests))")
    assert "result = 2150" in einkorn.apart(*replay, "--reveal").stdout
    assert outcomes() == ["2150"] * 4 + ["1075"]
    shutil.rmtree(store)
    assert "1 passed" in run_pytest("test_crash.py", status=0)


def test_the_debugger_begins_at_the_grain_and_reads_its_fields(einkorn):
    typed = "p ('seen', self.balance, self.lines[0].item, amount)\nquit\n"
    done = einkorn.apart(*REPLAY, 1, "--app", "desk", "--pdb", input=typed, status=1)
    assert "('seen', -3, 'tea', 8)" in done.stdout
    assert done.stderr == ""


def test_a_replay_changes_nothing_and_shows_no_payload(einkorn, store):
    edit("desk.py", 'json.loads("overdrawn")', "return note")
    before = (store / "data.mdb").read_bytes()
    done = einkorn.apart(*REPLAY, 1, "--app", "desk.py", "--json")
    verdict = json.loads(done.stdout)  # although the handler prints
    assert (verdict["outcome"], verdict["code_changed"]) == ("returned", True)
    assert "secret" not in done.stdout + done.stderr
    assert (store / "data.mdb").read_bytes() == before


def test_a_crash_that_became_a_refusal_is_fixed(einkorn):
    edit("desk.py", 'json.loads("overdrawn")', 'raise ek.Refusal("too much")')
    assert "refused with Refusal: too much" in einkorn.apart(*REPLAY, 1, "--app", "desk").stdout


@pytest.mark.parametrize("sequence", [6, 7], ids=["consumed field", "subprocess"])
def test_effects_are_refused_unless_allowed(einkorn, sequence):
    replay = (*REPLAY, sequence, "--app", "desk.py")
    [line] = einkorn.apart(*replay, status=3).stderr.splitlines()
    assert "--allow-effects" in line
    assert "KeyError" in einkorn.apart(*replay, "--allow-effects", status=1).stdout


def test_a_test_with_effects_uses_what_the_app_provides(einkorn):
    Path("desk.py").rename("front-desk.py")  # which no import statement can name
    words = (*REPLAY, 6, "--app", "front-desk.py", "--as-test", "--allow-effects")
    Path("test_crash.py").write_text(einkorn.apart(*words).stdout)
    assert "KeyError: 'sent'" in run_pytest("test_crash.py", status=1)


def test_recorded_text_cannot_become_code_in_the_test(einkorn):
    test = einkorn.apart(*REPLAY, 5, "--app", "desk.py", "--as-test").stdout
    assert all(line.isprintable() for line in test.split("\n"))
    assert all(line.startswith("#") for line in test.split("\n") if "SystemExit" in line)
    assert "\\x1b[2J" in test
    compile(test, "test_crash.py", "exec")


def test_an_app_inside_a_package_can_import_its_siblings(einkorn):
    Path("bank").mkdir()
    Path("bank/__init__.py").touch()
    Path("desk.py").rename("bank/desk.py")
    Path("bank/main.py").write_text("from . import desk\n")
    test = einkorn.apart(*REPLAY, 1, "--app", "bank/main.py", "--as-test").stdout
    assert "import bank.main\nfrom bank.desk import Account\n" in test


@pytest.mark.parametrize(
    ("app", "code", "expected"),
    [
        ("nowhere.py", None, "there is no file nowhere.py"),
        (".", None, "there is no file __init__.py"),
        ("no.where", None, "there is no module no.where"),
        ("typo.py", "def f(:", "SyntaxError"),
        ("needy.py", "\nimport absent", "No module named 'absent' (needy.py, line 2)"),
        ("eager.py", "raise SystemExit(0)", "__main__"),
        ("json.py", "", "rename the file"),
        ("notes.txt", "", "there is no module notes.txt"),
    ],
)
def test_a_wrong_app_gets_one_line(einkorn, monkeypatch, app, code, expected):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", sys.dont_write_bytecode)
    if code is not None:
        Path(app).write_text(code)
    assert expected in einkorn.mistake(*REPLAY, 1, "--app", app, status=3)


def test_a_folder_of_apps_gets_one_line(einkorn):
    Path("apps").mkdir()
    [line] = einkorn.apart(*REPLAY, 1, "--app", "apps", status=3).stderr.splitlines()
    assert "apps has no code of its own" in line


def test_an_app_without_the_class_gets_one_line(einkorn):
    Path("empty.py").touch()
    [line] = einkorn.apart(*REPLAY, 1, "--app", "empty.py", status=3).stderr.splitlines()
    assert "no grain class Account" in line


def test_exit_1_never_stands_for_a_replay_that_did_not_run(einkorn):
    replay = (*REPLAY, "--app", "desk.py")
    assert "cannot be replayed" in einkorn.mistake(*replay, 12, status=3)
    assert "the newest is 12" in einkorn.mistake(*replay, 99, status=3)
    assert "no store" in einkorn.mistake(*replay, 1, "--store", "dta", status=3)
