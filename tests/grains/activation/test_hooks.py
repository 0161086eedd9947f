"""on_activate, on_deactivate, reconstruct, and what is provided."""

from contextlib import suppress

import pytest
import trio
from flaky_store import FlakyStore

import einkorn as ek


class Script:
    """What the hooks should do, and what they did."""

    def __init__(self, **actions):
        self.actions = actions
        self.log = []

    async def play(self, hook, grain):
        self.log.append(hook)
        if hook in self.actions:
            await self.actions[hook](grain)


@ek.grain
class Room:
    guests: list[str] = []
    opened: int = 0
    closed: int = 0
    index: set[str] = ek.ephemeral()
    script: Script = ek.consume()

    def reconstruct(self):
        self.script.log.append("reconstruct")
        self.index = set(self.guests)

    async def on_activate(self):
        self.opened += 1
        await self.script.play("activate", self)

    async def on_deactivate(self):
        self.closed += 1
        await self.script.play("deactivate", self)

    async def enter(self, guest, refuse=False):
        self.guests.append(guest)
        self.index.add(guest)
        if refuse:
            raise ek.Refusal
        return self.index

    async def leave(self):
        await ek.stop(ek.ref(self))
        self.guests.clear()

    async def read(self):
        return self.guests, self.opened, self.closed


async def crash(room):
    raise ZeroDivisionError


def open_with(store, script, **options):
    return ek.open_system(store, provide={Script: script}, **options)


async def test_hooks_run_in_order_and_their_changes_are_saved(location):
    script = Script()
    async with open_with(location, script) as system:
        room = system.lookup(Room, 1)
        assert script.log == []
        await room.enter("ann")
    assert script.log == ["reconstruct", "activate", "deactivate"]
    async with open_with(location, script) as system:
        assert await system.lookup(Room, 1).read() == (["ann"], 2, 1)
        assert await system.lookup(Room, 1).enter("bob") == {"ann", "bob"}


async def test_hooks_may_be_sync(system):
    @ek.grain
    class Plain:
        log: list[str] = []

        def on_activate(self):
            self.log.append("in")

        def on_deactivate(self):
            self.log.append("out")

        async def read(self):
            return self.log

    plain = system.lookup(Plain, 1)
    await plain.read()
    await ek.stop(plain)
    assert await plain.read() == ["in", "out", "in"]


async def test_a_rollback_rebuilds_ephemeral_fields_without_activating_again(store):
    async with open_with(store, Script()) as system:
        room = system.lookup(Room, 1)
        await room.enter("ann")
        with pytest.raises(ek.Refusal):
            await room.enter("eve", refuse=True)
        assert await room.enter("bob") == {"ann", "bob"}
        assert await room.read() == (["ann", "bob"], 1, 0)
        assert set((await store.load("Room", 1)).slots) == {"guests", "opened", "closed"}


async def test_every_caller_gets_the_error_of_on_activate_which_is_undone(store, start):
    go = trio.Event()

    async def crash_later(room):
        await go.wait()
        raise ZeroDivisionError

    script = Script(activate=crash_later)
    async with open_with(store, script) as system:
        room = system.lookup(Room, 1)
        calls = [await start(room.enter, guest) for guest in "abc"]
        go.set()
        for call in calls:
            with pytest.raises(ZeroDivisionError):
                await call.result()
        assert await store.count_tombstones() == 1
        script.actions.clear()
        assert await room.read() == ([], 1, 0)


async def test_a_grain_that_cannot_activate_backs_off_and_recovers(autojump_clock):
    store, script = await FlakyStore.open(":memory:"), Script(activate=crash)
    async with open_with(store, script) as system:
        for _ in range(600):
            with pytest.raises(ZeroDivisionError):
                await system.lookup(Room, 1).read()
            await trio.sleep(0.1)
        assert await store.count_tombstones() < 30
        script.actions.clear()
        assert await system.lookup(Room, 2).read() == ([], 1, 0)
        await trio.sleep(15)
        assert await system.lookup(Room, 1).read() == ([], 1, 0)


async def test_a_grain_that_cannot_activate_can_be_deleted(location):
    async with open_with(location, Script()) as system:
        await system.lookup(Room, 1).enter("ann")
    async with open_with(location, Script(activate=crash)) as system:
        with pytest.raises(ZeroDivisionError):
            await system.lookup(Room, 1).read()
        await system.delete(system.lookup(Room, 1))
        assert [key async for key in system.keys(Room)] == []


async def test_a_crash_in_on_deactivate_undoes_only_the_hook(store):
    async with open_with(store, Script(deactivate=crash)) as system:
        room = system.lookup(Room, 1)
        await room.enter("ann")
        await ek.stop(room)
        assert await store.count_tombstones() == 1
        assert await room.read() == (["ann"], 2, 0)


async def test_mail_before_during_and_after_on_deactivate_runs_once_in_order(store, start):
    go = trio.Event()
    async with open_with(store, Script(deactivate=lambda room: go.wait())) as system:
        room = system.lookup(Room, "hall")
        await room.enter("a")
        await start(ek.stop, room)
        for guest in "bcd":
            await start(room.enter, guest)
        go.set()
        await room.enter("e")
        assert await room.read() == (list("abcde"), 2, 1)


async def test_a_grain_that_stops_itself_commits_its_turn_first(location):
    async with open_with(location, Script()) as system:
        room = system.lookup(Room, 1)
        await room.enter("ann")
        await room.leave()
        assert await room.read() == ([], 2, 1)


async def test_an_on_activate_that_deletes_its_grain_does_not_spin(location):
    script = Script()

    async def expire(room):
        if script.log.count("activate") < 100:
            ek.delete_self()

    script.actions["activate"] = expire
    async with open_with(location, script) as system:
        with suppress(Exception):  # an answer or an error: either will do
            await system.lookup(Room, 1).read()
    assert script.log.count("activate") < 10


async def test_shutdown_waits_for_a_slow_on_deactivate(autojump_clock):
    store = await FlakyStore.open(":memory:")
    async with open_with(store, Script(deactivate=lambda room: trio.sleep(2))) as system:
        for key in range(50):
            await system.lookup(Room, key).enter("ann")
    async with open_with(store, Script()) as system:
        for key in range(50):
            assert await system.lookup(Room, key).read() == (["ann"], 2, 1)


async def test_shutdown_undoes_a_hook_that_never_returns(autojump_clock, caplog):
    store = await FlakyStore.open(":memory:")
    async with open_with(store, Script(deactivate=lambda room: trio.sleep_forever())) as system:
        room = system.lookup(Room, "hall")
        await room.enter("ann")
    assert trio.current_time() == 10
    assert "Room/hall" in caplog.text
    assert await store.count_tombstones() == 0
    with pytest.raises(ek.SystemClosed):
        await room.read()
    async with open_with(store, Script()) as system:
        assert await system.lookup(Room, "hall").read() == (["ann"], 2, 0)


async def test_a_missing_provision_fails_the_call_and_names_the_field(system):
    with pytest.raises(ek.EinkornError, match=r"Room\.script"):
        await system.lookup(Room, 1).read()


async def test_a_provision_may_be_keyed_by_a_subclass(location):
    class Rehearsal(Script):
        pass

    script = Rehearsal()
    async with ek.open_system(location, provide={Rehearsal: script}) as system:
        await system.lookup(Room, 1).read()
    assert "activate" in script.log


async def test_reconstruct_cannot_assign_a_durable_field(system):
    @ek.grain
    class Meddler:
        n: int = 0

        def reconstruct(self):
            self.n = 1

        async def read(self):
            return self.n

    with pytest.raises(AttributeError, match="reconstruct"):
        await system.lookup(Meddler, 1).read()


@ek.grain
class Relay:
    """Hands what it holds to the next one as it leaves."""

    to: int | None = None
    held: int = 0
    pause: float = 0.0

    async def on_deactivate(self):
        if self.to is not None:
            await trio.sleep(self.pause)
            held, self.held = self.held, 0
            await ek.lookup(Relay, self.to).take(held)

    async def link(self, to, pause=0.0):
        self.to, self.pause = to, pause

    async def take(self, amount):
        self.held += amount
        return self.held

    async def hang(self):
        await trio.sleep_forever()


async def test_hooks_that_call_each_other_do_not_hold_up_the_shutdown(autojump_clock, caplog):
    async with ek.open_system(":memory:") as system:
        await system.lookup(Relay, 1).link(2, 0.01)
        await system.lookup(Relay, 2).link(1, 0.02)
        await ek.stop(system.lookup(Relay, 2))
        began = trio.current_time()
    assert trio.current_time() - began < 2
    assert "keep calling each other" in caplog.text and "Relay/" in caplog.text


@pytest.mark.parametrize("stuck", [False, True])
async def test_a_grain_that_many_hooks_call_back_runs_its_own_last(autojump_clock, caplog, stuck):
    store = await FlakyStore.open(":memory:")
    async with ek.open_system(store) as system:
        for key in range(20):
            await system.lookup(Relay, key).link(key + 1)
        for key in range(30, 80):
            await system.lookup(Relay, key).link(0, key / 1000)
            await system.lookup(Relay, key).take(1)
        if stuck:
            ek.try_tell(system.lookup(Relay, 99).hang)
    assert "keep calling each other" not in caplog.text
    async with ek.open_system(store) as system:
        assert await system.lookup(Relay, 20).take(0) == 50
