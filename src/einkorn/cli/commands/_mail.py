"""Defines `einkorn parked` and `einkorn reminders`."""

import heapq
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from datetime import UTC, datetime
from functools import partial
from operator import attrgetter
from typing import Any, Literal

import click
import trio

from einkorn._core.codec import Codec, Limits
from einkorn.grains import MailBody, as_id, describe_parked, find_parked, subject_of
from einkorn.grains.workflows import notes_for_dropped
from einkorn.store import FIRST_NAMED_ID, Backend, Change, Parked, StoredMail
from einkorn.supervision import only_arguments

from .._access import Operator, node_command, operating, reading
from .._command import Problem, confirm, exactly_one, examples, stacked, store_command, yes_option
from .._keys import find_id, parse_key
from .._listing import ERROR, METHOD, SEQ, SUBJECT, TIME, Column, Listing, Row
from .._options import SEQUENCE, limit_option, reveal_option, subject_options
from .._output import as_dict, counted, progress_bar, remark, report, show_span

_PAGE = 256
_BATCH = 1024

_choice = stacked(
    click.argument("sequences", metavar="[SEQ]...", nargs=-1, type=SEQUENCE),
    subject_options,
    click.option("--all", "everything", is_flag=True, help="Every parked message."),
)
_REMINDERS_PAGE = 1024
_LAST_MOMENT = datetime(9999, 12, 30, tzinfo=UTC).timestamp()
_REMINDER_COLUMNS = (
    Column("DUE", "due", "dim"),
    SUBJECT,
    METHOD,
    Column("EVERY", lambda row: _show_period(row["period"]), right=True),
    Column("NAME", "name", give=1),
)


@click.group(epilog=examples("einkorn parked list --store data"))
def parked() -> None:
    """List, retry and drop the messages that gave up."""


async def parked_pages(
    backend: Backend, subject: str | None, spec: str | None
) -> AsyncGenerator[list[Parked], None]:
    after = 0
    while page := await backend.parked(after, _PAGE):
        after = page[-1].mail.sequence
        of_class = [one for one in page if spec in (None, one.mail.type)]
        yield [one for one in of_class if subject in (None, describe_parked(one, None).subject)]
        await trio.lowlevel.checkpoint()


@parked.command("list", epilog=examples("einkorn parked list --store data --class Order --reveal"))
@subject_options
@limit_option(None)
@reveal_option("the arguments")
@store_command
async def list_parked(
    store: str, subject: str | None, spec: str | None, limit: int | None, reveal: bool
) -> None:
    """List the parked messages, oldest first."""
    if_empty = "No parked messages match." if subject or spec else "Nothing is parked."
    listing = Listing((SEQ, TIME, SUBJECT, METHOD, ERROR), if_empty)
    describe = Codec(Limits.widest()).describe if reveal else None
    async with reading(store) as backend, aclosing(parked_pages(backend, subject, spec)) as pages:
        async for page in pages:
            for one in page[: limit and limit - listing.count]:
                row = as_dict(describe_parked(one, describe))
                listing.add({name: row[name] for name in row if reveal or name != "arguments"})
            if listing.count == limit:
                break
    listing.close()


async def _chosen(
    backend: Backend,
    sequences: Sequence[int],
    subject: str | None,
    spec: str | None,
    everything: bool,
) -> list[int]:
    filtered = subject is not None or spec is not None
    exactly_one({"SEQ": bool(sequences), "--subject/--class": filtered, "--all": everything})
    for sequence in sequences:
        if [one.mail.sequence for one in await backend.parked(sequence - 1, 1)] != [sequence]:
            advice = "nothing was changed; see `einkorn parked list`"
            raise Problem(f"there is no parked message {sequence}, so {advice}")
    if sequences:
        return sorted(set(sequences))
    return [
        one.mail.sequence async for page in parked_pages(backend, subject, spec) for one in page
    ]


@parked.command(
    epilog=examples("einkorn parked retry 17 18 --store data", "einkorn parked retry --class Order")
)
@_choice
@node_command
async def retry(store: str, **choice: Any) -> None:
    """Send parked messages again, with fresh attempts."""
    async with operating(store) as operator:
        chosen = await _chosen(operator.backend, **choice)
        count = await _apply(operator, "retry", chosen)
    report({"retried": count}, f"Sent {counted(count, 'message')} again.")
    if operator.wrote_directly:
        remark("No node is running, so delivery waits until one starts.")


@parked.command(
    epilog=examples("einkorn parked drop 17 --store data", "einkorn parked drop --all --yes")
)
@_choice
@yes_option
@node_command
async def drop(store: str, **choice: Any) -> None:
    """Remove parked messages for good."""
    async with operating(store) as operator:
        if chosen := await _chosen(operator.backend, **choice):
            confirm(f"Drop {counted(len(chosen), 'message')} for good?")
        count = await _apply(operator, "drop", chosen)
    report({"dropped": count}, f"Dropped {counted(count, 'message')}.")


async def _apply(operator: Operator, action: Literal["retry", "drop"], chosen: list[int]) -> int:
    """Retry or drop messages in batches, so that the node's own work goes on between them."""
    count = 0
    with progress_bar("Working") as progress:
        for start in range(0, len(chosen), _BATCH):
            batch = chosen[start : start + _BATCH]
            directly = partial(_apply_directly, action, batch)
            count += await operator.write(directly, f"{action}_parked", sequences=batch)
            progress(start + len(batch), len(chosen))
    return count


async def _apply_directly(action: str, batch: list[int], backend: Backend) -> int:
    found = await find_parked(backend, batch)
    if action == "retry":
        await backend.commit([Change(retry=batch)])
    else:
        await backend.commit([Change(drop=batch), *notes_for_dropped(found)])
    return len(found)


@click.group(epilog=examples("einkorn reminders list --store data"))
def reminders() -> None:
    """List the reminders that are pending."""


@reminders.command("list", epilog=examples("einkorn reminders list --store data --class Seat"))
@subject_options
@limit_option(100)
@reveal_option("the arguments")
@store_command
async def list_reminders(
    store: str, subject: str | None, spec: str | None, limit: int | None, reveal: bool
) -> None:
    """List the pending reminders of grains, soonest first."""
    if_empty = "No reminders match." if subject or spec else "No reminders are pending."
    listing = Listing(_REMINDER_COLUMNS, if_empty)
    async with reading(store) as backend:
        soonest, total = await _soonest(backend, subject, spec, limit)
        for mail in soonest:
            listing.add(await _row(backend, mail, reveal))
    listing.close()
    if total > listing.count:
        remark(f"These are the next {listing.count:,} of {total:,}; --limit 0 lists all.")


async def _soonest(
    backend: Backend, subject: str | None, spec: str | None, limit: int | None
) -> tuple[list[StoredMail], int]:
    """Return the next reminders and the number of all, which are not stored in order of time."""
    receivers = None if subject is None else await _receivers(backend, subject)
    by_time = attrgetter("due", "sequence")
    found: list[StoredMail] = []
    after, total = None, 0
    while page := await backend.reminders(after, _REMINDERS_PAGE):
        after = page[-1]
        page = [mail for mail in page if spec in (None, mail.type)]
        page = [mail for mail in page if receivers is None or (mail.type, mail.id) in receivers]
        total += len(page)
        found += page
        if limit is not None and len(found) > 2 * limit:
            found = heapq.nsmallest(limit, found, by_time)
        await trio.lowlevel.checkpoint()
    return sorted(found, key=by_time)[:limit], total


async def _receivers(backend: Backend, subject: str) -> set[tuple[str, int]]:
    """Find the grains that the subject may mean, as a class's name may hold a slash too."""
    found: set[tuple[str, int]] = set()
    for type in await backend.types():
        if (key := subject.removeprefix(f"{type}/")) not in (subject, ""):
            wanted = parse_key(key, is_id=as_id(key) is not None)
            found.add((type, await find_id(backend, type, wanted)))
    return found


def _show_period(period: float | str | None) -> str | None:
    return period if period is None or isinstance(period, str) else show_span(period)


async def _row(backend: Backend, mail: StoredMail, reveal: bool) -> Row:
    body = MailBody.unpack(mail.body)
    key = body.key
    if key == mail.id and mail.id >= FIRST_NAMED_ID:
        key = (await backend.load(mail.type, mail.id, limit=0)).name or key
    row = {
        "due": datetime.fromtimestamp(min(mail.due, _LAST_MOMENT), UTC),
        "subject": subject_of(mail.type, key),
        "spec": mail.type,
        "method": body.method,
        "period": body.period,
        "name": body.name,
        "message_id": body.of_this_tick(mail.uid),
        "sender": body.sender,
        "attempts": mail.failures,
    }
    if not reveal:
        return row
    named = Codec(Limits.widest()).describe(body.arguments)
    return row | {"arguments": only_arguments(named) if type(named) is dict else named}
