"""An agent of Pydantic AI in a workflow pays once for each model request and tool call."""

import asyncio
from contextlib import closing, suppress
from datetime import timedelta
from pathlib import Path

import pytest
import trio
from processes import Child
from pydantic_ai import (
    Agent,
    FunctionToolset,
    ModelHTTPError,
    ModelResponse,
    PartDeltaEvent,
    TextPart,
    Tool,
    ToolCallPart,
    UserError,
)
from pydantic_ai.capabilities import HandleDeferredToolCalls
from pydantic_ai.external_events import ExternalEventError, wait_for_external_event
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.models.test import TestModel

import einkorn as ek
from einkorn.aio.pydantic_ai import EinkornDurability, ExternalEvent

DAY = 86_400


@ek.aio.grain
class Job:
    tokens: ek.Log[tuple[str, str]] = ek.Log()
    saved: list[bytes] = []

    async def start(self):
        return await ek.start_task(self._run)

    async def save(self, messages: bytes):
        self.saved.append(messages)

    @ek.workflow
    async def _run(self):
        LOGS["job"] = self.tokens
        return await BODIES[ek.context().key]()


BODIES, LOGS = {}, {}


async def start(system, body):
    BODIES["job"] = body
    return await system.lookup(Job, "job").start()


async def resumed(system, body):
    """Run the body, and again from its steps a day later. Returns what it gave each time."""
    results = []

    async def then_sleep():
        results.append(await body())
        await ek.sleep(DAY)

    task = await start(system, then_sleep)
    await trio.sleep(DAY / 2)
    await ek.stop(system.lookup(Job, "job"))
    await ek.result(task)
    assert len(results) == 2
    return results


def agent_of(*tools, paid, capabilities=(), errors=()):
    """Its model calls each tool with each word of the prompt, all at once, and tells the result."""
    errors = list(errors)

    async def respond(messages, info):
        paid.append("model")
        if errors:
            raise errors.pop(0)
        if len(messages) > 1 or not tools:
            return ModelResponse([TextPart(" ".join(str(p.content) for p in messages[-1].parts))])
        words, names = messages[0].parts[0].content.split(), [t.name for t in info.function_tools]
        return ModelResponse([ToolCallPart(name, {"word": w}) for name in names for w in words])

    capabilities = [*capabilities, EinkornDurability()]
    return Agent(FunctionModel(respond), name="helper", tools=tools, capabilities=capabilities)


def shouter(paid, **options):
    async def shout(word: str) -> str:
        paid.append(word)
        await asyncio.sleep(10 / len(word))
        return word.upper()

    return Tool(shout, **options)


@pytest.mark.full
@pytest.mark.parametrize("hang", ["b", "model 1", "c"])
def test_a_kill_repeats_only_the_call_that_it_has_cut_short(tmp_path, hang):
    program = Path(__file__).with_name("paying_agent.py")
    calls = ["model 0", "a", "b", "model 1", "c", "model 2"]
    with closing(Child(program, tmp_path, hang)) as first:
        first.expect("ready")
        first.expect("paid", calls.index(hang) + 1)
        first.kill()
    with closing(Child(program, tmp_path, "nothing")) as second:
        assert second.expect("output") == "A B C"
    assert sorted(first.heard["paid"]) == sorted(calls[: calls.index(hang) + 1])
    assert second.heard["paid"] == calls[calls.index(hang) :]


async def test_runs_side_by_side_with_parallel_tools_keep_their_own_results(system, autojump_clock):
    agent = agent_of(shouter(paid := []), paid=paid)

    async def body():
        runs = await asyncio.gather(agent.run("a bb"), agent.run("ccc dddd"))
        return [(run.output, run.run_id, run.conversation_id) for run in runs]

    first, second = await resumed(system, body)
    assert first == second and [output for output, *_ in first] == ["A BB", "CCC DDDD"]
    assert first[0][1] != first[1][1]
    assert sorted(paid) == ["a", "bb", "ccc", "dddd", *["model"] * 4]


async def test_its_messages_are_the_same_again_so_a_grain_can_be_given_them(system, autojump_clock):
    agent = agent_of(shouter(paid := []), paid=paid)

    async def body():
        messages = (await agent.run("a")).all_messages_json()
        await ek.lookup(Job, "archive").save(messages)
        return messages

    first, second = await resumed(system, body)
    assert first == second


async def test_a_timeout_that_was_kept_is_not_missed_a_day_later(system, autojump_clock):
    agent = agent_of(shouter(paid := []), paid=paid)

    async def body():
        with pytest.raises(Exception, match=r"timed out|timeout|deadline"):
            await agent.run("b", timeout=5)
        return (await agent.run("a", timeout=60)).output

    assert await resumed(system, body) == ["A", "A"]
    assert paid == ["model", "b", "model", "a", "model"]


async def test_a_timeout_around_a_run_keeps_its_time_across_a_resumption(system, autojump_clock):
    async def ask(ctx, requests, token):
        pass

    tool = shouter(paid := [], requires_approval=True)
    agent = agent_of(tool, paid=paid, capabilities=[HandleDeferredToolCalls(ask)])

    async def body():
        with suppress(TimeoutError):
            async with asyncio.timeout(DAY):
                await agent.run("a")

    began, task = trio.current_time(), await start(system, body)
    await trio.sleep(DAY / 2)
    await ek.stop(system.lookup(Job, "job"))
    await ek.result(task)
    assert round((trio.current_time() - began) / DAY, 1) == 1
    assert paid == ["model"] and [key async for key in system.keys(ExternalEvent)] == []


async def test_a_request_is_retried_as_the_provider_asks_if_that_can_help(system, autojump_clock):
    busy = ModelHTTPError(429, "m", headers={"retry-after": "600"})
    agent = agent_of(paid=(paid := []), errors=[busy, ModelHTTPError(401, "m")])

    async def body():
        began = ek.now()
        with pytest.raises(ModelHTTPError) as raised:
            await agent.run("a")
        return raised.value.status_code, (ek.now() - began) // timedelta(minutes=1)

    assert await resumed(system, body) == [(401, 10)] * 2
    assert paid == ["model"] * 2


async def test_a_parked_agent_goes_on_at_the_request_that_failed(system, autojump_clock):
    agent = agent_of(paid=(paid := []), errors=[ModelHTTPError(401, "m")])

    async def body():
        return (await agent.run("a")).output

    task = await start(system, body)
    with pytest.raises(ek.WorkflowFailed):
        await ek.result(task)
    assert await system.parked.retry(await system.parked.list()) == 1
    assert await ek.result(task) == "a" and paid == ["model"] * 2


async def test_what_could_not_be_stored_is_refused(system, autojump_clock):
    async def odd(word: str):
        paid.append(word)
        return object()

    agent = agent_of(odd, paid=(paid := []))

    async def body():
        with pytest.raises(UserError, match="at runtime"):
            await agent.run("b", toolsets=[FunctionToolset([shouter(paid)], id="late")])
        with suppress(Exception):  # the tool has had its effect, so this must not hide it
            await agent.run("a")

    with pytest.raises(ek.WorkflowFailed, match=r"is parked.*cannot make JSON"):
        await ek.result(await start(system, body))
    assert paid == ["model", "a"]


async def test_a_tool_that_is_no_step_takes_steps_of_its_own(system, autojump_clock):
    async def nap(word: str) -> str:
        await ek.sleep(60)
        return await ek.step("note", lambda: paid.append(word) or word)

    agent = agent_of(Tool(nap, durable=False), paid=(paid := []))

    async def body():
        return (await agent.run("a b")).output

    assert await resumed(system, body) == ["a b"] * 2
    assert sorted(paid) == ["a", "b", "model", "model"]


async def test_it_is_a_plain_agent_in_a_step(system, autojump_clock):
    agent = agent_of(shouter(paid := []), paid=paid)

    async def plain():
        return (await agent.run("a b")).output

    task = await start(system, lambda: ek.step("whole", plain))
    assert await ek.result(task) == "A B"
    assert [step.name for step in await system.steps(task)] == ["whole"]


async def test_tokens_go_to_a_log_once_under_the_id_of_their_step(system, autojump_clock):
    async def stream(ctx, events):
        async for event in events:
            if isinstance(event, PartDeltaEvent):
                await ctx.deps.write((ek.context().message_id, event.delta.content_delta))

    durability = EinkornDurability(event_stream_handler=stream)
    agent = Agent(TestModel(custom_output_text="a b c"), name="writer", capabilities=[durability])

    async def body():
        return (await agent.run("go", deps=LOGS["job"])).output

    assert await resumed(system, body) == ["a b c"] * 2
    steps, tokens = zip(*await system.lookup(Job, "job").tokens.read(), strict=True)
    assert "".join(tokens) == "a b c" and len(set(steps)) == 1


async def ask_for_approval(system, paid):
    asked = []

    async def ask(ctx, requests, token):
        asked.append((token, requests.approvals[0].tool_call_id))

    tool = shouter(paid, requires_approval=True)
    agent = agent_of(tool, paid=paid, capabilities=[HandleDeferredToolCalls(ask)])

    async def body():
        return (await agent.run("a")).output

    task = await start(system, body)
    await trio.sleep(3 * DAY)
    await ek.stop(system.lookup(Job, "job"))
    ((token, call),) = asked
    return task, system.lookup(ExternalEvent, token), call


async def test_an_approval_can_come_days_later_and_counts_once(system, autojump_clock):
    task, event, call = await ask_for_approval(system, paid := [])
    assert await event.resolve({"approvals": {call: True}})
    assert not await event.fail("too late")
    assert await ek.result(task) == "A" and paid == ["model", "a", "model"]
    assert not await event.resolve({})
    assert [key async for key in system.keys(ExternalEvent)] == []


async def test_a_failed_approval_is_told_to_the_model(system, autojump_clock):
    task, event, _ = await ask_for_approval(system, paid := [])
    assert await event.fail("nobody is in")
    assert "nobody is in" in await ek.result(task) and "a" not in paid


async def test_a_cancel_ends_the_wait_for_an_approval(system, autojump_clock):
    task, event, _ = await ask_for_approval(system, [])
    await ek.cancel(task)
    with pytest.raises(ek.WorkflowFailed, match="was cancelled"):
        await ek.result(task)
    assert not await event.resolve({})
    assert [key async for key in system.keys(ExternalEvent)] == []


async def test_a_wait_for_an_event_ends_at_its_timeout(system, autojump_clock):
    async def wait(word: str) -> str:
        async def ask(token):
            return None if word == "silent" else word

        try:
            return await wait_for_external_event("w", ask=ask, timeout=timedelta(hours=1))
        except ExternalEventError as error:
            return str(error)

    agent = agent_of(Tool(wait, durable=False), paid=[])

    async def body():
        return (await agent.run("silent quick")).output

    assert await resumed(system, body) == ["no answer came within 1:00:00 quick"] * 2
