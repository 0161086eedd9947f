import io
import os
import re
import socket
import sys
import tempfile
from pathlib import Path

import outlet
import pytest
from releases import sack

from einkorn.cli.commands.data import _sql


@pytest.fixture
def ask(einkorn):
    return lambda query, *words: einkorn.json("sql", query, *words)


def test_it_joins_and_sums_with_exact_decimals(einkorn, ask):
    query = """
        select s.key, p.key, sum(total) over (partition by s.key) as spent, first.price
        from Purchase p join patron s on p.buyer = s.key
        where tier = 'GOLD' and (placed = '2026-03-01 13:00+01' or stage = 'paid') order by total
    """
    assert ask(query) == [
        {"key": "ann", "key~2": 1, "spent": "350.60", "price": "0.125"},
        {"key": "ann", "key~2": 3, "spent": "350.60", "price": None},
    ]
    assert einkorn("sql", "select stock['tea'] as n from Purchase where gift;").out == "n\n3\n"
    assert einkorn("sql", "from Purchase where false").err.endswith("No rows.\n")
    assert einkorn("sql", "explain from Purchase").out.count("\n") > 3
    pivot = "pivot (select stage from Purchase) on stage"
    assert ask(pivot) == [{"none": 1, "open": 2, "paid": 1}]


def test_columns_are_typed(ask):
    assert {row["column_name"]: row["column_type"] for row in ask("describe Purchase")} == {
        "key": "BIGINT",
        "stage": "VARCHAR",
        "total": "DECIMAL(38,2)",
        "count": "BIGINT",
        "weight": "DOUBLE",
        "gift": "BOOLEAN",
        "placed": "TIMESTAMP WITH TIME ZONE",
        "wait": "INTERVAL",
        "buyer": "VARCHAR",
        "tags": "VARCHAR[]",
        "receipt": "UUID",
        "first": 'STRUCT("name" VARCHAR, price DECIMAL(38,3), notes VARCHAR[])',
        "scan": "BLOB",
        "stock": "MAP(VARCHAR, BIGINT)",
    }
    assert ask("select typeof(seen) t, born from Patron where key = 'ann'") == [
        {"t": "TIMESTAMP", "born": "1990-01-02"}
    ]


def test_text_stays_text_and_secrets_are_masked(einkorn, ask):
    assert ask("select name from Patron where key = '7'") == [{"name": outlet.AWKWARD}]
    assert ask("select count(*) n from Patron s where s::text like '%hunter%'") == [{"n": 0}]
    shown = einkorn("sql", 'select name as "\x1b[2J", 1 as arguments from Patron').out
    assert len(shown.splitlines()) == 5 and shown.replace("\n", "").isprintable()
    failure = einkorn("sql", "select name::int from Patron where key = '7'", status=1)
    assert "\x1b" not in failure.err


def test_any_name_of_a_class_is_a_table(einkorn, ask, release, put):
    put(release(sack("n: int = 0", "name='Order'")).Sack, {1: {"n": 5}})
    put(release(sack("s: str = ''", "name='a\"; drop \\'x'", called="Odd")).Odd, {})
    assert 'double quotes: "Order"' in einkorn.mistake("sql", "select * from Order", status=2)
    assert ask('select n from "Order" order by n') == [{"n": 5}]
    assert ask('select count(s) n from "a""; drop \'x"') == [{"n": 0}]
    assert len(ask("show tables")) == 4
    assert "was not loaded" in einkorn.mistake("sql", "from query_table('Ord' || 'er')")


def test_only_a_class_that_is_read_needs_the_app(einkorn, ask, half_migrated):
    assert "--app" in einkorn.mistake("sql", "select count(*) from Sack")
    assert ask("select count(*) as sack from Purchase") == [{"sack": 4}]
    assert ask("select sum(n) n from Sack, Purchase where gift", "--app", "bank") == [{"n": "4.0"}]


def test_the_query_may_come_from_standard_input(ask, monkeypatch):
    typed = "\ufeff-- a report\r\nselect 'é' as a;\r\n".encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed)))
    assert ask("-") == [{"a": "é"}]


def test_a_mistake_gets_one_line(einkorn, monkeypatch):
    for query in "", "delete from Purchase", "select 1; select 2", "set threads = 1":
        assert "one SELECT" in einkorn.mistake("sql", query, status=2)
    assert "syntax error" in einkorn.mistake("sql", "selec 1 from", status=2)
    assert "UTF-8" in einkorn.mistake("sql", "select '\udcff'", status=2)
    assert "Purchase" in einkorn.mistake("sql", "from Purchas")
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert 'pip install "/path/to/einkorn[sql]"' in einkorn.mistake("sql", "select 1")


def test_it_reaches_no_file_no_network_and_no_extension(einkorn, monkeypatch, tmp_path):
    """Even with no check of the statement's kind. The files and the server are the test's own."""
    monkeypatch.setattr(_sql, "_check_query", lambda folder, query: None)
    monkeypatch.setenv("HOME", str(tmp_path))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    Path("own.csv").write_text("word\nprivate\n")
    Path("own.duckdb_extension").write_text("none")
    before = sorted(tmp_path.rglob("*"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        for query in [
            "from 'own.csv'",
            f"from read_text('{tmp_path}/own.csv')",
            f"from read_blob('{scratch}/../own.csv')",
            "from glob('*')",
            "from query('from read_csv(''own.csv'')')",
            "copy (select 1) to 'made.csv'",
            "explain analyze copy (select 1) to 'made.csv'",
            "attach 'made.duckdb'",
            "export database 'made'",
            f"from read_csv('{url}/own.csv')",
            f"install own from '{url}'",
            f"load '{tmp_path}/own.duckdb_extension'",
            "set enable_external_access = true",
            "delete from Purchase",
            "with gone as (delete from Purchase returning key) from gone",
            "from enable_logging(storage = 'file', storage_path = 'made')",
            "from enable_profiling(format = 'json', save_location = 'made.json')",
        ]:
            printed = einkorn("sql", query, status=1)
            assert printed.out == "" and "private" not in printed.err, query
            assert re.search("disabled|locked|read-only|requires the extension", printed.err), query
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert sorted(tmp_path.rglob("*")) == before and os.listdir(scratch) == []
