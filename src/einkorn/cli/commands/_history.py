"""Defines `einkorn grains history` and `einkorn grains restore`."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from datetime import datetime
from functools import partial
from typing import Any

import click
import msgpack

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import Refusal
from einkorn.grains import Key, subject_of
from einkorn.grains.data.history._pages import (
    PlainRevision,
    changed_after,
    history_page,
    id_of,
    own_key,
)
from einkorn.grains.data.history._past import When, rewind
from einkorn.grains.data.history._restoring import restoring_change
from einkorn.grains.data.history._revision import Side, changed_fields
from einkorn.grains.data.history._stored import latest_number
from einkorn.grains.data.indexes import distrust_indexes
from einkorn.grains.shapes import latest_slot_names
from einkorn.grains.state._slot_names import SlotNames
from einkorn.grains.state._steps import at_once
from einkorn.grains.workflows import wake_watchers
from einkorn.store import U64_END, Backend
from einkorn.store._records.revisions import BEGAN, as_datetime, microseconds

from .._access import node_command, operating, reading
from .._command import Problem, confirm, examples, store_command, yes_option
from .._direct import sweep_up, whole_deletion
from .._keys import check_type, complete_type, grain_arguments, id_hint, id_option, parse_key
from .._listing import KEY, METHOD, Column, Listing, Row
from .._options import Moment, limit_option
from .._output import counted, progress_bar, remark, report, show_time, show_value

_ANY_VERSION = 2**31 - 1
_AT_A_TIME = 64  # grains in one request to a node
_MOST_ITEMS = 8  # of a container, in a table's cell


def _changes_in_brief(row: Row) -> str:
    show = partial(show_value, most=_MOST_ITEMS)
    each = (f"{name}: {show(old)} -> {show(new)}" for name, (old, new) in row["changes"].items())
    return "deleted" if row["deleted"] else "; ".join(each)


_COLUMNS = (
    Column("NUMBER", "number", right=True),
    Column("TIME", "time", "dim"),
    Column("KIND", "kind"),
    METHOD,
    Column("SENDER", "sender", "cyan", give=1.1),
    Column("CONTEXT", lambda row: show_value(row["context"]) if row["context"] else None, give=1),
    Column("CHANGES", _changes_in_brief, give=0.5),
)


@click.command(epilog=examples("einkorn grains history Order 1042 --store data"))
@grain_arguments
@limit_option(100)
@store_command
async def history(store: str, type: str, key: str, is_id: bool, limit: int | None) -> None:
    """List a grain's revisions, newest first, with what each has changed."""
    wanted = parse_key(key, is_id)
    hint = id_hint(wanted, "they may have expired")
    listing = Listing(_COLUMNS, f"{subject_of(type, wanted)} has no revisions; {hint}.")
    async with reading(store) as backend:
        names = await _names_if_kept(backend, type)
        async with aclosing(_revisions(backend, type, wanted)) as revisions:
            async for revision in revisions:
                if is_cut := listing.count == limit:
                    break
                listing.add(_described(revision, names))
    listing.close()
    if listing.count and is_cut:
        remark("There are earlier ones; -n 0 lists all.")


async def _names_if_kept(backend: Backend, type: str) -> SlotNames:
    await check_type(backend, type)
    if await backend.record(type, BEGAN) is None:
        raise Problem(f"the store keeps no history of {type}; put @ek.history(...) on the class")
    return await latest_slot_names(backend, type, _ANY_VERSION)


async def _revisions(backend: Backend, type: str, key: Key) -> AsyncGenerator[PlainRevision, None]:
    before = None
    while True:
        async with backend.snapshot() as view:
            if not (page := await history_page(view, type, key, before)):
                return
        for revision in page:
            yield revision
        before = page[-1].number


def _described(one: PlainRevision, names: SlotNames) -> dict[str, Any]:
    """Read a revision without the user's classes, as `grains show` reads fields."""
    describe = Codec(Limits.widest()).describe

    def value(side: Side) -> object:
        if isinstance(side, list):
            return [*map(describe, side)]
        return describe(side) if isinstance(side, bytes) else side

    old, new, large = names.from_store(one.old), names.from_store(one.new), one.large
    changed = at_once(changed_fields(old, new, names.from_store(large), lambda _: None))
    context = msgpack.unpackb(one.context, unicode_errors="surrogatepass") if one.context else {}
    facts = "key", "id", "number", "time", "kind", "method", "message_id", "transaction", "sender"
    return {name: getattr(one, name) for name in facts} | {
        "time": as_datetime(one.time),
        "context": {name: describe(data) for name, data in context.items()},
        "deleted": one.is_deletion,
        "changes": {name: [value(old), value(new)] for name, (old, new) in changed.items()},
    }


@click.command(
    epilog=examples(
        "einkorn grains restore Order 1042 --to 2h",
        "einkorn grains restore Order --all --to 2026-03-01T22:00 --dry-run",
    )
)
@click.argument("type", shell_complete=complete_type)
@click.argument("key", required=False)
@id_option
@click.option("--all", "is_all", is_flag=True, help="Every grain that has changed since.")
@click.option("--to", type=Moment(), required=True, help="The time to go back to.")
@click.option("--prefix", default="", help="With --all: only the names that begin so.")
@click.option("--dry-run", is_flag=True, help="List the revisions to undo, and change nothing.")
@yes_option
@node_command
async def restore(
    store: str,
    type: str,
    key: str | None,
    is_id: bool,
    is_all: bool,
    to: datetime,
    prefix: str,
    dry_run: bool,
) -> None:
    """Put grains' fields back as they were at a time.

    A grain that was deleted since is revived, and one that was made since is deleted. Each gets a
    new revision, so this can be undone too. Nothing is sent.
    """
    if is_all == (key is not None) or (prefix and not is_all) or (is_id and is_all):
        raise Problem("give either KEY, or --all with or without --prefix", 2)
    wanted = None if key is None else parse_key(key, is_id)
    time = microseconds(to)
    async with operating(store) as operator:
        backend = operator.backend
        names = await _names_if_kept(backend, type)
        if wanted is None:
            ids = [id async for id in _changed_after(backend, type, time, prefix)][::-1]
        else:
            ids = [await _known_id(backend, type, wanted)]
        if dry_run:
            _fail_for(await _list_undone(backend, type, ids, time, names))
            return
        if ids:
            confirm(f"Restore {counted(len(ids), 'grain')} of {type} to {show_time(to)}?")
        outcomes: list[bool | str] = []
        with progress_bar("Restoring") as advance:
            while some := ids[len(outcomes) : len(outcomes) + _AT_A_TIME]:
                directly = partial(_restore_directly, type, some, time)
                asked = {"type": type, "ids": some, "time": time}
                outcomes += await operator.write(directly, "restore_grains", **asked)
                advance(len(outcomes), len(ids))
    restored, failures = outcomes.count(True), [one for one in outcomes if isinstance(one, str)]
    if is_all or not failures:
        result = {"restored": restored, "unchanged": outcomes.count(False), "failures": failures}
        report(result, f"Restored {counted(restored, 'grain')} to {show_time(to)}.")
    _fail_for(failures)


def _fail_for(failures: list[str]) -> None:
    if len(failures) > 1:
        for failure in failures:
            remark(failure)
        raise Problem(f"{len(failures):,} grains cannot be restored, for the reasons above")
    if failures:
        raise Problem(failures[0])


async def _known_id(backend: Backend, type: str, key: Key) -> int:
    async with backend.snapshot() as view:
        id = await id_of(view, type, key)
        if id is not None and (
            await latest_number(view, type, id) or any(await view.grains(type, [id]))
        ):
            return id
    advice = id_hint(key, "see `einkorn grains list`")
    raise Problem(f"{subject_of(type, key)} has neither state nor revisions; {advice}")


async def _changed_after(backend: Backend, type: str, time: int, prefix: str) -> AsyncIterator[int]:
    below = U64_END
    while below:
        async with backend.snapshot() as view:
            ids, below = await changed_after(view, type, time, below)
            keys = [await own_key(view, type, id) if prefix else "" for id in ids]
        for id, key in zip(ids, keys, strict=True):
            if isinstance(key, str) and key.startswith(prefix):
                yield id


async def _list_undone(
    backend: Backend, type: str, ids: list[int], time: int, names: SlotNames
) -> list[str]:
    """List the revisions after that time, and return why any grains could not be restored."""
    listing, failures = Listing((KEY, *_COLUMNS), "Nothing has changed since then."), []
    for id in ids:
        try:
            async with backend.snapshot() as view:
                subject = subject_of(type, await own_key(view, type, id))
                await rewind(view, type, id, When(time=time), subject)
        except LookupError as error:
            failures.append(str(error))
            continue
        async with aclosing(_revisions(backend, type, id)) as revisions:
            async for revision in revisions:
                if revision.time <= time:
                    break
                listing.add(_described(revision, names))
    listing.close()
    return failures


async def _restore_directly(
    type: str, ids: list[int], time: int, backend: Backend
) -> list[bool | str]:
    outcomes: list[bool | str] = []
    for id in ids:
        try:
            async with backend.snapshot() as view:
                subject = subject_of(type, await own_key(view, type, id))
                change = await restoring_change(view, type, id, When(time=time))
            if change is not None and change.erase:
                change = await whole_deletion(backend, change)
            elif change is not None:
                change = await distrust_indexes(backend, change, subject)
                await wake_watchers(backend, change)
        except (LookupError, Refusal) as error:
            outcomes.append(str(error))
        else:
            refusals = await backend.commit([change]) if change else {}
            outcomes.append(str(refusals[0]) if refusals else change is not None)
    await sweep_up(backend)
    return outcomes
