"""LMDB and PostgreSQL give the same answers as the store in memory, whatever is done to them."""

import copy
import tempfile

import postgres
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from einkorn._core.errors import SchemaError
from einkorn.store import (
    FIRST_NAMED_ID,
    U64_END,
    Change,
    GrainAddress,
    Group,
    MemoryBackend,
    NewMail,
    StoredTombstone,
    open_backend,
    verify,
)
from einkorn.store.simulated import Database, SimulatedBackend

TYPES = ["A", "AB", "C"]
IDS = [0, FIRST_NAMED_ID, FIRST_NAMED_ID + 1, U64_END - 1]
CUT = "x" * 448  # a longer name is stored by digest
NAMES = ["a", "a\0", "é", CUT[1:] + "é", CUT, CUT + "a", CUT + "b", CUT + "c" * 500]

blobs = st.binary(max_size=8) | st.just(bytes(5000))
values = st.none() | blobs | st.integers(0, U64_END - 1)
addresses = st.builds(GrainAddress, st.sampled_from(TYPES), st.sampled_from(IDS + NAMES))
letters = st.builds(NewMail, addresses, st.just(bytes(16)), st.just("uid"), st.just("tell"), blobs)
changes = st.builds(
    Change,
    type=st.sampled_from(TYPES),
    id=st.sampled_from(IDS),
    name=st.none() | st.sampled_from(NAMES),
    erase=st.sampled_from([False, False, False, True]),
    version=st.none() | st.integers(0, 3),
    slots=st.none() | st.dictionaries(st.sampled_from(["a", "ab", "é"]), values, max_size=3),
    marks=st.none() | st.binary(max_size=2),
    tombstone=st.none() | st.builds(StoredTombstone, blobs, st.none() | blobs),
    alias=st.booleans(),
    sends=st.lists(letters, max_size=1),
)
groups = st.lists(changes, max_size=3).map(Group)
batches = st.lists(changes | groups, min_size=1, max_size=8)
adoptions = st.lists(st.sampled_from([*TYPES, "D"]), max_size=3)  # a class, then its aliases
steps = st.lists(
    st.tuples(adoptions, batches, st.integers(0, 6), st.booleans()), min_size=2, max_size=6
)


async def pages(read, last):
    found = []
    while page := await read(last(found[-1][-1]) if found else None):
        found.append(page)
    return found


async def contents(backend):
    seen = [await backend.types(), await backend.mail_types(), backend.backlog()]
    for type in TYPES:
        seen += [await backend.load(type, id) for id in IDS]
        seen += [await backend.resolve(type, name) for name in NAMES]
        ids, _ = await backend.due_receivers(type, 0, (), 99)
        seen += [await backend.due_mail(type, id, 0, 99, 2**20) for id in ids]
        for prefix in ("", "a", CUT, CUT + "c"):
            read = lambda after, t=type, p=prefix: backend.keys(t, p, after, 2)  # noqa: E731
            seen += await pages(read, lambda key: key)
    seen += await pages(lambda after: backend.marked(after, 2), lambda row: row[:2])
    seen += await pages(lambda before: backend.tombstones(before, 2), lambda row: row[0])
    return seen + [await backend.tombstone(sequence) for sequence in range(30)]


async def adopt(backend, names):
    try:
        return names and await backend.adopt(names[0], names[1:])
    except SchemaError as error:
        return str(error)


async def history(location, steps):
    seen = []
    backend = await open_backend(location, "host")
    try:
        for names, batch, prune_before, reopen in copy.deepcopy(steps):
            seen.append(await adopt(backend, names))
            backend.max_tombstones, backend.max_recording_bytes = 4, 5010
            left_out = await backend.commit(batch)
            seen += [{index: repr(error) for index, error in left_out.items()}, batch]
            seen.append(await backend.prune_tombstones(prune_before))
            if reopen:
                await backend.aclose()
                backend = await open_backend(location, "host")
            seen += await contents(backend)
    finally:
        await backend.aclose()
    return seen


@given(steps)
def test_lmdb_agrees_with_memory(steps):
    with tempfile.TemporaryDirectory() as folder:
        assert trio.run(history, folder, steps) == trio.run(history, MemoryBackend(), steps)
        assert verify(folder).problems == []


@settings(max_examples=min(settings().max_examples // 10, 30))  # each takes up to a second
@given(steps)
def test_postgres_agrees_with_memory(steps):
    url = postgres.shared().url()
    assert trio.run(history, url, steps) == trio.run(history, MemoryBackend(), steps)


@settings(max_examples=settings().max_examples // 3)
@given(steps)
def test_the_simulated_store_agrees_with_memory(steps):
    simulated = SimulatedBackend(Database())
    assert trio.run(history, simulated, steps) == trio.run(history, MemoryBackend(), steps)
