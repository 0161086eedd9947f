"""Lets an agent wait for an answer from outside, such as an approval, for as long as it takes.

Each wait has a grain whose key is its token, so whoever has the token can answer from any process.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

from pydantic import JsonValue
from pydantic_ai.external_events import ExternalEventError, ExternalEventWaiter
from pydantic_core import to_jsonable_python

from einkorn.grains import delete_self, lookup, persist
from einkorn.grains.workflows import result, step, wait_until, workflow
from einkorn.supervision import Task, start_task

from .._declare import grain


@grain
@persist(name="PydanticAIEvent")
class ExternalEvent:
    """Takes the answer for which an agent waits. Its key is the token that the agent gave out."""

    is_open: bool = False
    answer: tuple[Any] | None = None
    failure: str | None = None

    async def resolve(self, payload: Any) -> bool:
        """Answer with JSON data. Returns False if nothing waits for this token any more."""
        if was_open := self.is_open:
            self.is_open, self.answer = False, (to_jsonable_python(payload),)
        return was_open

    async def fail(self, reason: str) -> bool:
        """Say that no answer will come. Returns False if nothing waits for this token any more."""
        if was_open := self.is_open:
            self.is_open, self.failure = False, reason
        return was_open

    async def open(self, timeout: timedelta | None) -> Task[None]:
        """Begin to take an answer. Only the agent calls this, and `close`."""
        self.is_open = True
        return await start_task(self._wait, timeout)

    @workflow
    async def _wait(self, timeout: timedelta | None) -> None:
        await wait_until(lambda: not self.is_open, timeout)

    async def close(self) -> tuple[tuple[Any] | None, str | None]:
        delete_self()
        return self.answer, self.failure


class EventWaiter(ExternalEventWaiter):
    """Waits in a workflow for an `ExternalEvent`."""

    def __init__(self, run_name: str) -> None:
        self._run_name = run_name

    async def wait(
        self, name: str, *, ask: Callable[[str], Awaitable[JsonValue]], timeout: timedelta | None
    ) -> JsonValue:
        name = f"{self._run_name}/{name}"
        token = await step(f"{name} token", secrets.token_urlsafe)
        event = lookup(ExternalEvent, token)
        waiting = await event.open(timeout)  # first, as the answer may come while `ask` runs
        try:
            if (at_once := await step(f"{name} ask", lambda: ask(token))) is None:
                with suppress(LookupError):  # it ended so long ago that only the grain knows how
                    await result(waiting)
        except asyncio.CancelledError:
            await event.close()
            raise
        answer, failure = await event.close()
        if at_once is not None:
            return at_once
        if answer is None:
            late = f"no answer came within {timeout}"
            raise ExternalEventError(late if failure is None else failure)
        payload: JsonValue = answer[0]
        return payload
