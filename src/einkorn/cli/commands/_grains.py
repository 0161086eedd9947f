"""Defines `einkorn grains`."""

import math
import sys
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

import click
import trio

from einkorn._core.errors import NoNode
from einkorn._system.admin import inspect_without_node
from einkorn.grains import Key, describe_slots, subject_of
from einkorn.grains.data.erasure._steps import erase_unhosted
from einkorn.grains.logs._layout import outline_of, read_head
from einkorn.grains.shapes import latest_slot_names
from einkorn.store import REVISION, Backend, Change, grain_key, prefix_end
from einkorn.tombstones import ERASING, Archive, Selection

from .._access import node_command, operating, reading
from .._command import Problem, confirm, examples, store_command, wants_json, yes_option
from .._direct import sweep_up, whole_deletion
from .._keys import check_type, complete_type, find_id, grain_arguments, id_hint, parse_key
from .._listing import KEY, Column, Listing, Row
from .._options import limit_option
from .._output import (
    present,
    print_facts,
    print_heading,
    print_json,
    print_traceback,
    print_values,
    remark,
    report,
)
from ._follow import follow
from ._history import history, restore
from ._mail import parked_pages

_PAGE = 1024


_COLUMNS = (
    Column("TYPE", "type", give=1),
    KEY,
    Column("ID", "id", "dim", right=True),
)


@click.group(epilog=examples("einkorn grains show Account alice --store data"))
def grains() -> None:
    """List, show, follow, restore, stop and delete grains."""


grains.add_command(follow)
grains.add_command(history)
grains.add_command(restore)


@grains.command("list", epilog=examples("einkorn grains list Account --prefix al --store data"))
@click.argument("type", required=False, shell_complete=complete_type)
@click.option("--prefix", default="", help="Only the names that begin so.")
@limit_option(None)
@store_command
async def list_(store: str, type: str | None, prefix: str, limit: int | None) -> None:
    """List the grains that have stored state."""
    listing = Listing(_COLUMNS, "No grains match." if prefix else "No grains.")
    async with reading(store) as backend:
        if type is not None:
            await check_type(backend, type)
        for name in await backend.types() if type is None else [type]:
            async for row in _stored(backend, name, prefix, (limit or math.inf) - listing.count):
                listing.add(row)
    listing.close()


async def _stored(backend: Backend, type: str, prefix: str, room: float) -> AsyncIterator[Row]:
    key = None
    while room and (page := await backend.keys(type, prefix, key, int(min(room, _PAGE)))):
        for key in page:
            yield {"type": type, "key": key, "id": await find_id(backend, type, key)}
        room -= len(page)
        await trio.lowlevel.checkpoint()


def _no_such_grain(type: str, key: Key) -> Problem:
    advice = id_hint(key, f"see `einkorn grains list {type}`")
    return Problem(f"{subject_of(type, key)} has nothing stored; {advice}")


@grains.command(
    epilog=examples(
        "einkorn grains show Account alice --store data",
        "einkorn grains show Account 7 --id --json",
    )
)
@grain_arguments
@store_command
async def show(store: str, type: str, key: str, is_id: bool) -> None:
    """Show a grain's stored fields."""
    wanted = parse_key(key, is_id)
    async with reading(store) as backend:
        await check_type(backend, type)
        id = await find_id(backend, type, wanted)
        if (stored := await backend.load(type, id)).version is None:
            raise _no_such_grain(type, wanted)
        names = await latest_slot_names(backend, type, stored.version)
        head = await read_head(backend, type, id)
    facts = {"type": type, "name": stored.name, "id": id, "version": stored.version}
    fields = describe_slots(names.from_store(stored.slots))
    fields |= outline_of(names.from_store(dict(head.spans)))
    if wants_json():
        print_json(facts | {"fields": fields})
    else:
        print_facts(facts)
        print_values("Fields", fields)


@grains.command(epilog=examples("einkorn grains inspect Account alice --store data"))
@grain_arguments
@node_command
async def inspect(store: str, type: str, key: str, is_id: bool) -> None:
    """Show a grain's running turn, its waiting mail, and the transaction that holds it.

    It activates nothing, and shows as much as the class's @ek.observe allows. Without a node there
    are only the durable tells that wait.
    """
    wanted = parse_key(key, is_id)
    async with operating(store) as operator:
        try:
            seen = await operator.ask("inspect_grain", type=type, key=wanted)
        except NoNode:
            await check_type(operator.backend, type)
            seen = await inspect_without_node(operator.backend, type, wanted)
            remark("No node is running, so nothing is active. `einkorn grains show` has the state.")
    present(seen, _print_inspection)


def _print_inspection(seen: dict[str, Any]) -> None:
    status, message, age = seen["status"], seen["current_message"] or {}, seen["turn_age"]
    turn = "none" if age is None else f"{message.get('method', 'running')}, for {age:,.1f} s"
    facts = {"subject": status["name"], "lifecycle": status["lifecycle"]}
    facts |= {"task_state": status["task_state"], "last_exit": status["last_exit"], "turn": turn}
    if holder := seen["transaction"]:
        began = f"begun {holder['age']:,.1f} s ago on node {holder['node']}"
        facts["held_by"] = f"the transaction of {holder['root']}, {began}"
    capacity = status["mailbox_capacity"]
    print_facts(facts | {"mailbox": capacity and f"{status['mailbox_len']} of {capacity}"})
    print_values("Arguments", message.get("arguments"))
    print_values("Waiting in the mailbox", seen["mailbox"])
    print_values("Durable tells not yet done", seen["stored_tells"])
    print_values("State", seen["state"])
    if seen["stack"]:
        print_heading("Stack")
        print_traceback(seen["stack"])


@grains.command(epilog=examples("einkorn grains stop Account alice --store data"))
@grain_arguments
@node_command
async def stop(store: str, type: str, key: str, is_id: bool) -> None:
    """End a grain's activation; its state stays.

    A running turn has 5 seconds before it is rolled back. The next message activates the grain
    again. It needs the node.
    """
    wanted = parse_key(key, is_id)
    async with operating(store) as operator:
        otherwise = "so there is nothing to stop"
        stopped = await operator.ask_node(otherwise, "stop_grain", type=type, key=wanted)
    subject = subject_of(type, wanted)
    sentence = f"Stopped {subject}." if stopped else f"{subject} was not active."
    report({"stopped": stopped}, sentence)


@grains.command(epilog=examples("einkorn grains delete Account alice --store data"))
@grain_arguments
@yes_option
@node_command
async def delete(store: str, type: str, key: str, is_id: bool) -> None:
    """Remove a grain's state, reminders, parked mail and recordings.

    Its names and tombstones stay, and later mail starts a fresh grain.
    """
    wanted = parse_key(key, is_id)
    async with operating(store) as operator:
        await check_type(operator.backend, type)
        id = await find_id(operator.backend, type, wanted)
        if not await _has_anything(operator.backend, type, id, wanted):
            raise _no_such_grain(type, wanted)
        confirm(f"Delete {subject_of(type, wanted)} for good?")
        await operator.write(partial(_delete, type, id), "delete_grain", type=type, id=id)
    report({"deleted": True}, f"Deleted {subject_of(type, wanted)}.")


@grains.command(epilog=examples("einkorn grains erase Customer alice@example.com --store data"))
@grain_arguments
@yes_option
@node_command
async def erase(store: str, type: str, key: str, is_id: bool) -> None:
    """Remove all that the store holds of a grain.

    Its names, history, tombstones and mail go too. In a folder, `store compact` then removes the
    bytes that are left in free pages.
    """
    wanted = parse_key(key, is_id)
    async with operating(store) as operator:
        await check_type(operator.backend, type)
        if not await _has_traces(operator.backend, type, wanted):
            raise _no_such_grain(type, wanted)
        confirm(f"Erase {subject_of(type, wanted)}, with all its history, for good?")
        await operator.write(partial(_erase, type, wanted), "erase_grain", type=type, key=wanted)
    report({"erased": True}, f"Erased {subject_of(type, wanted)}.")


async def _erase(type: str, key: Key, backend: Backend) -> None:
    async def commit(change: Change) -> None:
        for refusal in (await backend.commit([change])).values():
            raise refusal

    await erase_unhosted(backend, commit, type, key)


async def _delete(type: str, id: int, backend: Backend) -> None:
    await backend.commit([await whole_deletion(backend, Change(type, id, erase=True))])
    await sweep_up(backend)


async def _has_traces(backend: Backend, type: str, key: Key) -> bool:
    """Say whether a key is known at all, so that a mistyped one does not pass for erased."""
    id = await find_id(backend, type, key)
    stored, revisions = await backend.load(type, id, limit=0), grain_key(REVISION, id)
    return bool(
        (stored.name or stored.marks or await _has_anything(backend, type, id, key))
        or await backend.replies(type, id, b"")
        or await backend.records(type, revisions, prefix_end(revisions), 1)
        or await Archive(backend).sequences(Selection(subject_of(type, key)), 1)
    )


async def _has_anything(backend: Backend, type: str, id: int, key: Key) -> bool:
    """Say whether a grain has state, marks, reminders, recordings or parked mail."""
    stored = await backend.load(type, id, limit=0)
    if stored.marks == ERASING:  # which a deletion would cut short
        return False
    if stored.version is not None or stored.marks:
        return True
    if await backend.due_mail(type, id, sys.float_info.max, 1, 0):
        return True
    key = stored.name or key
    for subject in {subject_of(type, key), f"{type}/{key}"}:  # the second as format 1 wrote it
        if await Archive(backend).has_recording(subject):
            return True
    return id in {one.mail.id async for page in parked_pages(backend, None, type) for one in page}
