"""Runs a supervisor's work on a pooled worker, one job at a time."""

from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import NotDelivered, OutcomeUnknown

if TYPE_CHECKING:
    from ._supervisor import Supervisor

Job = Callable[[], Awaitable[object]]


class Request:
    """Holds work for the supervisor that someone waits for."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.begun = False
        self.done = trio.Event()
        self.result: Any = None
        self.error: Exception | None = None


class SupervisorQueue:
    """Does the supervisor's own jobs first, and then the requests in their order."""

    def __init__(self, supervisor: "Supervisor") -> None:
        self._requests: deque[Request] = deque()
        self._supervisor = supervisor
        self._finished: trio.Event | None = None  # set while it is scheduled
        self._scope = trio.CancelScope()

    @property
    def under_way(self) -> bool:
        return self._finished is not None

    def wake(self) -> None:
        if self._finished is None and self._supervisor.is_supervising:
            self._finished = trio.Event()
            self._supervisor.runtime.workers.schedule(self)

    async def wait_until_done(self) -> None:
        if self._finished is not None:
            await self._finished.wait()

    def submit(self, job: Job) -> Request:
        self._requests.append(request := Request(job))
        self.wake()
        return request

    async def result_of(self, request: Request, timeout: float) -> Any:
        """Wait for a request. One that has not begun is withdrawn if its caller gives up."""
        try:
            with trio.move_on_after(timeout):
                await request.done.wait()
        finally:
            if not request.done.is_set() and not request.begun:
                self._requests.remove(request)
        if not request.done.is_set():
            kind = OutcomeUnknown if request.begun else NotDelivered
            subject = self._supervisor.subject
            raise kind(f"{subject} did not finish the request within {timeout:g} s")
        if request.error is not None:
            raise request.error
        return request.result

    async def call_off(self) -> None:
        self._scope.cancel()
        await self.wait_until_done()
        self.refuse_requests()

    def refuse_requests(self) -> None:
        while self._requests:
            request = self._requests.popleft()
            request.error = self._supervisor.gone_error()
            request.done.set()

    async def serve(self, scope: trio.CancelScope) -> bool:
        supervisor = self._supervisor
        with trio.CancelScope() as self._scope:
            while supervisor.is_supervising:
                if (job := supervisor.next_job()) is not None:
                    await job()
                elif self._requests:
                    await self._serve_request(self._requests[0])
                else:
                    break
        assert self._finished is not None
        self._finished.set()
        self._finished = None
        return False

    async def _serve_request(self, request: Request) -> None:
        request.begun = True
        try:
            request.result = await request.job()
        except Exception as error:
            request.error = error
        self._requests.popleft()
        request.done.set()
