"""Lists the runs of workflows that have not ended, and describes one run with its steps."""

import trio

from einkorn.grains import subject_of
from einkorn.grains.data._stored_class import StoredClass
from einkorn.grains.mail._signals import NEVER
from einkorn.grains.workflows import HEADS, Entry, Head, Keys, Outcome, error_text, state_now
from einkorn.store import U64_END, Backend, prefix_end

from .._census import STATES
from .._commands import Commands
from .._request import Data, Parameters, Refused, number_in
from ._classes import Classes, Sight
from ._values import value_text

RUNS = 50
STEPS = 200
MOST_READ = 5_000  # runs, by one request
_RUNS_OF_A_GRAIN = 20
_AT_A_TIME = 256
_END = prefix_end(HEADS)
_MOST_CHECKED = 200  # against their mail, which takes a read or two each
_HIDDEN = "<hidden, as it may be the data of a class that does not allow it>"
_OF_OTHER_CLASSES = ("read", "result")  # the kinds of step whose result may be any class's data


async def list_workflows(classes: Classes, asked: Parameters) -> Data:
    """Read a page of runs in the store's order, and sort it: the parked, and then the oldest."""
    backend, state, only = classes.backend, asked.get("state") or None, asked.get("class") or None
    if state not in (None, *STATES):
        raise Refused(f"The address is wrong: `state` must be one of {', '.join(STATES)}.")
    first, address = asked.get("after_class", ""), _address_in(asked)
    rows: list[Data] = []
    read = checked = 0
    onward = None
    for type in (t for t in await backend.types() if only in (None, t) and t >= first):
        low, sight = HEADS + address + b"\0" if type == first else HEADS, classes.sight(type)
        while not onward and (page := await backend.records(type, low, _END, _AT_A_TIME)):
            for key, data in page:
                head, keys = Head.unpack(data), Keys(key[len(HEADS) :])
                if state in (None, head.state) or (state, head.state) == ("running", "parked"):
                    row, checked = await _listed(backend, sight, keys, head), checked + 1
                    rows += [row] if row and state in (None, row["state"]) else []
                read += 1
                if len(rows) == RUNS or read == MOST_READ or checked == _MOST_CHECKED:
                    onward = {"after_class": type, "after": keys.address.hex()}
                    break
            low = page[-1][0] + b"\0"
            await trio.lowlevel.checkpoint()
    rows.sort(key=lambda row: (row["state"] != "parked", row["began"]))
    return {"runs": rows, "next": onward, "read": read, "still": read > _AT_A_TIME}


def _address_in(asked: Parameters) -> bytes:
    try:
        return bytes.fromhex(asked.get("after", ""))[:24]
    except ValueError:
        raise Refused("The address is wrong: `after` is no place among the runs.") from None


async def runs_of_grain(backend: Backend, sight: Sight, id: int) -> Data:
    own = HEADS + id.to_bytes(8)
    page = await backend.records(sight.type, own, prefix_end(own), _RUNS_OF_A_GRAIN + 1)
    heads = [(Keys(key[len(HEADS) :]), Head.unpack(data)) for key, data in page[:_RUNS_OF_A_GRAIN]]
    rows = [row for keys, head in heads if (row := await _listed(backend, sight, keys, head))]
    return {"runs": sorted(rows, key=lambda row: row["began"]), "cut": len(page) > len(heads)}


async def _listed(backend: Backend, sight: Sight, keys: Keys, head: Head) -> Data | None:
    if (state := await state_now(backend, sight.type, keys.id, head)) is None:
        return None
    row = _facts(sight, keys, head) | {"state": state, "waits_for": []}
    if state == "parked":
        row |= {"error": ", ".join(head.waits_for), "parked_as": head.sequence}
    elif state == head.state:
        row["waits_for"] = [*filter(None, map(sight.if_named, head.waits_for))]
        row["until"] = _time(head.until)
    return row


def _facts(sight: Sight, keys: Keys, run: Head | Outcome) -> Data:
    return {
        "id": run.uid,
        "class": sight.type,
        "grain": str(keys.id),
        "subject": subject_of(sight.type, run.key),
        "method": sight.if_named(run.method),
        "began": run.began,
    }


def _time(seconds: float | None) -> float | None:
    return seconds if seconds is not None and seconds < NEVER else None


async def describe_run(classes: Classes, commands: Commands, asked: Parameters) -> Data:
    sight, backend = await classes.named(asked.get("class", "")), classes.backend
    if (id := number_in(asked, "grain", U64_END)) is None:
        raise Refused("The address is wrong: it names no grain.")
    keys = Keys.of(id, asked.get("id", ""))
    stored = await classes.open(sight) if sight.shows_results else None
    data = await backend.record(sight.type, keys.head)
    if data is not None and (run := await _listed(backend, sight, keys, Head.unpack(data))):
        is_parked = run["state"] == "parked"
        run["command"] = (
            commands.retry(run["parked_as"]) if is_parked else commands.cancel(run["id"])
        )
    elif (data := await backend.record(sight.type, keys.outcome)) is not None:
        run = _ended(sight, keys, Outcome.unpack(data), stored)
    else:
        return {"run": None}
    if stored is None:
        run["hidden"] = sight.to_allow(state="full", current_message="full")
    low = keys.step(number_in(asked, "from", 2**32) or 0)
    page = await backend.records(sight.type, low, prefix_end(keys.steps), STEPS)
    steps, entry = [], None
    for _, data in page:
        if (entry := Entry.unpack(data)).kind != "release":
            steps.append(_step(classes, sight, entry, stored))
        await trio.lowlevel.checkpoint()
    rest = page and await backend.records(
        sight.type, page[-1][0] + b"\0", prefix_end(keys.steps), 1
    )
    return {
        "run": run,
        "steps": steps,
        "next": {"from": entry.slot + 1} if entry and rest else None,
    }


def _ended(sight: Sight, keys: Keys, outcome: Outcome, stored: StoredClass | None) -> Data:
    run = _facts(sight, keys, outcome) | {"state": outcome.state, "ended": outcome.ended}
    if outcome.state in ("refused", "failed"):
        run["error"] = _error(outcome.state, outcome.value, is_shown=stored is not None)
    elif outcome.state == "done" and stored is not None:
        run["result"] = value_text(stored, outcome.value)
    return run


def _step(classes: Classes, sight: Sight, entry: Entry, stored: StoredClass | None) -> Data:
    step = {
        "slot": entry.slot,
        "name": sight.if_named(entry.label),
        "count": entry.count,
        "kind": entry.kind,
        "status": "failed" if entry.status == "parked" else entry.status,
        "attempts": entry.attempts,
        "began": entry.began,
        "ended": entry.ended,
        "until": _time(entry.until),
    }
    is_shown = stored is not None and entry.kind not in _OF_OTHER_CLASSES
    if is_shown and entry.kind == "call":  # which is named as "Ledger/refunds.add"
        is_shown = classes.sight(entry.name.partition("/")[0]).shows_values
    if entry.status != "done" and entry.value:
        step["error"] = _error(entry.status, entry.value, is_shown=is_shown)
    elif entry.status == "done" and stored is not None:
        step["result"] = value_text(stored, entry.value) if is_shown else _HIDDEN
    return step


def _error(status: str, value: bytes, *, is_shown: bool) -> str:
    """Write an error. A refusal is an answer, so its text is hidden where a result is."""
    text = error_text(value)
    return text if is_shown or status != "refused" else text.partition(": ")[0]
