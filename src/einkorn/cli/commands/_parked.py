"""Defines `einkorn parked`."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any, Literal

import click
import trio

from einkorn._core.codec import Codec, Limits
from einkorn.grains import describe_parked, find_parked
from einkorn.store import Backend, Change, Parked

from .._access import Operate, Operator, operates, reading
from .._command import (
    SEQUENCE,
    Problem,
    common_options,
    confirm,
    exactly_one,
    examples,
    limit_option,
    on_trio,
    reveal_option,
    stacked,
    subject_options,
    yes_option,
)
from .._listing import ERROR, METHOD, SEQ, SUBJECT, TIME, Listing
from .._output import as_dict, counted, progress_bar, remark, report

_PAGE = 256
_BATCH = 1024

_choice = stacked(
    click.argument("sequences", metavar="[SEQ]...", nargs=-1, type=SEQUENCE),
    subject_options,
    click.option("--all", "everything", is_flag=True, help="Every parked message."),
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
    """List the parked messages, oldest first."""
    if_empty = "No parked messages match." if subject or spec else "Nothing is parked."
    listing = Listing((SEQ, TIME, SUBJECT, METHOD, ERROR), as_json, if_empty)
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
@operates
async def retry(operate: Operate, as_json: bool, **choice: Any) -> None:
    """Send parked messages again, with fresh attempts."""
    async with operate() as operator:
        chosen = await _chosen(operator.backend, **choice)
        count = await _apply(operator, "retry", chosen)
    report(as_json, {"retried": count}, f"Sent {counted(count, 'message')} again.")
    if operator.wrote_directly:
        remark("No node is running, so delivery waits until one starts.")


@parked.command(
    epilog=examples("einkorn parked drop 17 --store data", "einkorn parked drop --all --yes")
)
@_choice
@yes_option
@operates
async def drop(operate: Operate, as_json: bool, yes: bool, **choice: Any) -> None:
    """Remove parked messages for good."""
    async with operate() as operator:
        if chosen := await _chosen(operator.backend, **choice):
            confirm(f"Drop {counted(len(chosen), 'message')} for good?", yes)
        count = await _apply(operator, "drop", chosen)
    report(as_json, {"dropped": count}, f"Dropped {counted(count, 'message')}.")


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
    await backend.commit([Change(retry=batch) if action == "retry" else Change(drop=batch)])
    return len(found)
