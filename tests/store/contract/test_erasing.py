"""The one suite that every back end passes, continued: what an erase takes with it."""

import msgpack
import postgres
import pytest
import trio
from store_calls import due, letter, post, quietly, uids

from einkorn.store import (
    U64_END,
    Change,
    Parked,
    Profile,
    StoredTombstone,
    copy_store,
    id_for_name,
    shard_of,
    verify,
)

IDS = 0, 127, 128, 255, 256, 2**16, 2**32, id_for_name("name"), U64_END - 1


def recording(type, id, fields=1):
    return msgpack.packb([1, type, id, *["private" * 100] * fields])


def crash(type, id, fields=1):
    return Change(type, id, tombstone=StoredTombstone(b"record", recording(type, id, fields)))


def erase(type, id, **parts):
    return Change(type, id, erase=True, **parts)


async def recordings(backend):
    """Those of all the tombstones, oldest first, with None for each that is gone."""
    found = reversed(await backend.tombstones(None, 999))
    return [(await backend.tombstone(sequence)).recording for sequence, _ in found]


@pytest.mark.parametrize("type", ["A", "x" * 31, "x" * 32, "\N{SNOWMAN}" * 85], ids=len)
async def test_an_erase_drops_only_that_grain_s_capsules_and_no_tombstone(backend, type):
    grains = [(type, id) for id in IDS] + [(type[:-1] + "B", id) for id in IDS]
    await backend.commit([crash(*grain, fields) for grain in grains for fields in (1, 20)])
    left = await recordings(backend)
    for place, id in enumerate(IDS):
        await backend.commit([erase(type, id)])
        left[2 * place : 2 * place + 2] = None, None
        assert await recordings(backend) == left
    assert await backend.types() == []


async def test_an_erase_drops_the_capsules_before_it_in_its_commit_and_not_those_after(backend):
    await backend.commit([crash("A", 1), crash("A", 2), erase("A", 1), crash("A", 1)])
    assert await recordings(backend) == [None, recording("A", 2), recording("A", 1)]


async def test_an_erase_drops_capsules_from_before_its_class_was_renamed(backend):
    await backend.commit([crash("Old", 1), crash("New", 1), crash("Old", 2)])
    await backend.adopt("New", ["Old"])
    await backend.commit([erase("Old", 1)])
    assert await recordings(backend) == [None, None, recording("Old", 2)]


async def test_an_erase_that_is_left_out_drops_none(backend):
    await backend.commit([crash("A", 1), Change("A", 2, "taken")])
    assert list(await backend.commit([erase("A", 1, name="taken")])) == [0]
    assert await recordings(backend) == [recording("A", 1)]


async def test_erased_capsules_make_room_for_others(backend):
    backend.max_recording_bytes = 3 * len(recording("A", 1))
    await backend.commit([crash("A", 1), crash("A", 2)])
    await backend.commit([crash("A", 2), erase("A", 2), erase("A", 2), crash("A", 3)])
    await backend.commit([crash("A", 4)])
    kept = [recording("A", 3), recording("A", 4)]
    assert await recordings(backend) == [recording("A", 1), None, None, *kept]
    await backend.commit([crash("A", 5), erase("A", 9)])
    assert await recordings(backend) == [None, None, None, *kept, recording("A", 5)]


async def test_capsules_that_name_no_grain_are_stored_all_the_same(backend):
    odd = [b"", b"\x93", b"\xdc", b"\x93\x01\xd9", b"\x93\x01\xa1\xff\x01", b"\xdd\xff\xff\xff\xff"]
    await backend.commit([Change(tombstone=StoredTombstone(b"record", data)) for data in odd])
    await backend.commit([erase("A", 1)])
    assert await recordings(backend) == odd


async def test_capsules_are_found_in_a_copy_and_their_index_stays_true(
    folder, url, opened, tmp_path
):
    async with opened(folder) as backend:
        backend.max_tombstones = 3
        await backend.commit([crash("A", id) for id in (0, 1, 2, 3)])
    await copy_store(str(folder), url, quietly)
    await copy_store(url, str(back := tmp_path / "back"), quietly)
    for copy in url, back:
        async with opened(copy) as backend:
            await backend.commit([erase("A", 2)])
            assert await recordings(backend) == [recording("A", 1), None, recording("A", 3)]
    assert verify(folder).ok and verify(back).ok


async def test_an_erase_in_postgresql_reads_no_other_grain_s_tombstones(url, opened, sql):
    def rows_read():
        sql("select pg_stat_clear_snapshot()")
        counts = "select n_tup_upd, seq_tup_read + idx_tup_fetch from pg_stat_user_tables"
        return sql(f"{counts} where relid = 'tombstones'::regclass")[0]

    async with opened(url) as backend:
        await backend.commit([erase("A", 0)])  # the plans are made while the table is empty
        await backend.commit([crash("A", id) for id in range(1000)])
        await backend.commit([erase("A", 500)])
    await postgres.until(lambda: rows_read()[0] == 1)
    assert rows_read()[1] < 20


def flagged(*details, **more):
    marked = letter(*details, kind="reminder", **more)
    marked.unless_erased = True
    return marked


async def test_a_flagged_letter_to_any_name_of_the_erased_grain_is_not_posted(backend):
    names = Change("A", 1, "own", version=1), Change("A", 1, "alias", alias=True)
    await backend.commit([*names, Change("B", 1, version=1)])
    await backend.adopt("A", ["Old"])
    doomed = [flagged("x", to, type=type) for to in (1, "own", "alias") for type in ("A", "Old")]
    others = flagged("b", 2), flagged("c", 1, type="B"), letter("a", "alias", kind="reminder")
    await backend.commit([erase("A", 1, sends=[*doomed, *others])])
    assert [await uids(backend, 1), await uids(backend, 2)] == ["a", "b"]
    assert await uids(backend, 1, type="B") == "c"

    await backend.commit([Change("A", 1, sends=[flagged("d", "alias")])])
    assert await uids(backend, 1) == "ad"
    await backend.commit([erase("A", id_for_name("unbound"), sends=[flagged("x", "unbound")])])
    assert await uids(backend, id_for_name("unbound")) == ""


async def park_a_reminder(backend):
    await post(backend, letter("p", kind="reminder"))
    [mail] = await due(backend)
    successor = letter("s", kind="reminder", due=500)
    await backend.commit([Change(park=[Parked(mail, b"")], sends=[successor])])
    return mail.sequence


async def test_a_retried_reminder_runs_once_and_does_not_wait_for_its_successor(backend):
    sequence = await park_a_reminder(backend)
    await backend.commit([Change(retry=[sequence]), Change(retry=[sequence])])
    assert await uids(backend) == "p"


@pytest.mark.parametrize("retry_first", [True, False])
async def test_a_retry_does_not_outlive_an_erase(backend, retry_first):
    changes = [erase("A", 1), Change(retry=[await park_a_reminder(backend)])]
    await backend.commit(changes[::-1] if retry_first else changes)
    assert await backend.pending_mail("A", 9) == 0


async def test_an_erase_sees_a_retry_that_another_node_is_committing(url, opened, sql):
    def waiting():
        sessions = "select count(*) from pg_stat_activity where wait_event_type = 'Lock'"
        return sql(sessions)[0][0]

    async with opened(url, "node") as owner, opened(url, "node") as other:
        for name, node in ("owner", owner), ("other", other):
            await node.membership.join(Profile(name, "nowhere", False, ()))
        await owner.membership.borrow("A", shard_of(1, 64))
        sequence = await park_a_reminder(owner)
        with postgres.shared().connect(url) as blocker:
            blocker.execute("begin; lock table tallies in share mode")  # a commit's last write
            async with trio.open_nursery() as nursery:
                nursery.start_soon(other.commit, [Change(retry=[sequence])])
                await postgres.until(lambda: waiting() == 1)
                nursery.start_soon(owner.commit, [erase("A", 1)])
                await postgres.until(lambda: waiting() == 2)
                blocker.execute("commit")
        assert await owner.pending_mail("A", 9) == 0


@pytest.mark.parametrize("tell_first", [True, False])
async def test_a_tell_that_races_the_last_commit_never_reaches_the_old_id(
    url, opened, sql, tell_first
):
    def waiting():
        return len(sql("select pid from pg_stat_activity where wait_event_type = 'Lock'"))

    async with opened(url, "node") as owner, opened(url, "node") as other:
        for name, node in ("owner", owner), ("other", other):
            await node.membership.join(Profile(name, "nowhere", False, ()))
        await owner.membership.borrow("A", shard_of(1, 64))
        await owner.commit([Change("A", 1, "ada", sends=[letter("early", to=1)])])
        tell = other.commit, [Change(sends=[letter("late", to="ada")])]
        end = owner.commit, [erase("A", 1, unbind=["ada"])]
        with postgres.shared().connect(url) as blocker:
            blocker.execute("begin; lock table tallies in share mode")  # a commit's last write
            async with trio.open_nursery() as nursery:
                for count, commit in enumerate((tell, end) if tell_first else (end, tell), 1):
                    nursery.start_soon(*commit)
                    await postgres.until(lambda count=count: waiting() == count)
                blocker.execute("commit")
        receivers = [id + 2**63 for (id,) in sql("select id from mail")]
        assert receivers == ([] if tell_first else [id_for_name("ada")])
        assert await owner.resolve("A", "ada") == (None if tell_first else id_for_name("ada"))


async def test_names_are_searched_in_pages_and_freed_with_the_pending_tells(backend):
    own = ["first", "\0", "z" * 600, "z" * 599 + "é"]
    others = [Change("A", 2, f"name {n}", alias=True) for n in range(1100)]
    await backend.commit([*others, *(Change("A", 1, name, alias=True) for name in own)])
    await backend.commit([Change(sends=[letter("a", to=1), letter("b", to=2)])])
    names, after = await backend.find_names("A", 1, b"")
    while after:
        more, after = await backend.find_names("A", 1, after)
        names += more
    assert sorted(names) == sorted(own)
    assert (await backend.find_names("A", 1, b""))[1] == b""  # the others' are not paged through
    first, after = await backend.find_names("A", 2, b"")
    rest, end = await backend.find_names("A", 2, after)
    assert (sorted(first + rest), end) == (sorted(one.name for one in others), b"")
    late = Change(sends=[letter("c", to="first")])
    assert await backend.commit([late, erase("A", 1, unbind=[*names, "name 7"]), late]) == {}
    found = [await backend.resolve("A", name) for name in (*own, "name 7")]
    assert found == [id_for_name("first"), None, None, None, 2]
    assert await backend.find_names("A", 1, b"") == ([], b"")
    assert ((await backend.load("A", 1)).name, backend.backlog()) == (None, (2, 0))
    assert sorted((await backend.due_receivers("A", 1.0, (), 9))[0]) == [2, id_for_name("first")]


async def test_tombstones_are_searched_and_redacted(backend):
    plain = [Change(tombstone=StoredTombstone(b"plain")) for _ in range(1100)]
    named = Change(tombstone=StoredTombstone(b"of ada"))
    await backend.commit([crash("A", 1), *plain, named, crash("A", 2)])
    found, after = await backend.search_tombstones([b"ada", b"private"], 0)
    while after:
        more, after = await backend.search_tombstones([b"ada", b"private"], after)
        found += more
    assert [one.sequence for one in found] == [1, 1102, 1103]
    assert found[0].recording == recording("A", 1)
    await backend.commit([Change(redact=[(1, None), (1103, b"new"), (1102, None), (9999, b"x")])])
    assert await backend.tombstones(None, 2) == [(1103, b"new"), (1101, b"plain")]
    assert await backend.tombstone(1103) == StoredTombstone(b"new", None, 1103)
    assert await backend.tombstone(1) is None
    assert await backend.prune_tombstones(9999) == 1101
