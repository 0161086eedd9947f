"""Defines `einkorn workflows`."""

import heapq
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from operator import itemgetter
from typing import Any

import click

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import EinkornError
from einkorn._core.time import current_calendar
from einkorn.grains import subject_of
from einkorn.grains.mail._signals import CANCEL, NEVER, signal_to
from einkorn.grains.workflows import (
    Entry,
    Head,
    Keys,
    Outcome,
    error_text,
    find_run,
    has_keeper,
    list_runs,
    records_under,
    state_now,
)
from einkorn.store import Backend, Change

from .._access import node_command, operating, reading
from .._command import Problem, confirm, examples, store_command, wants_json, yes_option
from .._listing import METHOD, SUBJECT, Column, Listing, Row
from .._options import limit_option, reveal_option, subject_options
from .._output import print_facts, print_json, remark, report, say, show_value

_ID = "3f9c0a17d2b84e65a1c07be94d52f608-run"
_MOST_ITEMS_SHOWN = 20

_RUN_COLUMNS = (
    Column("ID", "id"),
    Column("BEGAN", "began", "dim", give=0.5),
    SUBJECT,
    METHOD,
    Column("STATE", "state"),
    Column("UNTIL", "until", "dim", give=0.5),
    Column("FOR", lambda row: row["error"] or ", ".join(row["waits_for"]) or None, give=1),
)
_STEP_COLUMNS = (
    Column("STEP", lambda row: row["name"] + f" #{row['count'] + 1}" * bool(row["count"]), give=1),
    Column("STATUS", "status"),
    Column("ATTEMPTS", "attempts", right=True),
    Column("BEGAN", "began", "dim"),
    Column("TOOK", lambda row: _took(row["began"], row["ended"]), right=True),
    Column("UNTIL", "until", "dim"),
    Column("OUTCOME", lambda row: row["error"] or _shown_result(row), give=1),
)


@click.group(epilog=examples("einkorn workflows list --store data"))
def workflows() -> None:
    """List, show and cancel the runs of workflows."""


@workflows.command("list", epilog=examples("einkorn workflows list --store data --state parked"))
@subject_options
@click.option("--state", type=click.Choice(["running", "waiting", "parked"]), help="Only these.")
@limit_option(100)
@store_command
async def list_workflows(
    store: str, subject: str | None, spec: str | None, state: str | None, limit: int | None
) -> None:
    """List the runs that have not ended, oldest first."""
    if_empty = "No workflows match." if subject or spec or state else "No workflows are under way."
    listing, by_age = Listing(_RUN_COLUMNS, if_empty), itemgetter("began", "id")
    found: list[Row] = []
    total = 0
    async with reading(store) as backend:
        async for row in _under_way(backend, subject, spec):
            if state in (None, row["state"]):
                total += 1
                found.append(row)
            if limit is not None and len(found) > 2 * limit:
                found = heapq.nsmallest(limit, found, by_age)
    listing.close(sorted(found, key=by_age)[:limit])
    if total > listing.count:
        remark(f"These are the oldest {listing.count:,} of {total:,}; --limit 0 lists all.")


async def _under_way(backend: Backend, subject: str | None, spec: str | None) -> AsyncIterator[Row]:
    for type in await backend.types():
        if spec in (None, type):
            async for id, head in list_runs(backend, type):
                is_wanted = subject in (None, subject_of(type, head.key))
                if is_wanted and (state := await state_now(backend, type, id, head)):
                    yield _describe_run(type, head, state)


async def _find(backend: Backend, uid: str) -> tuple[Keys, Head | Outcome, dict[str, Any]]:
    if uid.isprintable() and (found := await find_run(backend, uid)) is not None:
        type, keys, run = found
        if isinstance(run, Outcome):
            is_kept = current_calendar() < run.expires or await has_keeper(backend, type, keys)
            state: str | None = run.state if is_kept else None
        else:
            state = await state_now(backend, type, keys.id, run)
        if state is not None:
            return keys, run, _describe_run(type, run, state)
    why = "it has not begun, its outcome has expired, or it was dropped or deleted"
    raise Problem(f"there is no workflow {uid}: {why}; see `einkorn workflows list`")


def _describe_run(type: str, run: Head | Outcome, state: str) -> dict[str, Any]:
    row: dict[str, Any] = {
        "id": run.uid,
        "subject": subject_of(type, run.key),
        "spec": type,
        "method": run.method,
        "state": state,
        "began": _moment(run.began),
        "ended": None,
        "until": None,
        "waits_for": [],
        "error": None,
    }
    if isinstance(run, Outcome):
        row["ended"] = _moment(run.ended)
        row["error"] = error_text(run.value) if state in ("refused", "failed") else None
    elif state == "parked":
        row["error"] = ", ".join(run.waits_for)
    elif state == run.state:
        row |= {"until": _moment(run.until), "waits_for": run.waits_for}
    row["parked_as"] = run.sequence if isinstance(run, Head) and state == "parked" else None
    return row


@workflows.command(epilog=examples(f"einkorn workflows show {_ID} --reveal"))
@click.argument("id")
@reveal_option("the results")
@store_command
async def show(store: str, id: str, reveal: bool) -> None:
    """Show one run, with its stored steps."""
    async with reading(store) as backend:
        keys, run, row = await _find(backend, id)
        if reveal and isinstance(run, Outcome) and run.state == "done":
            row["result"] = _described(run.value)
        steps = _steps(backend, row["spec"], keys, reveal)
        if wants_json():
            print_json(row | {"steps": [step async for step in steps]})
            return
        _print_run(row)
        listing = Listing(_STEP_COLUMNS, "It has stored no step.")
        async for step in steps:
            listing.add(step)
        listing.close()


def _print_run(row: Row) -> None:
    facts = {name: row[name] for name in ("id", "subject", "method", "state", "began", "ended")}
    facts |= {"waits for": ", ".join(row["waits_for"]) or None, "until": row["until"]}
    facts |= {"error": row["error"], "result": _shown_result(row)}
    if row["parked_as"] is not None:
        facts["resume by"] = f"einkorn parked retry {row['parked_as']}"
    print_facts(facts)
    say()


async def _steps(backend: Backend, type: str, keys: Keys, reveal: bool) -> AsyncIterator[Row]:
    async for _, value in records_under(backend, type, keys.steps):
        if (entry := Entry.unpack(value)).kind == "release":
            continue
        is_done, has_failed = entry.status == "done", entry.status != "done" and entry.value
        row = {
            "name": entry.label,
            "count": entry.count,
            "kind": entry.kind,
            "status": "failed" if entry.status == "parked" else entry.status,
            "attempts": entry.attempts,
            **{name: _moment(getattr(entry, name)) for name in ("began", "ended", "until")},
            "error": error_text(entry.value) if has_failed else None,
        }
        yield row | {"result": _described(entry.value)} if reveal and is_done else row


def _described(value: bytes) -> object:
    with suppress(EinkornError):  # an erasure has taken it out
        return Codec(Limits.widest()).describe(value)
    return None


def _shown_result(row: Row) -> str | None:
    return show_value(row["result"], most=_MOST_ITEMS_SHOWN) if "result" in row else None


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(min(seconds, NEVER), UTC)


def _took(began: datetime, ended: datetime | None) -> str | None:
    return None if ended is None else f"{(ended - began).total_seconds():,.3f}s"


@workflows.command(epilog=examples(f"einkorn workflows cancel {_ID}"))
@click.argument("id")
@yes_option
@node_command
async def cancel(store: str, id: str) -> None:
    """Cancel a run as ek.cancel does, so that it cleans up."""
    async with operating(store) as operator:
        _, run, row = await _find(operator.backend, id)
        label = f"{row['subject']}.{run.method}"
        if isinstance(run, Outcome):
            report({"cancelled": False}, f"{label} has already ended ({run.state}).")
            return
        confirm(f"Cancel {label}?")
        address = {"type": row["spec"], "key": run.key, "uid": id}
        await operator.write(partial(_cancel_directly, **address), "cancel_workflow", **address)
    report({"cancelled": True}, f"Asked {label} to cancel. It ends when it has cleaned up.")
    if operator.wrote_directly:
        remark("No node is running, so that waits until one starts.")


async def _cancel_directly(backend: Backend, type: str, key: int | str, uid: str) -> None:
    for error in (
        await backend.commit([Change(sends=[signal_to(type, key, uid, CANCEL)])])
    ).values():
        raise error
