"""Requests to other nodes that no task waits for, such as those that follow a grain's commit."""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial

from einkorn._core.failures import text_of
from einkorn.supervision import Runtime

from ..transport import MAX_CALLS

Followup = Callable[[], Awaitable[object]]


class BackgroundRequests:
    """Those of one line run in order, so that a cancel cannot overtake its reminder."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._lines: dict[object, deque[Followup]] = {}

    def add(self, line: object, followup: Followup) -> None:
        if line not in self._lines:
            self._lines[line] = deque()
            self._runtime.start_work(partial(self._work_off, line))
        if len(self._lines[line]) < MAX_CALLS:
            self._lines[line].append(followup)
        else:
            self._note_failure(f"{MAX_CALLS:,} others are waiting")

    async def _work_off(self, line: object) -> None:
        while followups := self._lines[line]:
            try:
                await followups.popleft()()
            except Exception as error:
                self._note_failure(text_of(error))
        del self._lines[line]

    def _note_failure(self, why: str) -> None:
        self._runtime.counters.failed_tells += 1
        self._runtime.log.warning("a request to another node was dropped: %s", why)
