"""Whatever a handler raises, the caller learns its name, text and traceback, and the link lives."""

import traceback

import attrs
import pytest
from awkward import Locked, Mute, Picky

import einkorn as ek


@attrs.define
class Declined(ek.Refusal):
    message: str
    retry_after: float | None = None


AWKWARD = {
    "slots": lambda: Declined("no funds"),
    "typo": lambda: {"pin": 1234}.pin,
    "keywords": lambda: Picky(code=7),
    "lock": Locked,
    "mute": Mute,
    "group": lambda: ExceptionGroup("both", [Picky(code=1), Locked()]),
    "huge": lambda: ExceptionGroup("many", [ValueError("x" * 9000) for _ in range(60)]),
}


@ek.grain
class Thrower:
    async def throw(self, which):
        raise AWKWARD[which]()

    async def ping(self):
        return "pong"


async def caught(client, which):
    thrower = client.lookup(Thrower, "t")
    with pytest.raises(Exception) as raised:
        await thrower.throw(which)
    assert "in throw" in "".join(traceback.format_exception(raised.value))
    assert await thrower.ping() == "pong"
    return raised.value


async def test_required_keyword_arguments(client):
    error = await caught(client, "keywords")
    assert (type(error), error.code, str(error)) == (Picky, 7, "code 7")


async def test_attributes_in_slots(client):
    error = await caught(client, "slots")
    assert (error.message, error.retry_after) == ("no funds", None)


async def test_an_attribute_error_leaves_its_object_behind(client):
    error = await caught(client, "typo")
    assert (type(error), error.name, error.obj) == (AttributeError, "pin", None)


async def test_a_lock_attribute(client):
    error = await caught(client, "lock")
    assert isinstance(error, ek.RemoteError)
    assert (error.name, error.text) == ("Locked", "holds a lock")


async def test_a_broken_str(client):
    assert type(await caught(client, "mute")) is Mute


async def test_a_group(client):
    picky, locked = (await caught(client, "group")).exceptions
    assert (picky.code, locked.name) == (1, "Locked")


async def test_one_that_is_too_large_for_a_frame(store):
    async with ek.open_system(store, max_bytes=1000), ek.connect(store) as client:
        assert (await caught(client, "huge")).name == "ExceptionGroup"
