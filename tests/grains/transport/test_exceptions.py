"""Whatever a handler raises, the caller learns its name, text and traceback, and the link lives."""

import traceback
from contextlib import closing

import attrs
import pydantic
import pytest
from awkward import Locked, Mute, Picky
from processes import Child, python

import einkorn as ek


@attrs.define
class Declined(ek.Refusal):
    message: str
    retry_after: float | None = None


def heavy():
    error = Picky(code="x" * 100_000)
    error.args = ("heavy",)
    return error


AWKWARD = {
    "slots": lambda: Declined("no funds"),
    "typo": lambda: {"pin": 1234}.pin,
    "keywords": lambda: Picky(code=7),
    "lock": Locked,
    "mute": Mute,
    "group": lambda: ExceptionGroup("both", [Picky(code=1), Locked()]),
    "huge": lambda: ExceptionGroup("many", [ValueError("x" * 9000) for _ in range(60)]),
    "heavy": heavy,
    "invalid": lambda: pydantic.TypeAdapter(list[int]).validate_python(["x"] * 2000),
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
    assert (type(error), str(error), hasattr(error, "lock")) == (Locked, "holds a lock", False)
    assert error.__notes__ == ["einkorn left out what could not travel: lock"]


async def test_a_broken_str(client):
    assert type(await caught(client, "mute")) is Mute


async def test_a_group(client):
    picky, locked = (await caught(client, "group")).exceptions
    assert (picky.code, type(locked)) == (1, Locked)


async def test_one_that_is_too_large_for_a_frame(store):
    async with ek.open_system(store, max_bytes=1000), ek.connect(store) as client:
        group = await caught(client, "huge")
    assert isinstance(group, ExceptionGroup)
    assert {type(member) for member in group.exceptions} == {ValueError}
    assert f"the last {60 - len(group.exceptions)} of its members" in group.__notes__[0]


async def test_an_attribute_that_is_too_large_costs_only_itself(store):
    async with ek.open_system(store, max_bytes=1000), ek.connect(store) as client:
        error = await caught(client, "heavy")
    assert (type(error), str(error), hasattr(error, "code")) == (Picky, "heavy", False)


async def test_a_validation_error_that_is_too_large_keeps_its_first_lines(store):
    async with ek.open_system(store, max_bytes=1000), ek.connect(store) as client:
        error = await caught(client, "invalid")
    assert (type(error), error.errors()[0]["input"]) == (pydantic.ValidationError, "x")
    assert f"the last {2000 - error.error_count():,} of its errors" in error.__notes__[0]


SHOP = """
import dataclasses, enum, sys, trio
import einkorn as ek

class Reason(enum.Enum):
    LATE = 1

@dataclasses.dataclass
class Receipt:
    reason: Reason

class Declined(ek.Refusal):
    pass

class Timeout(ek.Refusal):
    pass

class Empty(Exception):
    pass

def status(code):
    class Status(ek.Refusal):
        pass
    return Status

NotFound, Conflict = status(404), status(409)
UNNAMED = [status(500), status(503)]

@ek.grain
class Till:
    async def fail(self, source: str) -> None:
        raise eval(source)

async def serve():
    async with ek.open_system("data"):
        await trio.to_thread.run_sync(sys.stdin.read)

if __name__ == "__main__":
    trio.run(serve)
"""

CUSTOMER = """
import sys
import einkorn as ek

@ek.grain
class Till:
    async def fail(self, source: str) -> None: ...

def caught(source):
    try:
        client.call(client.lookup(Till, 1).fail, source)
    except Exception as error:
        return error

with ek.blocking.connect("data") as client:
    import other, queue
    assert type(caught("Empty()")) is ek.RemoteError
    error = caught("Timeout('late')")
    assert isinstance(error, ek.RemoteError) and isinstance(error, ek.Refusal), repr(error)
    assert (error.name, error.text) == ("Timeout", "late")

    error = caught("__import__('netrc').NetrcParseError('bad')")
    assert type(error) is ek.RemoteError and "netrc" not in sys.modules

    error = caught("KeyError(Reason.LATE)")
    assert (type(error), str(error)) == (KeyError, "<Reason.LATE: 1>")
    assert error.__notes__ == ["einkorn left out what could not travel: args[0]"]

    import shop
    error = caught("Declined(Receipt(Reason.LATE))")
    assert type(error) is shop.Declined
    assert error.args == (shop.Receipt(shop.Reason.LATE),)
    assert type(caught("Timeout()")) is shop.Timeout
    assert type(caught("NotFound()")) is shop.NotFound
    assert type(caught("Conflict()")) is shop.Conflict
    assert isinstance(caught("UNNAMED[0]()"), ek.RemoteError)
"""


def test_another_process_gets_the_classes_of_a_script_and_never_their_namesakes(store):
    (store.parent / "shop.py").write_text(SHOP.replace('"data"', repr(str(store))))
    (store.parent / "other.py").write_text("class Timeout(Exception): pass")
    with closing(Child(store.parent / "shop.py")) as host:
        python("-c", CUSTOMER.replace('"data"', repr(str(store))), cwd=store.parent)
        host.finish()
