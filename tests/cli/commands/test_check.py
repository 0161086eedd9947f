"""`einkorn store check`, and what the other commands do with a changed class."""

import json
from pathlib import Path

import pytest
from hosting import Run

APP = """
import einkorn as ek

@ek.grain
@ek.persist({persist})
class Account:
    {field}: int = 0
    log: ek.Table[int, int] = ek.Table()

    async def deposit(self, amount: int) -> int:
        self.{field} += amount
        self.log[len(self.log)] = amount
        return self.{field}

    async def share(self, among: int) -> int:
        return (self.{field} + self.log[70]) // {divisor}
"""
RENAMED = 'renamed={"balance": "funds"}'


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EINKORN_STORE", "data")


def write(field, persist="", divisor="among"):
    Path("bank.py").write_text(APP.format(field=field, persist=persist, divisor=divisor))


def test_check_gives_the_verdict_of_a_node_and_writes_nothing(einkorn):
    write("balance")
    assert "give --store" in einkorn.apart("store", "check", "bank.py", status=1).stderr
    with Run("bank.py") as node:
        node.expect("Hosting")
        einkorn("call", "Account", "a", "deposit", 100)
        write("funds")
        beside = einkorn.apart("store", "check", "bank.py", status=1)
        assert f"@ek.persist({RENAMED})" in beside.stdout and "refuse Account" in beside.stderr
        node.stop()
    before = Path("data/data.mdb").read_bytes()
    with Run("bank.py") as node:
        assert f"@ek.persist({RENAMED})" in node.expect("Error") and node.wait() == 1
    write("funds", RENAMED)
    printed = einkorn.apart("store", "check", "bank.py", "--json").stdout
    assert json.loads(printed) == {
        "ok": True,
        "classes": [{"name": "Account", "problems": [], "warnings": []}],
    }
    assert Path("data/data.mdb").read_bytes() == before


def test_classes_of_one_stored_name_are_found_at_the_start(einkorn):
    write("balance")
    Path("other.py").write_text(Path("bank.py").read_text())
    Path("app.py").write_text("import bank, other")
    with Run("app.py") as node:
        assert "both stored as 'Account'" in node.expect("Error") and node.wait() == 1
    assert "both stored as" in einkorn.apart("store", "check", "app.py", status=1).stdout


def test_show_and_replays_follow_a_renamed_field_and_table(einkorn):
    def replay(sequence, **options):
        words = "tombstones", "replay", sequence, "--app", "bank.py", "--reveal", "--json"
        return json.loads(einkorn.apart(*words, **options).stdout)

    def swap_in(divisor):
        write("funds", 'renamed={"balance": "funds", "log": "notes"}', divisor)
        text = Path("bank.py").read_text()
        Path("bank.py").write_text(text.replace(".log", ".notes").replace(" log:", " notes:"))

    write("balance")
    for deposits in (80, 1):  # a recording has only an excerpt of a Table of that length
        with Run("bank.py") as node:
            node.expect("Hosting")
            for _ in range(deposits):
                einkorn("call", "Account", "a", "deposit", 1)
            einkorn("call", "Account", "a", "share", 0, status=1)
            node.stop()
        swap_in("among")
    fields = einkorn.json("grains", "show", "Account", "a")["fields"]
    assert fields["funds"] == len(fields["notes"]) == 81 and len(fields) == 2
    swap_in("(among or 1)")
    assert [replay(sequence)["result"] for sequence in (1, 2)] == [81, 82]
    write("cash", divisor="1")
    assert '{"balance": "cash"}' in replay(1, status=3)["obstacle"]
