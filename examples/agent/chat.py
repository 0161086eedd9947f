"""A travel agent. Each conversation is a grain, and each answer a workflow; see README.md."""

import asyncio
from datetime import timedelta
from typing import Literal

from pydantic import BaseModel
from services import Message, ToolCall, look_up, model, seat

import einkorn as ek

REQUESTS_PER_TENANT = 2  # to the model at one time, on all nodes together
MAX_ROUNDS = 10
APPROVE_WITHIN = timedelta(days=7)

Decision = Literal["approved", "denied"]


class Event(BaseModel):
    """Changes a line of the page. A token is added to it, and any other kind replaces it."""

    line: str
    kind: Literal["user", "reply", "token", "tool", "approval", "end"]
    text: str = ""


class Conflict(ek.Refusal):
    """The conversation is not at a point where it can do that."""


@ek.aio.grain
class Conversation:
    """Its key is "tenant/name"."""

    messages: ek.Log[Message] = ek.Log()  # for the model
    events: ek.Log[Event] = ek.Log()  # for the page
    answering: ek.Task[None] | None = None
    decisions: dict[str, Decision | None] = {}  # by tool call

    async def say(self, text: str) -> None:
        if self.answering is not None:
            raise Conflict("the last message is still being answered")
        self.messages.append(Message(role="user", text=text))
        self.events.append(Event(line=ek.context().message_id, kind="user", text=text))
        self.answering = await ek.start_task(self._answer)

    async def decide(self, call_id: str, decision: Decision) -> None:
        if self.decisions.get(call_id, "unknown") is not None:
            raise Conflict("that is not waiting for a decision")
        self.decisions[call_id] = decision

    async def cancel(self) -> None:
        if self.answering is not None:
            await ek.cancel(self.answering)

    async def _ask(self, call: ToolCall) -> None:
        self.decisions[call.id] = None
        self.events.append(Event(line=call.id, kind="approval", text=f"Book {call.city}?"))

    async def _finish(self, how: str) -> None:
        self.answering, self.decisions = None, {}
        self.events.append(Event(line=ek.context().message_id, kind="end", text=how))

    # The rest runs beside the calls above, and changes fields only by calling the grain.

    @ek.workflow
    async def _answer(self) -> None:
        how = "failed"
        try:
            for _ in range(MAX_ROUNDS):
                if not (await self._round()).calls:
                    how = "done"
                    break
        except ek.Interrupted:
            how = "cancelled"
            raise
        finally:  # a restart does not come through here
            await ek.ref(self)._finish(how)

    async def _round(self) -> Message:
        """Ask the model, and run the tools that it calls side by side."""
        tenant, _, _ = ek.context().key.partition("/")
        async with ek.semaphore(f"model/{tenant}", REQUESTS_PER_TENANT):
            reply = await ek.step("model", self._generate)
        try:
            async with asyncio.TaskGroup() as tools:
                for call in reply.calls:
                    tools.create_task(self._use(call))
        finally:  # even after a cancel, the model must know what was done
            await self.messages.write(reply)
        return reply

    async def _generate(self) -> Message:
        # A kill repeats this step with the same id, so its first event wipes what was shown.
        line, reply = ek.context().message_id, Message(role="assistant")
        await self.events.write(Event(line=line, kind="reply"))
        async for part in model(await self.messages.last(50)):
            if isinstance(part, ToolCall):
                reply.calls.append(part)
            else:
                reply.text += part
                await self.events.write(Event(line=line, kind="token", text=part))
        return reply

    async def _use(self, call: ToolCall) -> None:
        async def show(state: str) -> None:
            text = f"{call.tool}({call.city}): {state}"
            await self.events.write(Event(line=call.id, kind="tool", text=text))

        with ek.branch(call.id):
            try:
                await show("running")
                if call.tool == "book":
                    await self._book(call)
                else:
                    call.result = await ek.step(call.tool, look_up, call.tool, call.city)
            finally:
                await show(call.result)

    async def _book(self, call: ToolCall) -> None:
        """Hold a seat until the user has decided, and give it back unless it is bought."""
        try:
            await ek.step("hold", seat, "hold", call.city, key=call.id)
            await ek.ref(self)._ask(call)
            decision = await ek.wait_until(lambda: self.decisions[call.id], APPROVE_WITHIN)
            if decision == "approved":
                await ek.step("buy", seat, "buy", call.city, key=call.id)
            call.result = decision or "not approved in time"
        finally:
            if call.result != "approved":
                await ek.step("release", seat, "release", call.city, key=call.id)
