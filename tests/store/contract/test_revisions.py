"""The numbers, the feed and the senders' names that a commit makes of its revisions."""

from einkorn.store import REVISION, UNCHANGED, Change, Expect, Group, prefix_end
from einkorn.store._records.revisions import (
    BEGAN,
    COMMITS,
    ENTRY,
    HEAD,
    HEADS,
    NO_SENDER,
    SENDERS,
    STAMP,
    UNRECORDED,
    sender_digest,
    sender_key,
)

LAST_ID = 2**64 - 1


def revised(id, body, type="A", **more):
    return Change(type, id, version=1, slots={"n": 1, "m": 2}, revision=body, **more)


async def under(backend, prefix, type="A"):
    return await backend.records(type, prefix, prefix_end(prefix), 100)


async def revisions(backend, type="A"):
    return [
        (int.from_bytes(key[1:9]), int.from_bytes(key[9:]), value[STAMP.size :])
        for key, value in await under(backend, REVISION, type)
    ]


async def feed(backend):
    commits = await under(backend, COMMITS)
    return [[entry[:2] for entry in ENTRY.iter_unpack(value[8:])] for _, value in commits]


async def test_revisions_are_numbered_for_each_grain_and_listed_in_order(backend):
    await backend.commit([revised(LAST_ID, b"a1"), revised(0, b"b1"), revised(LAST_ID, b"a2")])
    await backend.commit([Group([revised(0, b"b2"), revised(0, b"other", "B")])])
    assert await revisions(backend) == [
        (0, 1, b"b1"),
        (0, 2, b"b2"),
        (LAST_ID, 1, b"a1"),
        (LAST_ID, 2, b"a2"),
    ]
    assert await revisions(backend, "B") == [(0, 1, b"other")]
    assert await feed(backend) == [[(LAST_ID, 1), (0, 1), (LAST_ID, 2)], [(0, 2)]]
    [(key, head)] = await under(backend, HEADS)
    first, second = (STAMP.unpack_from(value) for _, value in (await under(backend, REVISION))[:2])
    assert (first[1:], second[1:]) == ((1, key[-1], NO_SENDER), (2, key[-1], NO_SENDER))
    assert HEAD.unpack(head) == (2, second[0])
    assert await backend.record("A", BEGAN) == first[0].to_bytes(8)


async def test_a_change_that_is_left_out_has_no_revision(backend):
    refused = revised(1, b"no", expects=[Expect(b"Cx", (b"",))])
    assert list(
        await backend.commit([Group([revised(2, b"no"), refused]), revised(3, b"yes")])
    ) == [0]
    assert (await revisions(backend), await feed(backend)) == ([(3, 1, b"yes")], [[(3, 1)]])


async def test_a_senders_name_is_kept_apart(backend):
    await backend.commit([revised(1, b"one", sender="B/é"), revised(1, b"two")])
    key = sender_key(sender_digest("B/é"), 1, 1)
    assert await under(backend, SENDERS) == [(key, "B/é".encode())]


async def test_once_a_class_has_history_a_change_of_state_with_no_revision_is_noted(backend):
    await backend.commit([revised(1, None), Change("A", 2, erase=True)])
    assert await backend.records("A", b"\1", b"\xff", 1) == []
    await backend.commit([revised(1, b"first")])
    [(_, head)] = await under(backend, HEADS)
    await backend.commit([revised(1, None), revised(2, UNCHANGED), revised(1, None, "B")])
    await backend.commit([Change("A", 1, erase=True), Change("A", 3, marks=b"m")])
    assert await revisions(backend) == [(1, 1, b"first"), (1, 2, UNRECORDED), (1, 3, UNRECORDED)]
    assert await revisions(backend, "B") == []
    assert HEAD.unpack((await under(backend, HEADS))[0][1]) == (3, HEAD.unpack(head)[1])
