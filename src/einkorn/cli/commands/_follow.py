"""Defines `einkorn grains follow`."""

from contextlib import suppress

import click
import trio

from einkorn._core.codec import Codec, Limits
from einkorn.grains import Key, subject_of
from einkorn.grains.logs._layout import read_page
from einkorn.grains.shapes import latest_slot_names
from einkorn.store import Backend

from .._access import reading
from .._command import Problem, examples, store_command, wants_json
from .._keys import check_type, find_id, grain_arguments, parse_key
from .._output import remark, say, show_value, to_json

_POLL_SECONDS = 0.1
_ANY_VERSION = 2**31 - 1


@click.command(epilog=examples("einkorn grains follow Room lobby messages --start -10"))
@grain_arguments
@click.argument("log")
@click.option(
    "--start",
    type=click.IntRange(-(2**63), 2**63 - 1),
    metavar="OFFSET",
    help="Begin here; a negative one counts from the end. Default: the first that is kept.",
)
@store_command
async def follow(store: str, type: str, key: str, is_id: bool, log: str, start: int | None) -> None:
    """Print a Log's entries, and then each new one, until Ctrl-C.

    With --json, each is one object on a line of its own.
    """
    wanted = parse_key(key, is_id)
    with suppress(KeyboardInterrupt):
        async with reading(store) as backend:
            await check_type(backend, type)
            name = await _stored_name(backend, type, log)
            await _print_entries(backend, type, wanted, name, -(2**63) if start is None else start)


async def _stored_name(backend: Backend, type: str, log: str) -> str:
    names = await latest_slot_names(backend, type, _ANY_VERSION)
    if (name := names.stored(log)) not in names.logs:
        known = ", ".join(names.from_store(dict.fromkeys(names.logs)))
        raise Problem(f"{type} has no Log {log!r}" + (f"; try {known}" if known else ""))
    return name


async def _print_entries(backend: Backend, type: str, key: Key, name: str, start: int) -> None:
    describe, generation = Codec(Limits.widest()).describe, b""
    while True:
        page = await read_page(backend, type, await find_id(backend, type, key), name, start)
        if generation not in (b"", page.generation):
            remark(f"{subject_of(type, key)} has been erased.")
            return
        if page.first < page.start:
            remark(f"The entries from {page.first} to {page.start - 1} are no longer kept.")
        for offset, data in enumerate(page.entries, page.first):
            if wants_json():
                print(to_json({"offset": offset, "item": describe(data)}), flush=True)
            else:
                say(f"{offset}  {show_value(describe(data))}")
        generation, start = page.generation, max(page.start, page.first + len(page.entries))
        await trio.sleep(0 if start < page.end else _POLL_SECONDS)
