"""Which exceptions are answers, which are crashes, and what the log shows of them."""

import threading
from dataclasses import dataclass

import pytest
import trio

import einkorn as ek


class No(ek.Refusal):
    pass


@ek.actor
@ek.raises(LookupError)
class Raiser:
    def __init__(self, error):
        self.error, self.turns = error, 0

    @ek.raises(ValueError)
    async def fast(self):
        self.turns += 1
        raise self.error

    @ek.raises(ValueError)
    async def slow(self):
        self.turns += 1
        await trio.lowlevel.checkpoint()
        raise self.error

    async def unlisted(self):
        self.turns += 1
        raise self.error

    async def survived(self):
        return self.turns > 0


def group(*errors):
    return ExceptionGroup("several", errors)


class NeedsKeywords(Exception):
    def __init__(self, *, code):
        super().__init__(f"code {code}")
        self.lock = threading.Lock()


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError

    __repr__ = __str__


class Falsy(Exception):
    def __len__(self):
        return 0


@dataclass(frozen=True)
class Frozen(Exception):
    code: int


ANSWERS = [No(1), ValueError(), UnicodeError(), KeyError(), group(No(), group(ValueError()))]
CRASHES = [
    *(OSError(2, "gone"), group(No(), OSError()), ek.MailboxFull("of another actor")),
    *(NeedsKeywords(code=7), Unprintable(), Falsy(), Frozen(7), OSError("\ud800\0")),
]


@pytest.mark.parametrize("method", ["fast", "slow"])
@pytest.mark.parametrize("error", ANSWERS + CRASHES, ids=lambda error: type(error).__name__)
async def test_the_caller_gets_the_exception_and_only_a_crash_restarts(system, method, error):
    raiser = await system.spawn(Raiser, error)
    with pytest.raises(type(error)) as caught:
        await getattr(raiser, method)()
    assert caught.value.args == error.args
    assert await raiser.survived() == (error in ANSWERS)


async def test_raises_on_one_method_says_nothing_of_another(system):
    raiser = await system.spawn(Raiser, ValueError())
    with pytest.raises(ValueError):
        await raiser.unlisted()
    assert not await raiser.survived()


@pytest.mark.parametrize("method", ["fast", "slow"])
async def test_stop_iteration_is_a_crash_and_not_a_result(system, method):
    raiser = await system.spawn(Raiser, StopIteration("no result"))
    with pytest.raises(RuntimeError, match="StopIteration"):
        await getattr(raiser, method)()


async def test_a_refused_ask_is_not_logged_but_a_refused_tell_is(system, caplog):
    raiser = await system.spawn(Raiser, No("not today"))
    with pytest.raises(No):
        await raiser.fast()
    assert not caplog.records
    await ek.tell(raiser.fast)
    assert await raiser.survived()
    assert system.statistics().failed_tells == 1
    assert [record.name for record in caplog.records] == ["einkorn"]
    assert "not today" in caplog.text


@pytest.mark.parametrize("kind", [No, OSError])
async def test_control_characters_are_escaped_in_the_log(system, caplog, kind):
    raiser = await system.spawn(Raiser, kind("%s\x1b[2J\r\nforged"))
    await ek.tell(raiser.fast)
    await raiser.survived()
    message = caplog.messages[0]
    assert r"%s\x1b[2J\r\nforged" in message.split("\n")[0]
    assert message.replace("\n", "").isprintable()


@pytest.mark.parametrize("kind", [No, OSError])
async def test_a_huge_error_makes_a_bounded_log_entry(system, caplog, kind):
    raiser = await system.spawn(Raiser, kind("x" * 1_000_000))
    await ek.tell(raiser.fast)
    await raiser.survived()
    size = len(caplog.text)
    caplog.clear()
    assert 0 < size < 50_000


@pytest.mark.parametrize("kind", [No, OSError])
async def test_a_stream_of_failures_makes_a_trickle_of_log(system, autojump_clock, caplog, kind):
    raiser = await system.spawn(Raiser, kind())
    for _ in range(100):
        await ek.tell(raiser.fast)
    await trio.sleep(1000)
    await ek.tell(raiser.fast)
    await raiser.survived()
    assert len(caplog.records) < 50
    assert "more like it" in caplog.text
