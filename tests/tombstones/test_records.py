"""What a tombstone holds, when it is written, how many are kept, and the sink."""

import os
from datetime import timedelta

import pytest
import trio
from flaky_store import FlakyStore

import einkorn as ek


class Parsing:
    seen: int = 0

    async def parse(self, text: str, base: int = 10) -> int:
        return int(text, base)

    async def swallow(self, things: object) -> None:
        if isinstance(things, list):
            things.append(ek.context().message_id)
        raise KeyError(ek.context().message_id)

    async def bump(self) -> None:
        self.seen += 1


def parser(declare=ek.grain, **policy):
    return declare(ek.tombstone(**policy)(type("Parser", (Parsing,), {})))


async def ref_to(system, cls):
    try:
        return system.lookup(cls, "p")
    except TypeError:
        return await system.spawn(cls)


async def crash(system, method, *args, **kwargs):
    with pytest.raises((ValueError, KeyError)):
        await method(*args, **kwargs)
    return next(iter(await system.tombstones.list(limit=1)), None)


either = pytest.mark.parametrize("declare", [ek.actor, ek.grain])


@either
async def test_every_field_is_filled_and_outlives_the_system(location, declare):
    @ek.grain
    class Caller:
        @ek.raises(KeyError)
        async def relay(self, to: object) -> None:
            await to.swallow("secret")

    async with ek.open_system(location) as system:
        ref, before = await ref_to(system, parser(declare)), ek.now()
        t = await crash(system, system.lookup(Caller, "c").relay, ref)
        assert before <= t.timestamp <= ek.now()
        assert t.subject == (await ek.status(ref)).name
    assert (t.sequence, t.spec, t.method, t.reason) == (1, "Parser", "swallow", "abnormal")
    assert (t.error_type, t.error_message) == ("KeyError", repr(t.message_id))
    assert (t.attempts, t.sender, t.trace_id) == (1, "Caller/c", None)
    assert t.replayable == (declare is ek.grain)
    assert t.node.endswith(f":{os.getpid()}")
    assert "raise KeyError" in t.traceback
    assert (len(t.code_version), len(t.input_digest)) == (12, 24)
    assert "secret" not in repr(t)
    async with ek.open_system(location) as system:
        assert await system.tombstones.list() == [t]


@either
async def test_it_is_on_disk_before_the_caller_hears(location, declare):
    store, heard = await FlakyStore.open(location), []

    async def call(ref):
        with pytest.raises(ValueError, match="invalid literal"):
            await ref.parse("x")
        heard.append(await store.count_tombstones())

    async with ek.open_system(store) as system, trio.open_nursery() as nursery:
        ref = await ref_to(system, parser(declare))
        with store.holding_commits():
            nursery.start_soon(call, ref)
            await store.quiet()
            assert heard == []
    assert heard == [1]


@pytest.mark.parametrize("reason", ek.StopReason)
async def test_only_unclean_stops_leave_one(system, reason):
    await ek.stop(await system.spawn(parser(ek.actor)), reason)
    expected = [] if reason in ("normal", "shutdown") else [reason]
    assert [t.reason for t in await system.tombstones.list()] == expected


@either
async def test_a_class_can_do_without(system, declare):
    ref = await ref_to(system, parser(declare, enabled=False))
    assert await crash(system, ref.parse, "x") is None


@either
async def test_any_value_can_be_observed_in_a_crash(location, declare):
    cls = ek.observe(state="full", current_message="full")(parser(declare))
    async with ek.open_system(location) as system:
        ref = await ref_to(system, cls)
        for value in [2**100, {1: -(2**70)}, "\ud800", b"\xff", float("nan"), "x" * 9999, ref]:
            t = await crash(system, ref.swallow, value)
            observed = (await system._node.archive.read_full(t.sequence)).observed
            assert list(observed["message"]["arguments"]) == ["things"]


async def test_listing_filters_and_is_newest_first(autojump_clock, system):
    cls, start = parser(), ek.now()
    for key in "abab":
        await crash(system, system.lookup(cls, key).parse, "x")
        await trio.sleep(10)

    async def sequences(**filters):
        return [t.sequence for t in await system.tombstones.list(**filters)]

    assert await sequences() == [4, 3, 2, 1]
    assert await sequences(subject="Parser/a") == [3, 1]
    assert await sequences(since=start + timedelta(seconds=10), limit=9) == [4, 3, 2]
    assert (await sequences(limit=1), await sequences(limit=0)) == ([4], [])
    with pytest.raises(ValueError, match="naive"):
        await sequences(since=start.replace(tzinfo=None))


async def test_the_store_keeps_only_the_newest(location):
    async with ek.open_system(location, max_tombstones=5) as system:
        ref = system.lookup(parser(), 1)
        for _ in range(12):
            await crash(system, ref.parse, "x")
        assert [t.sequence for t in await system.tombstones.list()] == [12, 11, 10, 9, 8]


async def test_the_index_in_memory_is_bounded(autojump_clock, system):
    @ek.actor
    class Victim:
        pass

    ref = await system.spawn(Victim)
    for _ in range(4100):
        await ek.fail(ref)
    [newest] = await system.tombstones.list(limit=1)
    verdict = system.tombstones.classify(newest, window=10**9)
    assert (verdict.matches, verdict.oldest_sequence) == (4096, 5)


@either
async def test_the_digest_follows_the_message_as_sent(system, declare):
    ref = await ref_to(system, parser(declare))

    async def digest(method, *args, **kwargs):
        return (await crash(system, method, *args, **kwargs)).input_digest

    assert await digest(ref.parse, "x") == await digest(ref.parse, text="x")
    assert await digest(ref.parse, "x") != await digest(ref.parse, "y")
    assert await digest(ref.swallow, [1]) == await digest(ref.swallow, [1])
    assert await digest(ref.swallow, {1, 9}) == await digest(ref.swallow, {9, 1})


@either
@pytest.mark.parametrize("includes", [(), ("payload",), ("state",), ("payload", "state")])
async def test_the_digest_covers_what_the_class_says(system, declare, includes):
    ref = await ref_to(system, parser(declare, digest_includes=includes))
    first = (await crash(system, ref.parse, "x")).input_digest
    assert ((await crash(system, ref.parse, "y")).input_digest != first) == ("payload" in includes)
    assert (await crash(system, ref.swallow, "x")).input_digest != first
    await ref.bump()
    assert ((await crash(system, ref.parse, "x")).input_digest != first) == ("state" in includes)


async def test_the_digest_is_keyed_for_each_store(location):
    digests, cls = [], parser()
    for place in (location, location, ":memory:"):
        async with ek.open_system(place) as system:
            digests.append((await crash(system, system.lookup(cls, 1).parse, "x")).input_digest)
    assert digests[0] == digests[1] != digests[2]


@either
@pytest.mark.parametrize("slow", [False, True])
async def test_the_sink_gets_each_in_order_without_payloads(autojump_clock, declare, slow):
    got = []

    async def slowly(tombstone):
        await trio.sleep(1)
        got.append(tombstone)

    cls = ek.observe(state="full", current_message="full")(parser(declare))
    async with ek.open_system(":memory:", tombstone_sink=slowly if slow else got.append) as system:
        ref = await ref_to(system, cls)
        listed = [await crash(system, ref.swallow, "secret") for _ in range(3)]
        assert len(got) == (0 if slow else 3)
    assert got == listed
    assert "secret" not in repr(got)
    assert (system.statistics().sink_appends, system.statistics().sink_failures) == (3, 0)


async def raise_later(tombstone):
    await trio.sleep(1)
    raise OSError("the collector is down")


async def raise_when_late(tombstone):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.sleep_forever)
        try:
            await trio.sleep_forever()
        finally:
            raise OSError("the connection cannot be closed")


@pytest.mark.parametrize(
    "sink", [lambda t: 1 / 0, raise_later, lambda t: trio.sleep_forever(), raise_when_late]
)
async def test_a_bad_sink_is_counted_and_harms_nothing(autojump_clock, sink):
    async with ek.open_system(":memory:", tombstone_sink=sink) as system:
        ref = system.lookup(parser(), 1)
        assert [(await crash(system, ref.parse, "x")).sequence for _ in range(3)] == [1, 2, 3]
        assert (await ref.parse("7"), trio.current_time()) == (7, 0)
    assert (system.statistics().sink_appends, system.statistics().sink_failures) == (0, 3)


async def test_a_stalled_sink_leaves_time_for_the_hooks_of_a_shutdown(autojump_clock):
    stopped = []

    @ek.actor
    class Bystander:
        async def on_stop(self, exit):
            await trio.sleep(1)
            stopped.append(exit)

    async with ek.open_system(":memory:", tombstone_sink=lambda t: trio.sleep_forever()) as system:
        await system.spawn(Bystander)
        await crash(system, system.lookup(parser(), 1).parse, "x")
    assert len(stopped) == 1


async def test_a_stalled_sink_has_a_bounded_queue(autojump_clock):
    async with ek.open_system(":memory:", tombstone_sink=lambda t: trio.sleep_forever()) as system:
        ref = system.lookup(parser(), 1)
        for _ in range(1030):
            await crash(system, ref.parse, "x")
        assert system.statistics().sink_failures == 6
