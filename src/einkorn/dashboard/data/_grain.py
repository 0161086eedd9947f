"""Describes one stored grain: its fields, its history, its Logs and its waiting mail."""

import sys
from contextlib import suppress
from itertools import islice

import msgpack
import trio

from einkorn._core.errors import SchemaError
from einkorn.grains import Key, MailBody, subject_of
from einkorn.grains.data._rows import take_steps
from einkorn.grains.data._stored_class import StoredClass
from einkorn.grains.data.history._pages import PlainRevision, history_page
from einkorn.grains.data.history._recording import HistoryPolicy
from einkorn.grains.data.history._revision import Side, changed_fields
from einkorn.grains.logs._layout import read_head, read_page
from einkorn.grains.mail._signals import NEVER, is_run, is_signal
from einkorn.grains.state._contents import is_too_large_to_show
from einkorn.grains.state._outline import read_outline
from einkorn.store import PAGE_BYTES, Backend, GrainRow, Snapshot

from .._commands import Commands
from .._request import Data, Parameters, key_in, number_in
from ._classes import Classes, Sight
from ._values import MOST_ENTRIES, entry_lines, field_text, value_text
from ._workflows import runs_of_grain

REVISIONS = 20
LOG_ENTRIES = 20
MAIL = 50
_MOST_MAIL_READ = 256
_LARGEST_REVISION = 2**17  # bytes


async def describe_grain(classes: Classes, commands: Commands, asked: Parameters) -> Data:
    sight, backend = await classes.named(asked.get("class", "")), classes.backend
    type, key = sight.type, key_in(asked.get("key", ""))
    id = key if isinstance(key, int) else await backend.resolve(type, key)
    subject = subject_of(type, key)
    about: Data = {"class": type, "subject": subject, "subjects": [subject], "version": None}
    if id is None:
        return about
    head = await backend.load(type, id, limit=0)
    about["subjects"].append(subject_of(type, GrainRow(id, head.name, 0, {}).key))
    about |= {"id": str(id), "name": head.name, "version": head.version}
    if head.version is not None:
        about["command"] = commands.on_grain("grains", "show", type=type, key=key)
    if not sight.shows_values:
        about["hidden"] = sight.to_allow(state="full")
    if sight.state != "none":
        about |= await _state(backend, await classes.open(sight), sight, key, id, asked)
    runs = await runs_of_grain(backend, sight, id)
    return about | {"mail": await _mail(backend, sight, id), "workflows": runs}


async def _state(
    backend: Backend, stored: StoredClass, sight: Sight, key: Key, id: int, asked: Parameters
) -> Data:
    types = {name: type.text() for name, type in stored.fields.own.items()}
    if not sight.shows_values:  # as declared: that a value is None would tell something of it
        return {"fields": [{"name": name, "type": type} for name, type in types.items()]}
    values = await _values(backend, stored, key, id)
    state: Data = {
        "fields": [{"name": name, "type": types[name], **value} for name, value in values.items()],
        "logs": [await _log(backend, stored, id, name, asked) for name in stored.logs],
    }
    if sight.spec and HistoryPolicy in sight.spec.policies:
        place = stored.type, id, number_in(asked, "before"), _LARGEST_REVISION
        page = await backend.read_snapshot(lambda view: history_page(view, *place))
        state["still"] = any(one.kind == "large" for one in page)  # which is dear even to fetch
        rows = [await _revision(stored, sight, one) for one in page[:REVISIONS]]
        has_more = bool(page) and rows[-1]["number"] > 1
        state["history"] = {"rows": rows, "before": rows[-1]["number"] if has_more else None}
    return state


async def _values(backend: Backend, stored: StoredClass, key: Key, id: int) -> dict[str, Data]:
    async def read_slots(view: Snapshot) -> Data | None:
        [row] = await view.grains(stored.type, [id])
        return row and await stored.slots(view, row)

    if (slots := await backend.read_snapshot(read_slots)) is None:
        return {}
    values: dict[str, Data] = {}
    for name in stored.plain:
        values[name] = {"lines": [field_text(stored, key, slots, name)]}
        await trio.lowlevel.checkpoint()
    return values | await _tables(backend, stored, id) if stored.tables else values


async def _tables(backend: Backend, stored: StoredClass, id: int) -> dict[str, Data]:
    code = stored.code
    assert code is not None
    head, contents = await read_outline(backend, stored.type, id)
    if not code.is_current(head.version):
        return {name: {"lines": ["<it awaits a migration>"]} for name in stored.tables}
    tables, values = code.names.from_store(contents.tables), {}
    for name in stored.tables:
        entries = tables[name] if name in tables else code.layout.default_entries(name)
        lines = entry_lines(stored, (data for _, data in islice(entries.items(), MOST_ENTRIES)))
        is_cut = entries.count > len(lines) or is_too_large_to_show(entries)
        values[name] = {"lines": lines or ["{}"], "cut": is_cut}
        await trio.lowlevel.checkpoint()
    return values


async def _log(
    backend: Backend, stored: StoredClass, id: int, name: str, asked: Parameters
) -> Data:
    """Read a Log's latest entries, or those before the offset that was asked for."""
    assert stored.code is not None
    stored_name = stored.code.names.stored(name)
    start, end = (await read_head(backend, stored.type, id)).span(stored_name)
    log: Data = {"name": name, "start": start, "end": end, "private": name.startswith("_")}
    wanted = number_in(asked, f"log.{name}")
    stop = end if wanted is None else min(wanted, end)
    first, entries = max(start, stop - LOG_ENTRIES), list[tuple[int, str]]()
    while not log["private"] and (at := first + len(entries)) < stop:
        if not (page := await read_page(backend, stored.type, id, stored_name, at, stop)).entries:
            break  # it has just been trimmed
        entries += enumerate((value_text(stored, data) for data in page.entries), at)
        await trio.lowlevel.checkpoint()
    return log | {"entries": entries[::-1], "before": first if entries and first > start else None}


async def _revision(stored: StoredClass, sight: Sight, one: PlainRevision) -> Data:
    def side(value: Side) -> list[str]:
        if not isinstance(value, list):
            return [] if value is None else [value_text(stored, value)]
        rest = len(value) - MOST_ENTRIES
        return entry_lines(stored, value[:MOST_ENTRIES]) + [f"<{rest:,} more>"] * (rest > 0)

    code = stored.code
    assert code is not None
    row: Data = {name: getattr(one, name) for name in ("number", "kind", "sender", "transaction")}
    row |= {"time": one.time / 1e6, "method": sight.if_named(one.method), "changes": []}
    row["deleted"] = one.is_deletion and one.kind != "large"
    if one.context and sight.current_message == "full":
        context = msgpack.unpackb(one.context, unicode_errors="surrogatepass")
        row["context"] = [f"{name}={value_text(stored, data)}" for name, data in context.items()]
    if one.large or one.kind == "large":
        return row | {"too_large": True}
    defaults = {name: slot for name, slot in code.layout.defaults.items() if name in stored.plain}
    old, new = code.names.from_store(one.old), code.names.from_store(one.new)
    for name, (was, now) in (await take_steps(changed_fields(old, new, {}, defaults.get))).items():
        row["changes"].append({"field": name, "old": side(was), "new": side(now)})
        await trio.lowlevel.checkpoint()
    return row


async def _mail(backend: Backend, sight: Sight, id: int) -> Data:
    """List the reminders, tasks and durable tells that wait, those with a time first."""
    if sight.mailbox == "none":
        return {"hidden": sight.to_allow(mailbox="summary")}
    read = await backend.due_mail(sight.type, id, sys.float_info.max, _MOST_MAIL_READ, PAGE_BYTES)
    rows = []
    for mail in (one for one in read if not (is_run(one.uid) or is_signal(one.uid))):
        row: Data = {"sequence": mail.sequence, "kind": mail.kind, "attempts": mail.failures}
        row["due"] = mail.due if 0 < mail.due < NEVER else None
        with suppress(SchemaError):
            body = MailBody.unpack(mail.body)
            name = body.name if sight.current_message == "full" else None  # it is an argument
            row |= {"method": body.method, "period": body.period, "name": name}
        rows.append(row)
    is_cut = len(read) == _MOST_MAIL_READ or sum(len(one.body) for one in read) > PAGE_BYTES
    return {"rows": rows[:MAIL], "cut": is_cut or len(rows) > MAIL}
