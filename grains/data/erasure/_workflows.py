"""Takes an erased grain out of the steps of other grains' workflows that have ended.

The steps of a run that goes on are part of its grain's state: it could not be resumed without them.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

import trio

from einkorn._core.errors import SchemaError
from einkorn.store import STEP, Backend, Change, Expect, PutRecord, Unexpected, prefix_end

from ...workflows._layout import PAGE, Entry, Keys
from ._traces import Traces


async def redact_steps(
    backend: Backend, commit: Callable[[Change], Awaitable[object]], traces: Traces
) -> None:
    """Leave no name and no result in the steps that are named for the grain, as calls to it are."""
    for type in await backend.types():
        low = STEP
        while page := await backend.records(type, low, prefix_end(STEP), PAGE):
            for key, value in page:
                if (keys := Keys.of_step(key)) is None or not (new := _redacted(value, traces)):
                    continue
                if await backend.record(type, keys.outcome) is not None:
                    still_there, put = Expect(key, (value,)), PutRecord(key, new)
                    with suppress(Unexpected):  # it has just expired
                        await commit(Change(records_of=type, expects=[still_there], records=[put]))
            low = page[-1][0] + b"\0"
            await trio.lowlevel.checkpoint()


def _redacted(stored: bytes, traces: Traces) -> bytes | None:
    if any(word in stored for word in traces.wanted):
        with suppress(SchemaError):
            entry = Entry.unpack(stored)
            names = [entry.branch, entry.name]
            if (clean := traces.without_mentions(names)) != names:
                entry.branch, entry.name = clean
                return replace(entry, fingerprint=b"", value=b"").pack()
    return None
