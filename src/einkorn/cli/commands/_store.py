"""Defines `einkorn store`."""

from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory

import click
import trio

from einkorn import store as stores
from einkorn._core.errors import DeclarationError, SchemaError
from einkorn.grains import GrainSpec
from einkorn.grains.data.indexes import IndexReport, check_indexes, verify_indexes
from einkorn.grains.logs._verify import verify_logs
from einkorn.grains.mail._body import MailBody
from einkorn.grains.shapes import Findings, check_classes
from einkorn.grains.workflows import verify_workflows

from .._access import finding, reading
from .._app import load_app
from .._command import Problem, common_options, examples, store_command, wants_json
from .._options import names, setting
from .._output import as_dict, counted, print_facts, print_json, progress_bar, report, say

_COUNTS = (
    *("records", "grains", "slots", "names", "tombstones"),
    *("mail", "parked", "outcomes", "entries"),
)


@click.group(epilog=examples("einkorn store backup backups/monday --store data"))
def store() -> None:
    """Verify a store, check code against it, back it up, compact or copy it."""


@store.command(epilog=examples("einkorn store check shop.py --store data && ./deploy"))
@click.argument("app", envvar="EINKORN_APP")
@setting("classes", "Check only these, with commas between.", type=names)
@common_options
def check(store: str, app: str, classes: list[str] | None) -> None:
    """Check that APP can use the store; exit 1 if not.

    It compares the grain classes of APP, a file or a module, with their stored shapes, as a node
    does when it starts, and tries them on a few grains and messages, and looks for duplicates that
    would break a new unique index. It writes nothing, and the running node need not stop.
    """
    findings = trio.run(_compare, store, load_app(app).grains(classes))
    refused = [found.name for found in findings if found.problems]
    if wants_json():
        print_json({"ok": not refused, "classes": [found._asdict() for found in findings]})
    else:
        for problem in dict.fromkeys(text for found in findings for text in found.problems):
            say(problem, "red")
        for warning in dict.fromkeys(text for found in findings for text in found.warnings):
            say(f"Warning: {warning}", "yellow")
    if refused:
        raise Problem(f"{app} does not fit the store: a node would refuse {', '.join(refused)}")
    if not wants_json():
        say(f"{app} fits the store.", "green")


async def _compare(store: str, specs: list[GrainSpec]) -> list[Findings]:
    async with reading(store) as backend:
        findings = await check_classes(backend, specs, MailBody.unpack)
        for spec, found in zip(specs, findings, strict=True):
            try:
                if spec.indexes and not found.problems:
                    await check_indexes(backend, spec)
            except (DeclarationError, SchemaError) as error:
                found.problems.append(str(error))
        return sorted(findings)


@store.command(epilog=examples("einkorn store verify --store data"))
@click.option("--app", metavar="APP", help="Your code, to check indexes on its own classes too.")
@common_options
def verify(store: str, app: str | None) -> None:
    """Check every page, record, index, Log and workflow; exit 1 on damage.

    Of a store in PostgreSQL, it copies one snapshot to a temporary folder and checks that.
    """
    specs = [] if app is None else load_app(app).grains(None)
    with finding(store):
        if stores.is_postgres(store):
            with TemporaryDirectory(prefix="einkorn-verify-") as folder:
                _snapshot(store, folder)
                found, unjudged = _verify_folder(folder, specs)
                found = replace(found, file_bytes=0)
        else:
            found, unjudged = _verify_folder(store, specs)
    if wants_json():
        print_json({"ok": found.ok} | as_dict(found) | {"unjudged_index_entries": unjudged})
    else:
        _print_report(found, has_file=not stores.is_postgres(store))
        if unjudged:
            needed = "the code that built the index" if app else "your classes: give --app APP"
            say(f"Checking {counted(unjudged, 'indexed value')} takes {needed}.", "yellow")
    if not found.ok:
        problems = counted(found.problem_count, "problem")
        raise Problem(f"the store is damaged ({problems}); restore it from a backup")


def _verify_folder(folder: str, specs: list[GrainSpec]) -> tuple[stores.VerifyReport, int]:
    """Return the report, and how many entries of indexes could not be held against the state."""

    async def look_at_records() -> tuple[IndexReport, list[str]]:
        async with reading(folder) as backend:
            checks = verify_logs(backend), verify_workflows(backend)
            others = [problem for check in checks async for problem in check]
            return await verify_indexes(backend, specs), others

    with progress_bar("Verifying") as progress:
        found = stores.verify(folder, progress)
    if not found.ok:  # and so may not be safe to read
        return found, 0
    indexes, others = trio.run(look_at_records)
    problems, count = [*indexes.problems, *others][:100], indexes.problem_count + len(others)
    found = replace(found, problems=problems, problem_count=count)
    return found, indexes.unjudged


def _snapshot(url: str, destination: str) -> int:
    """Copy a database to a folder while it is in use, and return the number of rows."""
    folder = str(stores.folder_at(destination))  # which refuses a URL
    copied = trio.run(partial(stores.copy_store, url, folder, progress_bar, live=True))
    return sum(copied.counts.values())


def _print_report(found: stores.VerifyReport, *, has_file: bool) -> None:
    counts = {name: f"{getattr(found, name):,}" for name in _COUNTS if found.records}
    print_facts(counts | ({"file": counted(found.file_bytes, "byte")} if has_file else {}))
    say()
    for problem in found.problems:
        say(problem, "red")
    if unlisted := found.problem_count - len(found.problems):
        say(f"and {unlisted:,} more", "red")
    if found.ok:
        say("The store is sound.", "green")


@store.command(epilog=examples("einkorn store backup backups/monday --store data"))
@click.argument("destination", metavar="DEST", type=click.Path())
@common_options
def backup(store: str, destination: str) -> None:
    """Copy the store into a new or empty folder.

    The copy is a store itself, and holds every call that was answered before the command began.
    The node need not stop.
    """
    with finding(store):
        if stores.is_postgres(store):
            records = _snapshot(store, destination)
        else:
            with progress_bar("Copying") as progress:
                records = stores.backup(store, destination, progress)
    sentence = f"Copied {counted(records, 'record')} to {destination}."
    report({"records": records, "destination": destination}, sentence)


@store.command(epilog=examples("einkorn store compact --store data"))
@common_options
def compact(store: str) -> None:
    """Rewrite a folder without its free pages.

    They may still hold what was deleted or erased. Stop the node first. It needs room for a second
    copy of the records, and a kill leaves the store whole.
    """
    if stores.is_postgres(store):
        raise Problem("only a folder can be compacted; in PostgreSQL, use VACUUM FULL", 2)
    with finding(store), progress_bar("Compacting") as progress:
        done = stores.compact(store, progress)
    before, after = counted(done.bytes_before, "byte"), counted(done.bytes_after, "byte")
    report(done._asdict(), f"Compacted {store} from {before} to {after}.")


@store.command(
    epilog=examples(
        "einkorn store copy postgresql://app@db.example/shop --store data",
        "einkorn store copy data --store postgresql://app@db.example/shop",
    ),
)
@click.argument("destination", metavar="DEST")
@store_command
async def copy(store: str, destination: str) -> None:
    """Copy everything to or from PostgreSQL.

    DEST is a new or empty folder, or the postgresql:// URL of a new or empty schema. Stop every
    node first. DEST becomes a store only when both have been read back and found alike.
    """
    with finding(store):
        copied = await stores.copy_store(store, destination, progress_bar)
    if wants_json():
        print_json({"source": copied.source, "destination": copied.destination} | copied.counts)
        return
    print_facts({name: f"{count:,}" for name, count in copied.counts.items()})
    say()
    say(f"Copied {copied.source} to {copied.destination}, and checked the copy.", "green")
