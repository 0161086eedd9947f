"""Defines `einkorn reminders`."""

import heapq
from datetime import UTC, datetime
from operator import attrgetter

import click
import trio

from einkorn._core.codec import Codec, Limits
from einkorn.grains import MailBody, as_id, subject_of
from einkorn.store import FIRST_NAMED_ID, Backend, StoredMail
from einkorn.supervision import only_arguments

from .._access import reading
from .._command import (
    common_options,
    examples,
    limit_option,
    on_trio,
    reveal_option,
    subject_options,
)
from .._keys import find_id, parse_key
from .._listing import METHOD, SUBJECT, Column, Listing, Row
from .._output import remark, show_span

_PAGE = 1024
_LAST_MOMENT = datetime(9999, 12, 30, tzinfo=UTC).timestamp()
_COLUMNS = (
    Column("DUE", "due", "dim"),
    SUBJECT,
    METHOD,
    Column("EVERY", lambda row: row["period"] and show_span(row["period"]), right=True),
    Column("NAME", "name", give=1),
)


@click.group(epilog=examples("einkorn reminders list --store data"))
def reminders() -> None:
    """List the reminders that are pending."""


@reminders.command("list", epilog=examples("einkorn reminders list --store data --class Seat"))
@subject_options
@limit_option(100)
@reveal_option("the arguments")
@common_options
@on_trio
async def list_(
    store: str,
    as_json: bool,
    subject: str | None,
    spec: str | None,
    limit: int | None,
    reveal: bool,
) -> None:
    """List the pending reminders of grains, soonest first."""
    if_empty = "No reminders match." if subject or spec else "No reminders are pending."
    listing = Listing(_COLUMNS, as_json, if_empty)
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
    while page := await backend.reminders(after, _PAGE):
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


async def _row(backend: Backend, mail: StoredMail, reveal: bool) -> Row:
    body = MailBody.unpack(mail.body)
    key = body.key
    if key == mail.id and mail.id >= FIRST_NAMED_ID:
        key = (await backend.load(mail.type, mail.id)).name or key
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
