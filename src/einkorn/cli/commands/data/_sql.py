"""Defines `einkorn sql`.

Invariant: the query runs only on a sealed connection, to a scratch copy that is opened read-only.
That it is a SELECT is checked for the sake of a clear message, and nothing rests on it.
"""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import trio

from einkorn._core.errors import SchemaError
from einkorn._core.text import printable
from einkorn.supervision import declared

from ..._app import App, load_app
from ..._command import Problem, common_options, examples, wants_json
from ..._listing import Column, Listing
from ..._output import progress_count
from ._columns import distinct_names, quoted
from ._plain import cell, plain
from ._staging import StagedClass, connected, literal, require_duckdb, scratch_folder
from ._stored import app_option, open_class, opening

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_DATABASE = "grains.duckdb"
_READING = ("SELECT", "EXPLAIN", "MULTI")  # the last is a PIVOT
_PLAN = ["explain_key", "explain_value"]  # the columns of an EXPLAIN
_BATCH = 256
_NOT_A_NAME = re.compile(r"\b(?:order|group)\s+by\b")


@click.command(
    epilog=examples(
        "einkorn sql 'select status, sum(total) from \"Order\" group by status'",
        "einkorn sql 'describe Customer' --store data",
        "einkorn sql - --json < report.sql",
    )
)
@click.argument("query")
@app_option
@common_options
def sql(store: str, query: str, app: str | None) -> None:
    """Run one SELECT over one commit, with DuckDB.

    Each class is a table, with `key` and a column for each field. The query can change nothing,
    and reaches no file and no network. If QUERY is -, it is read from standard input.
    """
    require_duckdb("einkorn sql")
    if query == "-":
        query = sys.stdin.buffer.read().decode("utf-8-sig", "surrogateescape")
    code = None if app is None else load_app(app)
    with scratch_folder() as folder:
        _check_query(folder, query)
        tables = trio.run(_stage, store, query, code, folder)
        longest = max((one.longest_line for _, one, _ in tables if one), default=0)
        with progress_count("Loading"), connected(folder, _DATABASE, longest_line=longest) as db:
            for table in tables:
                db.execute(_definition(*table))
        for _, staged, _ in tables:
            if staged is not None:
                staged.remark_on_types()
        with connected(folder, _DATABASE, longest_line=longest, is_sealed=True) as db:
            with progress_count("Running"):
                db.execute(query)
            _print_result(db)


def _check_query(folder: Path, query: str) -> None:
    if re.search("[\0\ud800-\udfff]", query):
        raise Problem("the query is not text in UTF-8", 2)
    try:
        with connected(folder, is_sealed=True) as connection:
            kinds = [statement.type.name for statement in connection.extract_statements(query)]
    except Problem as problem:
        word = re.search(r'at or near "([A-Z][a-z]\w*)"', problem.message)
        hint = word and f'; a name that SQL has a use for goes in double quotes: "{word[1]}"'
        raise Problem(problem.message + (hint or ""), 2) from None
    if len(kinds) != 1 or kinds[0] not in _READING:
        raise Problem("give one SELECT: einkorn sql only reads", 2)


async def _stage(
    store: str, query: str, app: App | None, folder: Path
) -> list[tuple[str, StagedClass | None, str | None]]:
    """Copy the classes that a query names. Give each table with why it cannot be read, if so."""
    words, tables = _NOT_A_NAME.sub("", query.lower()), {}
    troubles: dict[str, str] = {}
    async with opening(store) as source:
        catalog = await source.catalog([])
        types = sorted(filter(str.isprintable, {*catalog.stored, *catalog.shapes}))
        for number, type in enumerate(types):
            try:
                stored = await open_class(source, type, app if declared("grain", type) else None)
                tables[type] = StagedClass(stored, folder / f"{number}.jsonl")
            except (Problem, SchemaError) as error:
                troubles[type] = str(error)
        async with source.backend.snapshot() as view:
            for type, staged in tables.items():
                name = re.escape(type.lower().replace('"', '""'))
                if not re.search(rf"(?<!\w){name}(?!\w)", words):
                    troubles[type] = f"{type} was not loaded, as the query does not spell its name"
                    continue
                try:
                    with progress_count(f"Reading {type}") as staged.stored.on_read:
                        await staged.write(view)
                except (Problem, SchemaError) as error:  # the word may have meant something else
                    troubles[type] = str(error)
    names = zip(distinct_names(types), types, strict=True)
    return [(name, tables.get(type), troubles.get(type)) for name, type in names]


def _definition(name: str, staged: StagedClass | None, trouble: str | None) -> str:
    """Give the SQL that makes a table, or else a view that says why there is none, once read."""
    if staged is not None and trouble is None:
        return f"create table {quoted(name)} as {staged.selection()}"
    columns = "select null as key" if staged is None else staged.nulls()
    return (
        f"create view {quoted(name)} as {columns} where error({literal(printable(str(trouble)))})"
    )


def _print_result(connection: "DuckDBPyConnection") -> None:
    names = distinct_names(column[0] for column in connection.description)
    types = [str(column[1]) for column in connection.description]
    if names == _PLAN and not wants_json():
        for _, plan in connection.fetchall():
            print(printable(str(plan), keep="\n"))
        return

    def rows() -> Iterator[list[Any]]:
        while batch := connection.fetchmany(_BATCH):
            for row in batch:
                pairs = zip(row, types, strict=True)
                yield [json.loads(one) if one and type == "JSON" else one for one, type in pairs]

    def column(number: int) -> Column:
        is_number = re.fullmatch(r"\w*INT(EGER)?|DOUBLE|FLOAT|DECIMAL\(.*\)", types[number])
        return Column(
            printable(names[number]), str(number), give=not is_number, right=bool(is_number)
        )

    listing = Listing([*map(column, range(len(names)))], "No rows.")
    keys, write = (names, plain) if wants_json() else ([*map(str, range(len(names)))], cell)
    listing.close(dict(zip(keys, map(write, row), strict=True)) for row in rows())
