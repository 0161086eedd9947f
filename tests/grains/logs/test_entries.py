"""A Log's entries commit with their turn, and are read by their offsets."""

import pytest
import trio
from chats import Chat, Said
from hypothesis import given
from hypothesis import strategies as st

import einkorn as ek
from einkorn.store import LOG, Change, DropRecord, prefix_end
from einkorn.testing import settle


async def stored_entries(store, type="Chat"):
    return len(await store.records(type, LOG, prefix_end(LOG), 10**6, max_bytes=10**9)) - 1


async def test_entries_get_offsets_without_gaps_and_outlast_the_system(location):
    async with ek.open_system(location) as system:
        chat = system.lookup(Chat, "a")
        assert await chat.lines.read() == []
        assert await chat.say(Said("ann", "hi"), 1) == [0, 1]
        with pytest.raises(ek.Refusal):
            await chat.say_and_refuse("lost")
        assert await chat.say("two") == [2]
    async with ek.open_system(location) as system:
        chat = system.lookup(Chat, "a")
        assert await chat.lines.read() == [Said("ann", "hi"), 1, "two"]
        assert system.statistics().active_grains == 0
        assert await chat.say(3) == [3]
        assert await system.lookup(Chat, "b").lines.last(5) == []
        assert [key async for key in system.keys(Chat)] == ["a"]


async def test_a_long_read_crosses_pages(system):
    chat = system.lookup(Chat, 1)
    await chat.count_on(2500)
    assert await chat.lines.read() == list(range(2500))
    assert await chat.lines.last(1100) == list(range(1400, 2500))
    assert await chat.say_and_read([2500], 3) == list(range(3, 2501))


BOUNDS = st.integers(-12, 12)


@given(st.lists(st.tuples(st.integers(0, 3), BOUNDS, st.none() | BOUNDS, st.integers(0, 9))))
def test_reads_agree_with_a_list(steps):
    async def outcome(read):
        try:
            return await read
        except ek.Lagged as error:
            return error.start

    async def main():
        plain, items, kept = Chat(), [], 0
        async with ek.open_system(":memory:") as system:
            chat = system.lookup(Chat, 1)
            for count, start, stop, before in steps[:8]:
                added = list(range(len(items), len(items) + count))
                items += added
                wanted = [item for item in items[start:stop] if start >= 0 or item >= kept]
                expected = kept if wanted and wanted[0] < kept else wanted
                assert await outcome(plain.say_and_read(added, start, stop)) == expected
                assert await outcome(chat.say_and_read(added, start, stop)) == expected
                if expected is kept:  # the turn has rolled back
                    await chat.say(*added)
                assert await outcome(chat.lines.read(start, stop)) == expected
                for one in plain, chat:
                    await one.trim(before // 2)
                kept = max(kept, min(before // 2, len(items)))

    trio.run(main)


async def test_keep_and_trim_remove_entries_from_the_store(system, store):
    chat = system.lookup(Chat, 1)
    assert await chat.note(0, 1) == [0, 1]
    assert await chat.note(2, 3, 4, 5, 6) == [4, 5, 6]
    with pytest.raises(ek.Lagged, match=r"Chat/1\.recent keeps its entries from 4") as lagged:
        await chat.recent.read()
    assert lagged.value.start == 4
    await chat.count_on(3000)
    await chat.trim(2998)
    assert await chat.lines.last(9) == [2998, 2999]
    await settle(system)
    assert await stored_entries(store) == 3 + 7 + 2


@pytest.mark.parametrize("how", ["itself", "active", "passive"])
async def test_a_deletion_drops_the_entries_and_offsets_go_on(system, store, how):
    chat = system.lookup(Chat, "a")
    await chat.count_on(1500)
    await chat.note(1)
    if how == "passive":
        await ek.stop(chat)
    await (chat.close() if how == "itself" else system.delete(chat))
    assert await chat.lines.last(5) == []
    assert [key async for key in system.keys(Chat)] == []
    assert await chat.say("again") == [1500]
    await settle(system)
    assert await chat.lines.read(1500) == ["again"]
    assert await stored_entries(store) == 1


@pytest.mark.parametrize(("fate", "expected"), [("fail", [0, 1]), ("ambiguous", [0, 1, 2])])
async def test_a_failed_commit_leaves_no_gap(system, store, fate, expected):
    chat = system.lookup(Chat, 1)
    await chat.count_on()
    store.fates.append(fate)
    with pytest.raises((ek.StoreError, ek.OutcomeUnknown)):
        await chat.count_on()
    await chat.count_on()
    assert await chat.lines.read() == expected


async def test_a_ref_shows_only_what_has_committed(system, store, start):
    chat = system.lookup(Chat, 1)
    await chat.count_on()
    with store.holding_commits():
        await start(chat.count_on)
        reading = await start(chat.say_and_read, [2], 0)
        assert await chat.lines.read() == [0]
    assert await reading.result() == [0, 1, 2]


async def test_an_append_with_a_key_happens_once(system):
    chat = ek.options(system.lookup(Chat, 1), idempotency_key="k")
    assert await chat.say("once") == await chat.say("once") == [0]
    assert await chat.lines.read() == ["once"]


async def test_a_grain_with_only_a_log_is_stored_and_an_entry_is_a_copy(system):
    @ek.grain
    class Diary:
        days: "ek.Log[list[int]]" = ek.field(ek.Log())

        async def add(self) -> list:
            self.days.append(day := [1])
            day.append(2)
            (await self.days.last(1))[0].append(3)
            return await self.days.read()

    assert await system.lookup(Diary, "mine").add() == [[1]]
    assert [key async for key in system.keys(Diary)] == ["mine"]


async def test_packed_grains_keep_their_offsets(monkeypatch):
    monkeypatch.setattr("einkorn.grains.activation._capacity._MOST_RESTING", 2)
    async with ek.open_system(":memory:") as system:
        for _ in range(2):
            ends = {await system.lookup(Chat, id).count_on() for id in range(200)}
        assert ends == {2}
        assert len(system._registry.classes["Chat"].activations()) < 200


async def test_inspect_and_a_tombstone_show_the_ends_and_no_entries(system):
    @ek.grain
    @ek.observe(state="full")
    class Seen:
        lines: ek.Log[str] = ek.Log(keep=1)

        async def add(self) -> None:
            self.lines.append("secret")

        async def crash(self) -> None:
            self.lines.append("undone")
            raise ValueError

    seen = system.lookup(Seen, 1)
    for _ in range(3):
        await seen.add()
    with pytest.raises(ValueError):
        await seen.crash()
    [tombstone] = await system.tombstones.list()
    full = await system._node.archive.read_full(tombstone.sequence)
    assert full.observed["state"] == {"lines": {"$start": 2, "$end": 3}}
    active = (await system.inspect(seen)).state
    await ek.stop(seen)
    assert active == (await system.inspect(seen)).state == {"lines": {"$start": 2, "$end": 3}}


@ek.grain
class Careless:
    lines: ek.Log[object] = ek.Log()

    async def run(self, code: str) -> None:
        result = eval(code, {"self": self, "ek": ek})
        if hasattr(result, "__await__") and not code.startswith("("):
            await result


@pytest.mark.parametrize(
    ("code", "error", "text"),
    [
        ("self.lines.append(object())", ek.NotSendable, "an entry of self.lines"),
        ("self.lines.append(self.lines)", ek.NotSendable, "only be a grain's field"),
        ("self.lines.append(b'x' * 4000)", ek.TooLarge, "max_bytes"),
        ("[self.lines.append(1) for _ in range(101)]", ek.TooLarge, "max_items"),
        ("self.lines.write(1)", RuntimeError, r"use self\.lines\.append"),
        ("(self.lines.write(1))", RuntimeError, "never awaited"),
        ("self.lines.follow()", RuntimeError, "cannot follow"),
        ("ek.ref(self).lines.follow()", RuntimeError, "cannot follow"),
        ("ek.ref(self).lines.append(1)", RuntimeError, "only be read through a ref"),
        ("setattr(self, 'lines', [])", AttributeError, "cannot be assigned"),
        ("bool(self.lines)", TypeError, "log.end"),
        ("self.lines.trim(-1)", ValueError, "0 or more"),
        ("self.lines.last(-1)", ValueError, "0 or more"),
        ("self.lines.read('3')", TypeError, "whole number"),
        ("self.lines.read(0, '')", TypeError, "whole number"),
    ],
)
async def test_a_mistake_is_named_and_stores_nothing(code, error, text):
    async with ek.open_system(":memory:", max_bytes=4096, max_items=100) as system:
        grain = system.lookup(Careless, 1)
        with pytest.raises(error, match=text):
            await grain.run(code)
        assert await grain.lines.read() == []


async def test_a_private_log_cannot_be_read_through_a_ref(system):
    with pytest.raises(AttributeError, match="private Log"):
        system.lookup(Chat, 1)._notes.follow()


@pytest.mark.parametrize(
    ("field", "text"),
    [
        ("lines = ek.Log()", "needs an annotation"),
        ("lines: ek.Log[int] = []", r"must be ek\.Log\(\)"),
        ("lines: ek.Log[int] = ek.Log(keep=0)", "keep of ek.Log"),
        ("lines: list = [ek.Log()]", "only be a grain's field"),
    ],
)
def test_a_wrong_declaration_is_refused(release, field, text):
    with pytest.raises(ek.DeclarationError, match=text):
        release(f"@ek.grain\nclass Wrong:\n    {field}")


async def test_a_missing_entry_is_an_error_and_no_gap(system, store):
    chat = system.lookup(Chat, 1)
    await chat.count_on(3)
    key, _ = (await store.records("Chat", LOG, prefix_end(LOG), 9))[2]
    await store.commit([Change(records_of="Chat", records=[DropRecord(key)])])
    with pytest.raises(ek.SchemaError, match="entry 1 is missing"):
        await chat.lines.read()


async def test_history_leaves_a_log_out_and_a_restore_leaves_it_alone(system):
    @ek.grain
    @ek.history()
    class Kept(Chat):
        pass

    chat = system.lookup(Kept, 1)
    await chat.count_on()
    await chat.count_on()
    await chat.say("only an entry")
    assert [list(revision.changes) async for revision in system.history(chat)] == [["turns"]] * 2
    with pytest.raises(AttributeError, match="is a Log"):
        (await system.state_at(chat, 1)).lines.last(1)
    await system.restore(chat, 1)
    assert await chat.lines.read() == [0, 1, "only an entry"]
