"""Requests to other nodes that no task waits for, such as those that follow a grain's commit."""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial

from einkorn._core.failures import text_of
from einkorn.supervision import Runtime

from ..transport import MAX_CALLS

Send = Callable[[], Awaitable[object]]


class BackgroundRequests:
    """Sends the requests of each queue in order, so that no cancel overtakes its reminder."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._queues: dict[object, deque[Send]] = {}

    def add(self, queue: object, send: Send) -> None:
        if queue not in self._queues:
            self._queues[queue] = deque()
            self._runtime.start_work(partial(self._send_all, queue))
        if len(self._queues[queue]) < MAX_CALLS:
            self._queues[queue].append(send)
        else:
            self._note_failure(f"{MAX_CALLS:,} others are waiting")

    async def _send_all(self, queue: object) -> None:
        while sends := self._queues[queue]:
            try:
                await sends.popleft()()
            except Exception as error:
                self._note_failure(text_of(error))
        del self._queues[queue]

    def _note_failure(self, why: str) -> None:
        self._runtime.counters.failed_tells += 1
        self._runtime.log.warning("a request to another node was dropped: %s", why)
