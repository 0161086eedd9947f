"""A node with one agent, which says what it pays for: paying_agent.py STORE HANG

The call that HANG names never ends, so that the process can be killed there.
"""

import asyncio
import json
import sys

from pydantic_ai import Agent, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

import einkorn as ek
from einkorn.aio.pydantic_ai import EinkornDurability

STORE, HANG = sys.argv[1:]


def say(topic, value):
    print(json.dumps([topic, value]), flush=True)


async def pay(what):
    say("paid", what)
    if what == HANG:
        await asyncio.Event().wait()


async def respond(messages, info):
    await pay(f"model {(number := len(messages) // 2)}")
    if number == 2:
        returns = [part for message in messages[2::2] for part in message.parts]
        return ModelResponse([TextPart(" ".join(part.content for part in returns))])
    return ModelResponse([ToolCallPart("search", {"word": word}) for word in ("ab", "c")[number]])


async def search(word: str) -> str:
    await pay(word)
    return word.upper()


agent = Agent(FunctionModel(respond), name="a", tools=[search], capabilities=[EinkornDurability()])


@ek.aio.grain
class Job:
    task: ek.Task[str] | None = None

    async def start(self) -> ek.Task[str]:
        self.task = self.task or await ek.start_task(self._run)
        return self.task

    @ek.workflow
    @ek.retry(backoff=0)
    async def _run(self) -> str:
        return (await agent.run("go")).output


async def main():
    async with ek.aio.open_system(STORE) as system:
        task = await system.lookup(Job, 1).start()
        while HANG == "b" and not any("search" in step.name for step in await system.steps(task)):
            await asyncio.sleep(0.01)
        say("ready", None)  # to be killed in "b", as the tool beside it has finished
        say("output", await ek.result(task))


asyncio.run(main())
