"""Keeps a class's indexes from lying when a tool writes slots without the class's code."""

from dataclasses import replace

from einkorn._core.errors import Refusal
from einkorn.store import INDEXES, Backend, Change, Expect, PutRecord

from ._catalog import UNKNOWN, read_catalog
from ._keys import is_claim


async def distrust_indexes(backend: Backend, change: Change, subject: str) -> Change:
    """Have a change end the trust in the indexes that it bears on, until a node has built them.

    It raises `Refusal` if one of them is unique, as only the code can tell a duplicate.
    """
    catalog = read_catalog(data := await backend.record(change.type, INDEXES))
    is_in_place = (await backend.load(change.type, change.id, limit=0)).version == change.version
    spoiled = {
        part
        for shard in set(catalog.shards)
        for part in (*shard.built, *(shard.goal or ()))
        if not is_in_place or any(path and path[0] in (change.slots or ()) for path in part.paths)
    }
    if any(is_claim(part.prefix) for part in spoiled):
        problem = "only its class's code can tell whether its unique values are free"
        raise Refusal(f"{subject} was left as it is: {problem}; start a node, and try again")
    if not spoiled:
        return change
    shards = (UNKNOWN._replace(built=shard.built - spoiled) for shard in catalog.shards)
    write = PutRecord(INDEXES, catalog.changed(dict(enumerate(shards))).pack() or b"")
    expects = [*change.expects, Expect(INDEXES, (data,))]
    return replace(change, expects=expects, records=[*change.records, write])
