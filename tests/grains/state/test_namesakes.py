"""Value classes of one name live side by side, and a value never comes back as another class."""

import enum
from dataclasses import dataclass, make_dataclass
from typing import Any, Generic, TypeVar

import pydantic
import pytest
from deploying import Deployer, call
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

import einkorn as ek

T = TypeVar("T")


@pytest.fixture
def deploy(monkeypatch):
    return Deployer(monkeypatch)


class Invoice:
    class Stage(enum.Enum):
        OPEN = 1

    @dataclass(frozen=True)
    class Step:
        n: int


class Delivery:
    class Stage(enum.Enum):
        OPEN = 1

    @dataclass(frozen=True)
    class Step:
        n: int


class Sheet(pydantic.BaseModel, Generic[T]):
    entries: list[T]


@ek.grain
class Counter:
    stages: list[Invoice.Stage | Delivery.Stage] = []
    steps: ek.Table[Invoice.Step | Delivery.Step, Any] = ek.Table()
    billed: Sheet[Invoice.Stage] | None = None
    sent: Sheet[Delivery.Stage] | None = None

    async def put(self, stages, steps, billed, sent):
        self.stages, self.steps, self.billed, self.sent = stages, steps, billed, sent

    async def get(self):
        return self.stages, dict(self.steps.items()), self.billed, self.sent


async def test_nested_and_generic_namesakes_come_back_as_themselves(location):
    values = (
        [Delivery.Stage.OPEN, Invoice.Stage.OPEN],
        {Invoice.Step(1): Delivery.Stage.OPEN, Delivery.Step(1): Invoice.Stage.OPEN},
        Sheet[Invoice.Stage](entries=[1]),
        Sheet[Delivery.Stage](entries=[1]),
    )
    await call(location, Counter, "put", *values)
    found = await call(location, Counter, "get")
    assert found == values
    assert list(map(type, found)) == list(map(type, values))


@ek.grain
class Chat:
    answers: list[ChatCompletion | Response] = []

    async def add(self, answers):
        self.answers += answers

    async def get(self):
        return self.answers


async def test_the_answers_of_a_vendors_sdk_come_back_whole(location):
    tool = {"id": "t", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    message = {"role": "assistant", "content": "hi", "tool_calls": [tool]}
    choice = {"index": 0, "finish_reason": "stop", "message": message}
    common = {"id": "c", "model": "m"}
    cite = {"type": "url_citation", "url": "u", "title": "t", "start_index": 0, "end_index": 1}
    text = {"type": "output_text", "text": "hi", "annotations": [cite]}
    said = {"id": "o", "type": "message", "role": "assistant", "content": [text]}
    answers = [
        ChatCompletion(**common, object="chat.completion", created=1, choices=[choice]),
        Response.construct(**common, object="response", created_at=1.0, output=[said], novel=1),
    ]
    await call(location, Chat, "add", answers)
    found = await call(location, Chat, "get")
    assert found == answers and found[1].output_text == "hi"
    assert found[0].model_dump_json() == answers[0].model_dump_json()


STATUS = """
class Status(enum.Enum):
    OPEN = 1
"""
DESK = """
import sys
Status = sys.modules[{home!r}].Status
@ek.grain
class Desk(Fields):
    status: Status | None = None
    other: {other} = None
"""


def desk(home, other="Any"):
    return DESK.format(home=home, other=other)


def namesake(home):
    return f"sys.modules[{home!r}].Status | None"


async def test_a_class_moves_to_another_module_and_back(location, deploy):
    for home in ("orders", "models", "orders", "elsewhere"):
        code = deploy(**{home: STATUS}, app=desk(home))
        if home == "orders":
            await call(location, code.app.Desk, "put", status=code.app.Status.OPEN)
        assert await call(location, code.app.Desk, "get", "status") is code.app.Status.OPEN
        await call(location, code.app.Desk, "put", other=code.app.Status.OPEN)


async def test_a_moved_class_keeps_its_values_when_a_namesake_comes(location, deploy):
    code = deploy(orders=STATUS, app=desk("orders"))
    await call(location, code.app.Desk, "put", status=code.orders.Status.OPEN)
    code = deploy(models=STATUS, tickets=STATUS, app=desk("models", namesake("tickets")))
    await call(location, code.app.Desk, "put", other=code.tickets.Status.OPEN)
    assert await call(location, code.app.Desk, "get", "status") is code.models.Status.OPEN
    assert await call(location, code.app.Desk, "get", "other") is code.tickets.Status.OPEN


async def test_a_class_that_moved_is_told_from_a_later_namesake_with_no_annotation(
    location, deploy
):
    code = deploy(orders=STATUS, app=desk("orders"))
    await call(location, code.app.Desk, "put", other=code.orders.Status.OPEN)
    code = deploy(models=STATUS, app=desk("models"))
    await call(location, code.app.Desk, "put", status=None)
    added = f"    ticket: {namesake('tickets')} = None"
    code = deploy(models=STATUS, tickets=STATUS, app=desk("models") + added)
    assert await call(location, code.app.Desk, "get", "other") is code.models.Status.OPEN


async def test_the_values_of_a_class_that_is_gone_do_not_pass_to_its_namesake(location, deploy):
    code = deploy(orders=STATUS, app=desk("orders"))
    await call(location, code.app.Desk, "put", status=code.orders.Status.OPEN)
    code = deploy(orders=STATUS, tickets=STATUS, app=desk("orders", namesake("tickets")))
    await call(location, code.app.Desk, "put", other=code.tickets.Status.OPEN)
    code = deploy(tickets=STATUS, app=desk("tickets", namesake("tickets")))
    with pytest.raises(ek.SchemaError, match=r"orders\.Status.*tickets\.Status"):
        await call(location, code.app.Desk, "get", "status")


def make_row(field):
    return make_dataclass("Row", [field])


async def test_two_classes_from_one_factory_are_refused_until_one_has_a_name(location):
    one, other = make_row("a"), make_row("b")

    @ek.grain
    class Ledger:
        async def echo(self, row: one | other):
            return row

    with pytest.raises(ek.DeclarationError, match=r"both \S+Row.*ek\.register\(cls, name="):
        await call(location, Ledger, "echo", one(1))
    ek.register(other, name="OtherRow")
    assert await call(location, Ledger, "echo", [one(1), other(1)]) == [one(1), other(1)]


async def test_a_twin_that_is_made_later_is_refused_before_it_is_stored(system):
    class Arguments(pydantic.BaseModel):
        pass

    @ek.grain
    class Toolbox:
        calls: list[Arguments] = []

        async def add(self, field):
            model = pydantic.create_model("Made", __base__=Arguments, **{field: (int, 0)})
            self.calls.append(model(**{field: 1}))

        async def get(self):
            return [made.model_dump() for made in self.calls]

    toolbox = system.lookup(Toolbox, "a")
    await toolbox.add("a")
    with pytest.raises(ek.NotSendable, match="could not be told apart"):
        await toolbox.add("b")
    assert await toolbox.get() == [{"a": 1}]


async def test_a_class_that_is_registered_again_takes_over_only_if_it_has_grown(system):
    def define(*fields):
        return ek.register(make_dataclass("Note", [(name, int, 0) for name in fields]))

    @ek.grain
    class Pad:
        notes: list = []

        async def add(self, note):
            self.notes.append(note)
            return self.notes

    pad, first = system.lookup(Pad, "a"), define("a")
    await pad.add(first(1))
    with pytest.raises(ek.NotSendable, match="could not be told apart"):
        await pad.add(define("b")(2))
    grown = define("a", "b")
    assert await pad.add(grown(2, 3)) == [grown(1), grown(2, 3)]
    with pytest.raises(ek.NotSendable, match="could not be told apart"):
        await pad.add(first(4))


async def test_a_function_may_make_each_release_of_a_class_for_a_system_of_its_own(location):
    def release(*fields):
        row = ek.register(make_dataclass("Entry", [(name, int, 0) for name in fields]))

        @ek.grain
        class Journal:
            rows: list[row] = []

            async def add(self, new):
                self.rows.append(new)
                return self.rows

        return Journal, row

    (first, old), (second, new) = release("a"), release("a", "b")
    assert await call(location, first, "add", old(1)) == [old(1)]
    assert await call(location, second, "add", new(2, 3)) == [new(1), new(2, 3)]
    assert await call(location, first, "add", old(4)) == [old(1), old(2), old(4)]


async def test_a_reload_may_move_a_class(system, deploy):
    old = deploy(orders=STATUS, app=desk("orders"))
    await system.lookup(old.app.Desk, "a").put(status=old.orders.Status.OPEN)
    new = deploy(models=STATUS, app=desk("models"))
    await system.reload(new.app.Desk)
    ref = system.lookup(new.app.Desk, "a")
    await ref.put(other=old.orders.Status.OPEN)
    assert await ref.get("status") is await ref.get("other") is new.models.Status.OPEN
