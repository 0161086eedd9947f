"""Records, what a change expects of them, and dropping them by range."""

import random

import pytest

from einkorn import StoreError
from einkorn.store import (
    CLAIM,
    ENTRY,
    LOG,
    MAX_RECORD_KEY,
    Change,
    DropRecord,
    DropRecords,
    Expect,
    Group,
    PutRecord,
    Unexpected,
    grain_key,
    next_batch,
    prefix_end,
)

ALL = b"\1", b"\xff"
MAIL = CLAIM + b"mail"


def writing(*records, id=None, expects=()):
    if id is None:
        return Change(records_of="A", records=records, expects=expects)
    return Change("A", id, version=1, slots={"n": id}, records=records, expects=expects)


def claiming(id, key=MAIL):
    return writing(PutRecord(key, b"%d" % id), id=id, expects=[Expect(key, (None,))])


async def test_records_are_read_in_byte_order_either_way(backend):
    keys = [ENTRY + rest for rest in (b"", b"\0", b"\0\0", b"a", b"\xff", b"\xff" * 479)]
    puts = [PutRecord(key, b"" if key == ENTRY else key[:3]) for key in keys]
    await backend.commit([writing(*reversed(puts)), Change(records_of="B", records=puts[:1])])
    assert await backend.records("A", *ALL, 10) == puts
    assert await backend.records("A", keys[1], keys[4], 10) == puts[1:4]
    assert await backend.records("A", keys[1], keys[4], 2, reverse=True) == [puts[3], puts[2]]
    assert await backend.records("A", keys[5] + b"\0" * 99, b"\xff" * 999, 9, reverse=True) == []
    assert await backend.records("A", *ALL, 10, max_bytes=2) == puts[:3]
    assert await backend.records("B", *ALL, 10, reverse=True) == puts[:1]
    assert await backend.records("A", *ALL, 0) == await backend.records("C", *ALL, 10) == []
    assert await backend.record("A", ENTRY) == b""
    assert await backend.record("A", ENTRY + b"b") is await backend.record("C", ENTRY) is None
    assert (await backend.types(), await backend.keys("A", "", None, 9)) == (["A", "B"], [])


async def test_a_key_that_is_too_long_fails_the_commit(backend):
    with pytest.raises(StoreError, match="1 to 480 bytes"):
        await backend.commit([writing(PutRecord(b"E" * (MAX_RECORD_KEY + 1), b""), id=1)])
    assert (await backend.load("A", 1)).version is None


async def test_records_follow_a_class_to_its_new_name(backend):
    await backend.commit([claiming(1)])
    await backend.adopt("B", ["A"])
    assert await backend.record("B", MAIL) == await backend.record("A", MAIL) == b"1"
    assert list(await backend.commit([writing(expects=[Expect(MAIL, (None,))])])) == [0]


async def test_of_two_claims_in_a_batch_only_the_second_and_its_grain_are_left_out(backend):
    later = writing(PutRecord(ENTRY, b""), id=2)
    left_out = await backend.commit([claiming(1), claiming(2), later, claiming(3, CLAIM)])
    assert {n: (type(why), why.key) for n, why in left_out.items()} == dict.fromkeys(
        (1, 2), (Unexpected, MAIL)
    )
    assert await backend.records("A", *ALL, 9) == [(CLAIM, b"3"), (MAIL, b"1")]
    assert await backend.keys("A", "", None, 9) == [1, 3]


async def test_a_refused_change_binds_no_name_and_a_group_writes_nothing(backend):
    await backend.commit([claiming(1)])
    named = claiming(2)
    named.name = "ada"
    group = Group([Change("A", 3, "bob", records=[PutRecord(ENTRY, b"")]), claiming(4)])
    assert list(await backend.commit([named, group])) == [0, 1]
    assert await backend.resolve("A", "ada") is await backend.resolve("A", "bob") is None
    assert await backend.records("A", *ALL, 9) == [(MAIL, b"1")]


async def test_an_expectation_counts_the_earlier_members_of_its_group(backend):
    assert list(await backend.commit([Group([claiming(1), claiming(2)]), claiming(3)])) == [0]
    assert await backend.commit([Group([writing(DropRecord(MAIL), id=3), claiming(4)])]) == {}
    assert await backend.record("A", MAIL) == b"4"


async def test_a_large_range_goes_in_batches_by_a_note_that_outlasts_the_host(location, opened):
    low = grain_key(LOG, 255)
    drop, sides = DropRecords(low, prefix_end(low)), [grain_key(LOG, id) for id in (254, 256)]
    async with opened(location) as backend:
        keys = sides + [low + n.to_bytes(2) for n in range(2500)]
        await backend.commit([writing(*[PutRecord(key, b"x") for key in keys])])
        await backend.commit([writing(drop), writing(DropRecords(low, low + b"\0\1"))])
        assert len(await backend.records("A", *ALL, 9999)) == 2502 - 1024
    async with opened(location) as backend:
        batches = 0
        while (found := await backend.find_drop()) is not None:
            assert found == ("A", drop)
            await backend.commit([next_batch(*found)])
            batches += 1
        assert batches == 2
        assert await backend.records("A", b"", b"\xff", 9) == [(key, b"x") for key in sides]
        await backend.commit([writing(PutRecord(low, b"new"))])
        assert list(await backend.commit([next_batch("A", drop)])) == [0]
        assert await backend.record("A", low) == b"new"


async def test_random_batches_agree_with_a_dict(backend):
    rng, model = random.Random(7), {}
    keys = [space + bytes([n]) for space in (CLAIM, ENTRY) for n in range(4)]

    def any_write(ranges):
        key, other = sorted(rng.sample(keys, 2))
        put = PutRecord(rng.choice(keys), rng.choice([b"", b"a", b"b"]))
        return rng.choice([put, put, put, DropRecord(key), *[DropRecords(key, other)] * ranges])

    def any_change(ranges):
        allowed = tuple(rng.sample([None, b"", b"a", b"b"], 3))
        expects = [Expect(rng.choice(keys), allowed)] * rng.randrange(2)
        writes = [any_write(ranges) for _ in range(rng.randrange(3))]
        return writing(*writes, id=rng.choice([None, 1, 2, 3]), expects=expects)

    def attempt(group, records):
        for change in group:
            if any(records.get(key) not in allowed for key, allowed in change.expects):
                return None
            for write in change.records:
                low, high = write if isinstance(write, DropRecords) else (write.key, None)
                records = {k: v for k, v in records.items() if not low <= k < (high or low + b"\0")}
                records |= [write] if isinstance(write, PutRecord) else []
        return records

    for _ in range(60):
        groups = [[any_change(n == 1) for _ in range(n)] for n in rng.choices([1, 1, 2, 3], k=5)]
        failed, refused = set(), []
        for index, group in enumerate(groups):
            ids = {change.id for change in group if change.type}
            if ids & failed or (after := attempt(group, model)) is None:
                failed |= ids
                refused.append(index)
            else:
                model = after
        batch = [Group(group) if len(group) > 1 else group[0] for group in groups]
        assert sorted(await backend.commit(batch)) == refused
        assert await backend.records("A", b"", b"\xff", 99) == sorted(model.items())
