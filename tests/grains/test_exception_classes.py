"""An exception arrives as its own class, with its text and details, by whichever way it comes."""

import base64
import dataclasses
import traceback

import httpx
import openai
import postgres
import psycopg
import pydantic
import pydantic_core
import pytest
import trio
from raisable import KINDS, Form, Holder, Login, Socket, check, outcome

import einkorn as ek
import einkorn.testing

MAKERS = {kind: make for kind, (make, _, _) in KINDS.items()}
heard = {}


async def caught(call):
    try:
        await call
    except Exception as error:
        return error
    pytest.fail("it did not raise")


@ek.grain
@ek.retry(attempts=1)
class Thrower:
    @ek.raises(Exception)
    async def refuse(self, kind):
        raise MAKERS[kind]()

    async def crash(self, kind):
        raise ExceptionGroup("crash", [MAKERS[kind](), RuntimeError()])

    async def on_parked(self, message, error):
        heard[message.arguments["kind"]] = error.exceptions[0]
        await ek.publish("parked", None)


@ek.grain
@ek.tombstone(replay=True)
class Asker:
    async def ask_all(self):
        for kind in KINDS:
            heard[kind] = await caught(ek.lookup(Thrower, 1).refuse(kind))
        raise RuntimeError("to be replayed")


@pytest.fixture(autouse=True)
def forget():
    heard.clear()


@pytest.fixture
async def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("e") / "store"
    async with ek.open_system(folder, classes=[Thrower]), ek.connect(folder) as client:
        yield client


@pytest.fixture
def sent(client, monkeypatch):
    async def sent(error):
        monkeypatch.setitem(MAKERS, "given", lambda: error)
        return await caught(client.lookup(Thrower, 1).refuse("given"))

    return sent


async def test_through_a_client(client):
    for kind in KINDS:
        error = await caught(client.lookup(Thrower, 1).refuse(kind))
        check(kind, error)
        assert "in refuse" in "".join(traceback.format_exception(error))


async def test_on_a_keyed_repeat(system):
    for kind in KINDS:
        thrower = ek.options(system.lookup(Thrower, 1), idempotency_key=kind)
        await caught(thrower.refuse(kind))
        check(kind, await caught(thrower.refuse(kind)))


async def test_in_on_parked(system):
    async with system.subscribe("parked") as parked:
        for number, kind in enumerate(KINDS):
            await ek.tell(system.lookup(Thrower, number).crash, kind)
            await parked.receive()
            check(kind, heard[kind])


async def test_in_a_replay():
    async with ek.open_system(":memory:") as system:
        await caught(system.lookup(Asker, 1).ask_all())
        [tombstone] = await system.tombstones.list()
        capsule = (await system._node.archive.read_full(tombstone.sequence)).recording
    heard.clear()
    with pytest.raises(RuntimeError, match="to be replayed"):
        await trio.to_thread.run_sync(ek.testing.replay, Asker, base64.b64encode(capsule).decode())
    for kind in KINDS:
        check(kind, heard[kind])


async def test_one_that_has_travelled_can_travel_on(client, sent):
    for kind in KINDS:
        check(kind, await sent(await caught(client.lookup(Thrower, 1).refuse(kind))))


async def test_openai(sent):
    request = httpx.Request("GET", "http://model.invalid", headers={"Authorization": "hunter2"})
    response = httpx.Response(429, request=request)
    error = await sent(openai.RateLimitError("wait", response=response, body={"code": "slow"}))
    assert type(error) is openai.RateLimitError
    assert (str(error), error.status_code, error.code) == ("wait", 429, "slow")
    assert "hunter2" not in repr(vars(error))


async def test_psycopg_keeps_its_diagnostics(sent):
    def violate():
        with postgres.shared().connect() as connection:
            connection.execute("create temp table t (n int constraint once unique)")
            return outcome(connection.execute, "insert into t values (1), (1)")

    raised = await trio.to_thread.run_sync(violate)
    error = await sent(raised)
    assert (type(error), str(error)) == (psycopg.errors.UniqueViolation, str(raised))
    assert (error.sqlstate, error.diag.constraint_name) == ("23505", "once")
    assert raised.pgresult is not None


async def test_a_validation_error_whose_input_cannot_travel(sent):
    error = await sent(outcome(Form, age=Socket(), name="root"))
    assert type(error) is pydantic.ValidationError
    assert [(line["type"], line["loc"], line["input"]) for line in error.errors()] == [
        ("int_type", ("age",), "<a socket>"),
        ("value_error", ("name",), "root"),
    ]
    assert error.__notes__ == ["einkorn left out what could not travel: a Socket"]


async def test_a_validation_error_with_thousands_of_lines(sent):
    raised = outcome(pydantic.TypeAdapter(list[Form]).validate_python, [{"name": "root"}] * 1200)
    assert (await sent(raised)).json() == raised.json()


async def test_a_validation_error_past_the_limit_keeps_its_first_lines(sent):
    raised = outcome(pydantic.TypeAdapter(list[int]).validate_python, ["x"] * 5001)
    error = await sent(raised)
    assert error.errors() == raised.errors()[:5000]
    assert error.__notes__ == ["einkorn left out what could not travel: the last 1 of its errors"]


async def test_secrets_stay_masked(sent):
    class Password:
        def __repr__(self):
            return "hunter2"

    for raised in (
        outcome(Form, age=pydantic.SecretStr("hunter2")),
        outcome(Login, pin=Password()),
    ):
        error = await sent(raised)
        assert type(error) is pydantic.ValidationError
        assert "hunter2" not in f"{error} {error.errors()} {error.json()}"


async def test_no_code_of_a_class_runs_to_rebuild_it(sent):
    ran = []

    @dataclasses.dataclass
    class Checked:
        number: int

        def __post_init__(self):
            ran.append("post_init")

    @dataclasses.dataclass
    class Scratch:
        path: str

        def __del__(self):
            ran.append("del")

    class Watched(Holder):
        def __new__(cls, *args, **kwargs):
            ran.append("new")
            return super().__new__(cls)

        checked = property(lambda self: vars(self)["checked"], lambda self, _: ran.append("set"))

    raised = Watched("no", checked=Checked(1), scratch=Scratch("/"))
    ran.clear()
    error = await sent(raised)
    assert (type(error), error.checked.number, ran) == (Watched, 1, [])
    assert error.__notes__ == ["einkorn left out what could not travel: scratch"]


async def test_the_hooks_of_a_registered_class_decide_what_travels(sent):
    @dataclasses.dataclass
    class Card:
        number: str

    ek.register(Card, encode=lambda card: card.number[-4:], decode=Card)
    error = await sent(Holder("no", cards=[Card("12345678"), KeyError()]))
    assert error.cards[0] == Card("5678")


async def test_parts_that_are_shared_many_times_over_are_left_out_quickly(sent):
    parts = [KeyError()]
    for _ in range(28):
        parts = [parts, parts]
    error = await sent(Holder("no", parts=parts, code=1))
    assert (type(error), error.code, hasattr(error, "parts")) == (Holder, 1, False)


async def test_a_class_that_only_its_own_constructor_can_make_is_a_remote_error(sent):
    error = await sent(outcome(pydantic_core.SchemaValidator, {"type": "nothing"}))
    assert (type(error), error.name) == (ek.RemoteError, "SchemaError")
