"""Defines `einkorn grains export`."""

import os
import shutil
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO, TypeVar

import click
import trio

from einkorn.grains.data._stored_class import StoredClass, rows_of
from einkorn.store import Snapshot

from ..._app import load_app
from ..._command import Problem, common_options, examples
from ..._keys import complete_type
from ..._output import counted, progress_count, remark, report, to_json
from ._plain import plain
from ._staging import StagedClass, connected, key_name, literal, require_duckdb, scratch_folder
from ._stored import app_option, open_class, opening

T = TypeVar("T")

_JSON_LINES = (".jsonl", ".ndjson")
_PARQUET = ".parquet"
_ROW_GROUP_BYTES = 2**25


@click.command(
    epilog=examples(
        "einkorn grains export Order orders.parquet --store data",
        "einkorn grains export Order - | gzip > orders.jsonl.gz",
    )
)
@click.argument("type", shell_complete=complete_type)
@click.argument("destination", metavar="DEST", type=click.Path(allow_dash=True))
@app_option
@common_options
def export(store: str, type: str, destination: str, app: str | None) -> None:
    """Write all of a class's grains, as of one commit.

    DEST ends in .jsonl or .parquet, or is - for JSON Lines on standard output. A file appears, or
    is replaced, only once it is whole.
    """
    code = None if app is None else load_app(app)

    async def read(write: Callable[[Snapshot, StoredClass], Awaitable[T]]) -> T:
        async with opening(store) as source:
            stored = await open_class(source, type, code)
            for name in stored.logs:
                remark(f"The Log {name} is left out; see `einkorn grains follow`.")
            is_printing = destination == "-" and sys.stdout.isatty()
            with progress_count(f"Reading {stored.type}", hidden=is_printing) as stored.on_read:
                async with source.backend.snapshot() as view:
                    return await write(view, stored)

    if destination == "-":
        trio.run(read, lambda view, stored: _write_lines(view, stored, sys.stdout))
        return
    if (suffix := Path(destination).suffix.lower()) not in (*_JSON_LINES, _PARQUET):
        advice = f"end it in {_JSON_LINES[0]} or {_PARQUET}, or give - for standard output"
        raise Problem(f"{destination} does not name a format: {advice}", 2)
    if suffix == _PARQUET:
        require_duckdb("Parquet")
    with _replacing(destination) as path:
        if suffix == _PARQUET:
            staged = trio.run(read, lambda view, stored: _stage(view, stored, path.parent))
            count = _write_parquet(staged, path)
        else:
            with path.open("w", encoding="ascii") as file:
                count = trio.run(read, lambda view, stored: _write_lines(view, stored, file))
    sentence = f"Exported {counted(count, 'grain')} to {destination}."
    report({"grains": count, "destination": destination}, sentence)


@contextmanager
def _replacing(destination: str) -> Iterator[Path]:
    """Give a path in a scratch folder, whose file takes the destination's place after the block."""
    target = Path(os.path.realpath(destination))
    if not target.parent.is_dir():
        raise Problem(f"there is no folder {target.parent}; make it first")
    if target.exists() and not target.is_file():
        raise Problem(f"{destination} is no ordinary file; for a pipe, give - and redirect that")
    with scratch_folder(target.parent) as folder:
        yield (path := folder / "export")
        with path.open("rb") as file:
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, path)
        path.replace(target)


async def _write_lines(view: Snapshot, stored: StoredClass, file: TextIO) -> int:
    count, key = 0, key_name(stored)
    async for row in rows_of(view, stored.type):
        fields = {name: plain(one) for name, one in (await stored.whole(view, row)).items()}
        file.write(to_json({key: row.key, **fields}) + "\n")
        count += 1
    return count


async def _stage(view: Snapshot, stored: StoredClass, folder: Path) -> StagedClass:
    staged = StagedClass(stored, folder / "rows.jsonl", for_parquet=True)
    await staged.write(view)
    return staged


def _write_parquet(staged: StagedClass, path: Path) -> int:
    staged.remark_on_types()
    options = f"format parquet, row_group_size_bytes {_ROW_GROUP_BYTES}"
    with (
        progress_count("Writing Parquet"),
        connected(path.parent, longest_line=staged.longest_line) as connection,
    ):
        # Or each thread would hold a row group, of any size.
        connection.execute("set threads = 1; set preserve_insertion_order = false")
        connection.execute(f"copy ({staged.selection()}) to {literal(str(path))} ({options})")
    return staged.count
