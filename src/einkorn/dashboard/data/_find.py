"""Finds a page of a class's grains: by how their keys begin, or by conditions.

A search that an index or a small class can answer is given in order. Any other is cut off, and
scans a stretch of the store at each request instead, so it cannot be ordered.
"""

import shlex
from contextlib import suppress
from functools import partial
from itertools import count

import trio

from einkorn._core.errors import InvalidKey, SchemaError
from einkorn._core.text import shorten
from einkorn.grains import Key, read_key
from einkorn.grains._keys import show_key
from einkorn.grains.data._stored_class import StoredClass
from einkorn.grains.data.queries._collecting import Found
from einkorn.grains.data.queries._criteria import Criteria
from einkorn.grains.data.queries._search import Search
from einkorn.grains.data.queries._words import read_criteria
from einkorn.grains.state._contents import Slots
from einkorn.store import U64_END, Backend, Snapshot, check_name

from .._commands import Commands
from .._request import Data, Parameters, Refused, key_in, number_in
from ._classes import Classes, Sight
from ._values import field_text

ROWS = 50
MOST_READ = 5_000  # grains, by one search
_COLUMNS = 8
_LONGEST_CELL = 120
_LONGEST_SEARCH = 1_000
_AT_A_TIME = 10  # grains, whose sizes are not known before they are read


class _TooMany(Exception):
    """Ends a search that has read its share of the store."""


class _Matches:
    """Collects the rows of a scan, in the store's order."""

    last = None

    def __init__(self) -> None:
        self.rows: list[Found] = []

    def add(self, rows: list[Found]) -> None:
        self.rows += rows


async def find_grains(classes: Classes, commands: Commands, asked: Parameters) -> Data:
    types = await classes.backend.types()
    if not (type := asked.get("class") or next(iter(types), None)):
        return {"classes": []}
    sight = await classes.named(type)
    page: Data = {"classes": sorted({*types, type}), "class": type, "columns": [], "rows": []}
    if not sight.shows_values:
        page["hidden"] = sight.to_allow(state="full")
    try:
        return page | await _find(classes, commands, sight, asked)
    except (Refused, InvalidKey, SchemaError) as error:
        return page | {"mistake": str(error), "still": True}


async def _find(classes: Classes, commands: Commands, sight: Sight, asked: Parameters) -> Data:
    backend, is_search = classes.backend, any(asked.get(n, "").strip() for n in ("where", "order"))
    if not sight.shows_values:
        if is_search:  # before the words are read, as even a mistake in them would tell something
            raise Refused(
                f"The fields of {sight.type} are hidden, so only its keys can be searched."
            )
        keys, onward = await _keys(backend, sight.type, asked)
        return {"rows": [{"key": show_key(key), "cells": []} for key in keys], "next": onward}
    stored = await classes.open(sight)
    if is_search:
        search = partial(_search, stored, commands, asked)
        return await backend.read_snapshot(search) | {"still": True}
    keys, onward = await _keys(backend, stored.type, asked)
    table = await backend.read_snapshot(partial(_look_up, stored, keys))
    return table | {"next": onward}


async def _keys(backend: Backend, type: str, asked: Parameters) -> tuple[list[Key], Data | None]:
    """Read a page of keys, and the place of the next. The very key that was typed comes first."""
    typed, after = asked.get("key", ""), key_in(text) if (text := asked.get("after")) else None
    prefix = name if isinstance(name := read_key(typed), str) else typed
    if prefix:
        check_name(prefix)
    keys = await backend.keys(type, prefix, after, ROWS + 1)
    onward = {"after": show_key(keys[ROWS - 1])} if len(keys) > ROWS else None
    del keys[ROWS:]
    if typed and after is None and (exact := key_in(typed)) not in keys:  # an id, or a second name
        keys[:0] = [exact] * (await backend.id_with_state(type, exact) is not None)
    return keys, onward


async def _look_up(stored: StoredClass, keys: list[Key], view: Snapshot) -> Data:
    columns, rows = stored.plain[:_COLUMNS], []
    for start in range(0, len(keys), _AT_A_TIME):
        some = keys[start : start + _AT_A_TIME]
        ids = [
            key if isinstance(key, int) else await view.resolve(stored.type, key) for key in some
        ]
        for row in filter(None, await view.grains(stored.type, [i for i in ids if i is not None])):
            try:
                rows.append(_row(stored, columns, row.key, await stored.slots(view, row)))
            except SchemaError:  # its own page says why
                rows.append({"key": show_key(row.key), "cells": ["<unreadable>"]})
            await trio.lowlevel.checkpoint()
    return {"columns": columns, "rows": rows}


def _row(stored: StoredClass, columns: list[str], key: Key, slots: Slots) -> Data:
    texts = (field_text(stored, key, slots, name) for name in columns)
    cells = [text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "…" for text in texts]
    return {"key": show_key(key), "cells": cells}


async def _search(
    stored: StoredClass, commands: Commands, asked: Parameters, view: Snapshot
) -> Data:
    stored.on_read = lambda: None
    words, order = _words(asked)
    try:
        criteria = await read_criteria(view, stored, words, order, MOST_READ)
        found, page = await _first(view, stored, criteria, asked)
    except (ValueError, TypeError) as error:
        raise Refused(shorten(str(error), _LONGEST_SEARCH)) from None
    paths = [one.path for one in criteria.conditions] + [one.path for one in criteria.orderings]
    columns = [*dict.fromkeys([*filter(None, (path.field for path in paths)), *stored.plain])]
    del columns[_COLUMNS:]
    rows = []
    for one in found:
        rows.append(_row(stored, columns, one.key, one.slots))
        await trio.lowlevel.checkpoint()
    if "scanned" in page or "mistake" in page:
        by = ["--order-by", ",".join(order)] * bool(order)
        spec = stored.code and stored.code.spec
        write = partial(commands.with_app, spec) if spec and spec.migrate else commands.write
        page["command"] = write("grains", "find", *by, arguments=(stored.type, *words))
    return page | {"columns": columns, "rows": rows}


def _words(asked: Parameters) -> tuple[list[str], list[str]]:
    where, order, key = (asked.get(name, "") for name in ("where", "order", "key"))
    if len(where + order + key) > _LONGEST_SEARCH:
        raise Refused(f"A search may have {_LONGEST_SEARCH:,} characters.")
    if key:
        raise Refused("Give either a key or conditions. Among them, write key__startswith=TEXT.")
    try:
        return shlex.split(where), order.replace(",", " ").split()
    except ValueError:
        raise Refused("A quote in the conditions is not closed.") from None


async def _first(
    view: Snapshot, stored: StoredClass, criteria: Criteria, asked: Parameters
) -> tuple[list[Found], Data]:
    if (after_id := number_in(asked, "after_id", U64_END)) is None:
        with suppress(_TooMany):
            return await _in_order(view, stored, criteria, asked.get("after"))
    if criteria.orderings or asked.get("after"):
        problem = f"That order would read more than {MOST_READ:,} grains, which the page does not."
        advice = "Search without it, give the class an @ek.index that fits, or use the command."
        return [], {"mistake": f"{problem} {advice}"}
    return await _scan(view, stored, criteria, after_id)


async def _in_order(
    view: Snapshot, stored: StoredClass, criteria: Criteria, after: str | None
) -> tuple[list[Found], Data]:
    def spend() -> None:
        if next(read) > MOST_READ:
            raise _TooMany

    parts = [*map(bytes.fromhex, after.split("."))] if after else None
    if parts is not None and len(parts) != len(criteria.order):
        raise Refused("The address is wrong: `after` belongs to another search.")
    search, read = Search(view, stored, criteria, await stored.indexes(view)), count(1)
    stored.on_read = spend
    rows = (await search.first(ROWS + 1, parts)).rows
    onward = {"after": ".".join(map(bytes.hex, rows[ROWS - 1].parts))} if rows[ROWS:] else None
    index = search.plan and [path.name for path in search.plan.index.paths]
    return rows[:ROWS], {"next": onward, "index": index}


async def _scan(
    view: Snapshot, stored: StoredClass, criteria: Criteria, after: int | None
) -> tuple[list[Found], Data]:
    read = 0

    def note() -> None:
        nonlocal read
        read += 1

    search, matches = Search(view, stored, criteria, []), _Matches()
    stored.on_read = note
    while (after := await search.scan_step(matches, after)) is not None:
        if len(matches.rows) > ROWS:
            after = matches.rows[ROWS - 1].id
        if len(matches.rows) > ROWS or read >= MOST_READ:
            break
        await trio.lowlevel.checkpoint()
    onward = None if after is None else {"after_id": str(after)}
    return matches.rows[:ROWS], {"next": onward, "scanned": read}
