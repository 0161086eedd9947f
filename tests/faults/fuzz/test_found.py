"""What the fuzzer has found. Each is a real record with one part changed."""

import math
from contextlib import aclosing

import lmdb
import msgpack
import pytest
from fuzzing import scene
from fuzzing.catalogue import TARGETS
from fuzzing.scene import Pantry, keyed, open_pantry
from trio.testing import wait_all_tasks_blocked

import einkorn as ek
from einkorn._core.codec import Codec
from einkorn.grains import MailBody, Recording
from einkorn.grains.state._contents import describe_slots
from einkorn.grains.transport._frames import decode_error
from einkorn.store import (
    Change,
    GrainAddress,
    MemoryBackend,
    NewMail,
    Parked,
    StoredTombstone,
    open_backend,
)
from einkorn.store.lmdb._map import seal
from einkorn.store.lmdb._verify import verify
from einkorn.tombstones import unpack_marks


@pytest.fixture(scope="module")
def seeds():
    """Made outside any test's trio.run."""
    return {name: TARGETS[name].seeds() for name in ("tombstones", "recordings", "marks")}


def changed(data, *path, to):
    tree = node = msgpack.unpackb(data)
    for step in path[:-1]:
        node = node[step]
    node[path[-1]] = to
    return msgpack.packb(tree)


async def store_with(*changes):
    store = MemoryBackend()
    await store.commit(changes)
    return store


def mail(method="keep", arguments=b"\x80", **fields):
    body = MailBody(method, arguments, 1, None, 1.0, **fields).pack()
    return Change(sends=[NewMail(GrainAddress("Pantry", 1), bytes(16), "an id", "tell", body)])


BAD_MAIL = {
    "a period and no first time": mail(period=1.0),
    "a period that is text": mail(first=1.0, period="daily"),
    "a period of nothing": mail(first=1.0, period=5e-324),
    "a first time that is no number": mail(first=math.nan, period=1.0),
    "a first time before the calendar": mail(first=-1e308, period=0.001),
    "a cron series after the calendar": mail(first=1e308, period="0 2 * * * UTC"),
    "a cron tick after the calendar": mail(first=1.0, period="0 2 * * * UTC", tick=2**62),
    "a tick that is text": mail(first=1.0, period=1.0, tick="first"),
    "the last of all ticks": mail(first=1.0, period=1.0, tick=2**64 - 1),
    "a method that is a list": mail(method=[]),
    "arguments that are a list": mail(arguments=b"\x90"),
    "a notice of nothing": mail("on_parked"),
}


@pytest.mark.parametrize("change", BAD_MAIL.values(), ids=BAD_MAIL)
async def test_malformed_mail_is_parked_and_does_not_end_the_node(change):
    async with open_pantry(await store_with(change)) as system:
        await ek.testing.settle(system)
        [parked] = await system.parked.list()
        assert parked.error_type == "SchemaError"
        assert await system.lookup(Pantry, 1).keep(1) == 1


async def test_a_series_that_begins_at_the_end_of_time_has_missed_nothing():
    async with open_pantry(await store_with(mail(first=1e308, period=0.001))) as system:
        await wait_all_tasks_blocked()
        assert (system.statistics().turns, system.statistics().parked) == (1, 0)


@pytest.mark.parametrize("reason", [b"", b"\x01", msgpack.packb([math.inf, "", "", ""])])
async def test_mail_that_was_parked_for_a_damaged_reason_is_listed_and_retried(reason):
    store = await store_with(mail())
    [row] = await store.due_mail("Pantry", 1, 0, 1, 1)
    await store.commit([Change("Pantry", 1, park=[Parked(row, reason)])])
    async with open_pantry(store) as system:
        [parked] = await system.parked.list("Pantry/1")
        assert (parked.method, parked.error_type) == ("keep", "SchemaError")
        await system.parked.retry(parked)
        await ek.testing.settle(system)
        assert system.statistics().turns == 1


@pytest.mark.parametrize("body", [b"\xc1", b"\x90", b"\x80", msgpack.packb([b"", None])])
async def test_a_damaged_stored_reply_is_a_schema_error_and_the_call_does_not_run_again(body):
    async with open_pantry(store := scene.NotingStore()) as system:
        await keyed(system.lookup(Pantry, 1)).keep()
        [outcome] = [outcome for change in store.changes for outcome in change.replies]
        outcome.body = body
        await store.commit([Change(replies=[outcome])])
        with pytest.raises(ek.SchemaError, match="earlier call is damaged"):
            await keyed(system.lookup(Pantry, 1)).keep()
        with pytest.raises(ek.SchemaError, match="earlier call is damaged"):
            await ek.tell(keyed(system.lookup(Pantry, 1)).keep)


@pytest.mark.parametrize("packed", [1.5, [], [None] * 7])
def test_an_exception_that_cannot_be_read_leaves_the_outcome_unknown(packed):
    assert isinstance(decode_error(Codec(), msgpack.packb(packed)), ek.OutcomeUnknown)


@pytest.mark.parametrize("entry", [["key"], "k", 1])
async def test_a_table_with_an_entry_that_is_no_pair_is_not_loaded(entry):
    slots = {"shelves": b"", "shelves/0000000000000000": msgpack.packb(entry)}
    async with open_pantry(await store_with(Change("Pantry", 1, version=1, slots=slots))) as system:
        with pytest.raises(ek.SchemaError, match=r"shelves cannot be read.*not a key and a value"):
            await system.lookup(Pantry, 1).count()


def test_a_table_with_an_entry_that_has_no_number_is_not_described():
    with pytest.raises(ek.SchemaError, match="shelves/z"):
        describe_slots({"shelves": b"", "shelves/z": b"\x92\x01\x01"})


@pytest.mark.parametrize(("field", "value"), [(2, "today"), (2, math.nan), (5, {}), (12, 1)])
async def test_a_malformed_tombstone_is_named_and_does_not_keep_the_node_down(seeds, field, value):
    record = changed(seeds["tombstones"][0], field, to=value)
    async with open_pantry(await store_with(Change(tombstone=StoredTombstone(record)))) as system:
        with pytest.raises(ek.StoreError, match="tombstone 1 cannot be read"):
            await system.tombstones.list()


def test_a_mark_of_the_wrong_fields_is_refused(seeds):
    with pytest.raises(ek.StoreError, match="marks cannot be read"):
        unpack_marks(changed(seeds["marks"][0], 0, 2, to=[]))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        *[((field,), [[]]) for field in range(1, 13)],
        *[((2,), -1), ((3,), ""), ((5, "last"), "text"), ((9, 0), None), ((10, 0), math.inf)],
    ],
    ids=str,
)
def test_a_recording_of_the_wrong_fields_is_refused(seeds, path, value):
    with pytest.raises(ek.StoreError, match="recording of the turn cannot be read"):
        Recording.unpack(changed(seeds["recordings"][0], *path, to=value))


@pytest.mark.parametrize("key", [b"G\0\0\0\1" + (1).to_bytes(8), b"T\xff", b"#"], ids=repr)
async def test_a_malformed_record_with_a_true_checksum_is_damage(tmp_path, key):
    async with open_pantry(tmp_path) as system:
        await system.lookup(Pantry, 1).keep()
    with lmdb.open(str(tmp_path)) as env, env.begin(write=True) as txn:
        txn.put(key, seal(key, b"1"))
    assert "is malformed" in verify(tmp_path).problems[0]
    async with aclosing(await open_backend(tmp_path, "read")) as store:
        with pytest.raises(ek.StoreError, match="damaged: a record is malformed"):
            await store.load("Pantry", 1)


@pytest.mark.parametrize("plain", [None, {}, ["Killed", {"treason": "killed"}]], ids=str)
def test_a_malformed_status_or_exit_from_a_host_is_einkorns_own_error(plain):
    hello, *_ = msgpack.unpackb(TARGETS["caller"].seeds()[0])
    answers = [[5, number, msgpack.packb(plain)] for number in range(1, 14)]
    TARGETS["caller"].check(msgpack.packb([hello, *answers]))
