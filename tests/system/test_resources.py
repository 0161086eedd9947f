"""`ek.resource`: open before the first turn, closed after the last hook."""

import signal
import traceback
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial

import pytest
import trio
from trio.testing import MockClock

import einkorn as ek


class Diary(list):
    pass


@ek.grain
class Writer:
    diary: Diary = ek.consume()

    async def write(self) -> None:
        self.diary.append("turn")

    async def on_deactivate(self) -> None:
        await trio.sleep(0)
        self.diary.append("on_deactivate")


@ek.actor
class Scribe:
    diary: Diary = ek.consume()

    def on_stop(self, exit) -> None:
        self.diary.append("on_stop")


@asynccontextmanager
async def opened(diary, name="diary"):
    await trio.sleep(0)
    diary.append(f"open {name}")
    try:
        yield diary
    finally:
        await trio.sleep(0)
        diary.append(f"close {name}")


@asynccontextmanager
async def running(task):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(task, nursery)
        yield


def system_with(diary, other=None, store=":memory:"):
    provide = {Diary: ek.resource(partial(opened, diary))}
    return ek.open_system(store, provide=provide | ({int: ek.resource(other)} if other else {}))


@pytest.mark.parametrize("ending", ["return", "raise", "cancel"])
async def test_they_close_in_reverse_after_the_last_hook_however_the_block_ends(ending):
    diary = Diary()
    expected = pytest.raises(KeyError) if ending == "raise" else nullcontext()
    with expected, trio.CancelScope() as scope:
        async with system_with(diary, partial(opened, diary, "other")) as system:
            await system.spawn(Scribe)
            await system.lookup(Writer, "a").write()
            if ending == "raise":
                raise KeyError
            if ending == "cancel":
                scope.cancel()
                await trio.sleep_forever()
    work = ["turn", "on_deactivate", "on_stop"]
    assert diary == ["open diary", "open other", *work, "close other", "close diary"]


async def test_stored_mail_waits_for_the_resources(location):
    async with ek.open_system(location, classes=[]) as system:
        await ek.tell(system.lookup(Writer, "a").write)
    diary = Diary()
    async with system_with(diary, store=location) as system:
        await ek.testing.settle(system)
    assert diary == ["open diary", "turn", "on_deactivate", "close diary"]


async def test_one_that_fails_to_open_closes_the_others_and_frees_the_store(location):
    diary = Diary()
    with pytest.raises(ZeroDivisionError):
        async with system_with(diary, lambda: 1 / 0, location):
            pytest.fail("the block ran")
    assert diary == ["open diary", "close diary"]
    async with ek.open_system(location):
        pass


async def test_no_resource_can_swallow_the_failure_of_another():
    @asynccontextmanager
    async def forgiving():
        with suppress(Exception):
            yield

    provide = {str: ek.resource(forgiving), int: ek.resource(lambda: 1 / 0)}
    with pytest.raises(ZeroDivisionError):
        async with ek.open_system(":memory:", provide=provide):
            pass


async def test_a_slow_opening_can_be_cancelled(autojump_clock):
    @asynccontextmanager
    async def stuck():
        yield await trio.sleep_forever()

    diary = Diary()
    with trio.move_on_after(1):
        async with system_with(diary, stuck):
            pytest.fail("the block ran")
    assert (diary, trio.current_time()) == (["open diary", "close diary"], 1)


async def test_an_error_on_closing_comes_out_and_the_others_still_close():
    @asynccontextmanager
    async def faulty():
        yield
        raise OSError("on closing")

    diary = Diary()
    with pytest.raises(OSError, match="on closing") as caught:
        async with system_with(diary, faulty):
            raise KeyError
    assert isinstance(caught.value.__context__, KeyError)
    assert diary[-1] == "close diary"


@pytest.mark.parametrize("when", ["on opening", "in use"])
async def test_an_error_on_closing_hides_none_that_came_before(autojump_clock, when):
    @asynccontextmanager
    async def faulty(name):
        yield
        try:
            raise KeyError(f"why {name} failed")
        finally:
            raise OSError(f"{name} on closing")

    async def crash(_):
        await trio.sleep(1)
        raise ZeroDivisionError

    broken = partial(running, crash) if when == "in use" else lambda: 1 / 0
    provide = {name: ek.resource(partial(faulty, name)) for name in "ab"}
    with pytest.raises(OSError, match="a on closing") as caught:
        async with ek.open_system(":memory:", provide=provide | {int: ek.resource(broken)}):
            await trio.sleep(100)
    story = "".join(traceback.format_exception(caught.value))
    for part in ("ZeroDivisionError", "why b failed", "b on closing", "why a failed"):
        assert part in story


def test_ctrl_c_while_one_closes_cancels_that_and_the_others_still_close():
    @asynccontextmanager
    async def slow():
        yield
        signal.raise_signal(signal.SIGINT)
        await trio.sleep(5)
        diary.append("close slow")

    async def main():
        async with system_with(diary, slow):
            pass

    diary = Diary()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # it may have been ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            trio.run(main, clock=MockClock(autojump_threshold=0))
    finally:
        signal.signal(signal.SIGINT, before)
    assert diary == ["open diary", "close diary"]


async def test_a_nursery_that_never_ends_is_cancelled_at_the_timeout(autojump_clock, caplog):
    diary = Diary()
    async with system_with(diary, partial(running, lambda _: trio.sleep_forever())):
        await trio.sleep(100)
    assert (diary[-1], trio.current_time()) == ("close diary", 110)
    assert "the resource int did not close" in caplog.text


@pytest.mark.parametrize("crashes", [True, False])
async def test_one_that_ends_early_ends_the_block_and_the_others_outlast_the_hooks(
    autojump_clock, crashes
):
    async def task(nursery):
        await trio.sleep(1)
        if crashes:
            raise OSError
        nursery.cancel_scope.cancel()

    diary = Diary()
    with pytest.RaisesGroup(OSError) if crashes else pytest.raises(RuntimeError, match="itself"):
        async with system_with(diary, partial(running, task)) as system:
            await system.lookup(Writer, "a").write()
            await trio.sleep(100)
    assert diary == ["open diary", "turn", "on_deactivate", "close diary"]


@pytest.mark.parametrize("wrong", [1, opened(Diary())])
def test_it_takes_a_factory(wrong):
    with pytest.raises(TypeError, match="a function that returns"):
        ek.resource(wrong)
