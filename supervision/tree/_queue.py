"""Runs a supervisor's work on a pooled worker, one duty at a time."""

from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import trio

if TYPE_CHECKING:
    from ._supervisor import Supervisor

Duty = Callable[[], Awaitable[object]]


class Request:
    """Work for the supervisor that someone waits for."""

    def __init__(self, duty: Duty) -> None:
        self.duty = duty
        self.begun = False
        self.done = trio.Event()
        self.result: Any = None
        self.error: Exception | None = None


class SupervisorQueue:
    def __init__(self, supervisor: "Supervisor") -> None:
        self.requests: deque[Request] = deque()
        self._supervisor = supervisor
        self._finished: trio.Event | None = None  # set while it is scheduled
        self._scope = trio.CancelScope()

    @property
    def under_way(self) -> bool:
        return self._finished is not None

    def wake(self) -> None:
        if self._finished is None and self._supervisor.on_duty:
            self._finished = trio.Event()
            self._supervisor.runtime.workers.schedule(self)

    async def wait_until_done(self) -> None:
        if self._finished is not None:
            await self._finished.wait()

    async def call_off(self) -> None:
        self._scope.cancel()
        await self.wait_until_done()
        self.refuse_requests()

    def refuse_requests(self) -> None:
        while self.requests:
            request = self.requests.popleft()
            request.error = self._supervisor.gone_error()
            request.done.set()

    async def serve(self, scope: trio.CancelScope) -> bool:
        supervisor = self._supervisor
        with trio.CancelScope() as self._scope:
            while supervisor.on_duty:
                if (duty := supervisor.next_duty()) is not None:
                    await duty()
                elif self.requests:
                    await self._serve_request(self.requests[0])
                else:
                    break
        assert self._finished is not None
        self._finished.set()
        self._finished = None
        return False

    async def _serve_request(self, request: Request) -> None:
        request.begun = True
        try:
            request.result = await request.duty()
        except Exception as error:
            request.error = error
        self.requests.popleft()
        request.done.set()
