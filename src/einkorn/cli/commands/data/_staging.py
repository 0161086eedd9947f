"""Hands a class's grains to DuckDB, by way of a file of JSON Lines in a scratch folder.

Inserting them from Python was rejected: a column's type is known only after its last value, and
without Arrow that way is many times slower.
"""

import glob
import json
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from einkorn.grains.data._stored_class import StoredClass, rows_of
from einkorn.store import Snapshot

from ..._command import Problem
from ..._output import remark
from ._columns import Column, distinct_names, quoted
from ._plain import FOR_DUCKDB, FOR_JSON, plain

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_MEMORY_BYTES = 2**30  # beyond which DuckDB spills to the scratch folder
_ROOM_FOR_A_LINE = 32  # times its length
_SHORTEST_BUFFER = 2**20


def require_duckdb(needed_by: str) -> None:
    try:
        import duckdb  # noqa: F401
    except ImportError:
        install = 'pip install "/path/to/einkorn[sql]"'
        raise Problem(f"{needed_by} needs DuckDB: {install}") from None


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Give a folder that only this user can read, and remove it also at SIGTERM."""
    with TemporaryDirectory(prefix=".einkorn-", dir=parent) as folder:

        def remove_and_end(number: int, _: object) -> None:
            shutil.rmtree(folder, ignore_errors=True)
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

        endings = (signal.SIGTERM, signal.SIGHUP)
        caught = [number for number in endings if signal.getsignal(number) is signal.SIG_DFL]
        for number in caught:
            signal.signal(number, remove_and_end)
        try:
            yield Path(folder).absolute()
        finally:
            for number in caught:
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def connected(
    folder: Path, database: str = ":memory:", *, longest_line: int = 0, is_sealed: bool = False
) -> Iterator["DuckDBPyConnection"]:
    """Open DuckDB, which never loads an extension. Sealed, it can only read that database."""
    import duckdb

    config: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "allow_persistent_secrets": False,
        "python_enable_replacements": False,
        "temp_directory": str(folder / "spilled"),
        "memory_limit": f"{_MEMORY_BYTES + _ROOM_FOR_A_LINE * longest_line}B",
    }
    is_stored = database != ":memory:"
    path = str(folder / database) if is_stored else database
    try:
        with duckdb.connect(path, is_sealed and is_stored, config) as connection:
            connection.execute("set enable_progress_bar = false")
            if is_sealed:
                connection.execute("set enable_external_access = false")
                connection.execute("set lock_configuration = true")
            yield connection
    except (duckdb.Error, RuntimeError) as error:
        if isinstance(error, duckdb.InterruptException) or "Query interrupted" in str(error):
            raise KeyboardInterrupt from None
        if isinstance(error, RuntimeError):
            raise
        raise Problem(" ".join(str(error).partition("\n\nLINE ")[0].split())) from None


def key_name(stored: StoredClass) -> str:
    """Name the column of the grains' keys, which gives way to a field."""
    name = "key"
    while name in map(str.lower, stored.fields.own):
        name = f"_{name}"
    return name


class StagedClass:
    """Has the columns of one class and, after `write`, its grains in a file."""

    def __init__(self, stored: StoredClass, file: Path, *, for_parquet: bool = False) -> None:
        self.stored = stored
        self.count = 0
        self.longest_line = 0
        self._file = file
        fields = [name for name in stored.fields.own if name not in stored.logs]
        # Parquet's intervals have no sign and no microseconds, so it gets seconds.
        self._leaves = {**FOR_DUCKDB, timedelta: FOR_JSON[timedelta]} if for_parquet else FOR_DUCKDB
        durations = "DOUBLE" if for_parquet else "INTERVAL"
        self._columns = {name: Column(durations) for name in (key_name(stored), *fields)}
        for name in fields:
            self._columns[name].declare(stored.fields.own[name], stored.shape)

    async def write(self, view: Snapshot) -> None:
        numbers, columns = [*map(str, range(len(self._columns)))], self._columns.values()
        with self._file.open("w", encoding="ascii") as file:
            async for row in rows_of(view, self.stored.type):
                values = [row.key, *(await self.stored.whole(view, row)).values()]
                line = {}
                for number, column, value in zip(numbers, columns, values, strict=True):
                    column.note(value)
                    line[number] = plain(value, self._leaves)
                self.longest_line = max(self.longest_line, file.write(json.dumps(line) + "\n"))
                self.count += 1

    def remark_on_types(self) -> None:
        for name, column in self._columns.items():
            for place in column.mixed_places(f"{self.stored.type}.{name}"):
                remark(f"{place} is text, as no one SQL type holds all its values.")

    def selection(self) -> str:
        """Give the SQL that reads the file."""
        names, types = distinct_names(self._columns), self._types()
        listed = ", ".join(f'"{number}" as {quoted(name)}' for number, name in enumerate(names))
        columns = ", ".join(f"'{number}': {literal(type)}" for number, type in enumerate(types))
        size = max(self.longest_line, _SHORTEST_BUFFER)
        options = f"format = 'newline_delimited', maximum_object_size = {size}"
        options += ", hive_partitioning = false"
        file = literal(glob.escape(str(self._file)))
        return f"select {listed} from read_json({file}, columns = {{{columns}}}, {options})"

    def nulls(self) -> str:
        """Give the SQL of one row that has the columns, and no values."""
        pairs = zip(self._types(), distinct_names(self._columns), strict=True)
        return "select " + ", ".join(f"null::{type} as {quoted(name)}" for type, name in pairs)

    def _types(self) -> list[str]:
        return [column.sql_type() for column in self._columns.values()]


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
