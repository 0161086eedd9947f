import json
import os
import signal
import subprocess
import sys
import tracemalloc
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import duckdb
import outlet
import pytest
import trio
from kept import KEPT, stores_1
from processes import PATIENCE
from releases import sack

import einkorn as ek
from einkorn.grains.data import _stored_class

FORMATS = ["out.jsonl", "out.parquet"]
# It is the command, but for a signal to itself in the middle of the class.
STOPPED = """
import os, sys
from einkorn.cli import main
from einkorn.grains.data._stored_class import StoredClass

signal, whole = int(sys.argv.pop()), StoredClass.whole

def stop_at_the_third(self, view, row):
    if row.id == 3:
        os.kill(os.getpid(), signal)
    return whole(self, view, row)

StoredClass.whole = stop_at_the_third
main()
"""


def read(name):
    if name.endswith(".jsonl"):
        return [json.loads(line) for line in Path(name).read_text().splitlines()]
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        found = connection.execute("from read_parquet(?)", [name])
        names = [column[0] for column in found.description]
        return [dict(zip(names, row, strict=True)) for row in found.fetchall()]


def test_json_lines_have_every_field_and_table(einkorn):
    printed = einkorn("grains", "export", "Purchase", "out.jsonl")
    assert printed.out == "Exported 4 grains to out.jsonl.\n" and "Log events" in printed.err
    assert read("out.jsonl")[0] == {
        "key": 1,
        "stage": "open",
        "total": "100.10",
        "count": 2,
        "weight": 0.1,
        "gift": True,
        "placed": "2026-03-01T12:00:00+00:00",
        "wait": 7200,
        "buyer": "ann",
        "first": {"$class": "Item", "name": "tea", "price": "0.125", "notes": ["hot"]},
        "tags": ["a", "b"],
        "receipt": str(UUID(int=1)),
        "scan": "AP8=",
        "stock": {"tea": 3},
    }
    for app in (), ("--app", "outlet"):
        assert (
            einkorn("grains", "export", "Purchase", "-", *app).out == Path("out.jsonl").read_text()
        )


def test_parquet_has_typed_columns(einkorn):
    result = einkorn.json("grains", "export", "Purchase", "out.parquet")
    assert result == {"grains": 4, "destination": "out.parquet"}
    rows = {row.pop("key"): row for row in read("out.parquet")}
    item = {"name": "tea", "price": Decimal("0.125"), "notes": ["hot"]}
    others = {"stage": "open", "buyer": "ann", "first": item, "tags": ["a", "b"], "wait": 7200}
    assert rows[1] == outlet.PURCHASES[1] | others
    assert (rows[3]["weight"], rows[4]["first"], rows[4]["scan"]) == (float("inf"), None, b"")


def test_values_that_fit_no_one_type_are_kept_as_text_and_named(einkorn, release, put):
    fields = (
        "key: int = 0; n: int = 0; N: int = 0; d: Decimal = Decimal(0); t: datetime | None = None"
    )
    bank = release(sack(fields + "; m: dict = {}; s: str = ''; w: Any = None"))
    first = {"n": 2**70, "N": 10**50, "d": Decimal("NaN"), "t": outlet.NOON, "m": {1: 2, "1": 3}}
    second = {"t": datetime.min, "s": "\udc80" + "x" * 2**21, "w": -timedelta(microseconds=1)}
    put(bank.Sack, {1: first, 2: second | {"key": 9}})
    notes = einkorn("grains", "export", "Sack", "out.parquet").err
    assert [line.split()[0] for line in notes.splitlines()][:3] == ["Sack.N", "Sack.d", "Sack.t"]
    one, two = sorted(read("out.parquet"), key=lambda row: row["_key"])
    assert (one["n"], one["N~2"], one["d"]) == (2**70, str(10**50), "NaN")
    assert json.loads(one["m"]) == [[1, 2], ["1", 3]]
    assert (two["key"], two["t"], two["w"]) == (9, "0001-01-01T00:00:00", -1e-6)
    assert two["s"] == "\\udc80" + "x" * 2**21


@pytest.mark.parametrize("name", FORMATS)
def test_secrets_are_masked_and_text_is_kept(einkorn, name):
    einkorn("grains", "export", "Patron", name)
    rows = {row["key"]: row for row in read(name)}
    assert "hunter" not in repr(rows) and rows["7"]["name"] == outlet.AWKWARD
    assert rows["ann"]["login"].items() >= {"password": "**********", "theme": "dark"}.items()


@pytest.mark.parametrize("name", FORMATS)
def test_a_failure_leaves_the_earlier_file_and_the_app_migrates(einkorn, half_migrated, name):
    Path(name).write_text("earlier")
    Path(name).chmod(0o600)
    assert "--app" in einkorn.mistake("grains", "export", "Sack", name)
    assert (Path(name).read_text(), sorted(os.listdir())) == ("earlier", ["data", name])
    einkorn("grains", "export", "Sack", name, "--app", "bank")
    rows = {row["key"]: (str(row["n"]), row["parts"]) for row in read(name)}
    assert rows == {"old": ("2.5", {"a": 1, "b": 2}), "new": ("1.5", {})}
    assert Path(name).stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGTERM, -signal.SIGTERM),
        pytest.param(signal.SIGINT, 130, marks=pytest.mark.full),
        pytest.param(signal.SIGKILL, -signal.SIGKILL, marks=pytest.mark.full),
    ],
)
def test_a_signal_leaves_no_half_of_a_file(number, status):
    command = [sys.executable, "-c", STOPPED, "grains", "export", "Purchase", "out.jsonl"]
    done = subprocess.run([*command, str(int(number))], capture_output=True, timeout=PATIENCE)
    assert done.returncode == status, done.stderr
    left = [name for name in os.listdir() if name != "data"]
    assert [name[:9] for name in left] == [".einkorn-"] * (number == signal.SIGKILL)


@pytest.mark.parametrize("command", [("grains", "export", "Sack", "-"), ("sql", "from Sack")])
def test_it_is_of_one_commit(einkorn, release, monkeypatch, command):
    cls, whole = release(sack("n: str = ''")).Sack, _stored_class.StoredClass.whole
    monkeypatch.setattr(_stored_class, "_PAGE", 1)
    with ek.blocking.open_system("data", classes=[cls]) as system:

        def set_all(n):
            for id in range(3):
                system.call(system.lookup(cls, id).put, n=n)

        async def after_a_commit(self, view, row):
            await trio.to_thread.run_sync(set_all, "later")
            return await whole(self, view, row)

        set_all("before")
        monkeypatch.setattr(_stored_class.StoredClass, "whole", after_a_commit)
        assert einkorn(*command).out.count("before") == 3


def test_a_wrong_destination_is_refused_before_any_work(einkorn, monkeypatch):
    export = "grains", "export", "Patron"
    assert ".jsonl or .parquet" in einkorn.mistake(*export, "out.csv", status=2)
    assert "no folder" in einkorn.mistake(*export, "nowhere/out.jsonl")
    os.mkdir("folder.jsonl")
    assert "no ordinary file" in einkorn.mistake(*export, "folder.jsonl")
    os.mkdir("it's [a=1]*")
    einkorn(*export, "it's [a=1]*/out.parquet")
    assert os.listdir("it's [a=1]*") == ["out.parquet"]
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert "einkorn[sql]" in einkorn.mistake(*export, "out.parquet")
    einkorn(*export, "out.jsonl")


def test_a_store_of_format_1_is_read_with_no_app(einkorn, tmp_path):
    (tmp_path / "old").mkdir()
    store = stores_1.copy_lmdb(KEPT / "stores-1", tmp_path / "old")
    einkorn("grains", "export", "KeptShelf", "out.parquet", "--store", store)
    assert "values" in [row["key"] for row in read("out.parquet")]
    assert "--app" in einkorn.mistake("grains", "find", "KeptShelf", "count=1", "--store", store)


@pytest.mark.full
@pytest.mark.parametrize("name", FORMATS)
def test_memory_does_not_grow_with_the_class(einkorn, release, put, name):
    put(release(sack("s: str = ''")).Sack, {id: {"s": "x" * 50_000} for id in range(1000)})
    tracemalloc.start()
    try:
        einkorn("grains", "export", "Sack", name)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
    assert len(read(name)) == 1000


@pytest.mark.full
def test_a_terminal_sees_progress(einkorn):
    assert "Reading Purchase: 4 grains" in einkorn.on_terminal(
        "grains", "export", "Purchase", "a.jsonl"
    )
