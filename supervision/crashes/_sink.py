"""Hands stored tombstones to the user's sink, whose failures harm nothing."""

import inspect
import math
from collections import deque
from collections.abc import Awaitable

import trio

from einkorn._core.failures import ErrorInfo, raise_if_unwinding
from einkorn.tombstones import Sink, Tombstone

from ..turns._runtime import Runtime

_MAX_WAITING = 1024


class SinkWriter:
    """Calls the sink on the spot. If it is async, a worker awaits the calls in order."""

    def __init__(self, sink: Sink | None) -> None:
        self.appends = 0
        self.failures = 0
        self._sink = sink
        self._waiting: deque[tuple[Runtime, Awaitable[object]]] = deque()
        self._scope = trio.CancelScope()
        self._last_moment = math.inf

    def append(self, runtime: Runtime, tombstone: Tombstone) -> None:
        if self._sink is None:
            return
        if len(self._waiting) >= _MAX_WAITING:
            self._failed(runtime, "it has fallen behind")
            return
        try:
            outcome = self._sink(tombstone)
        except BaseException as error:
            self._raised(runtime, error)
            return
        if not inspect.isawaitable(outcome):
            self.appends += 1
            return
        self._waiting.append((runtime, outcome))
        if len(self._waiting) == 1:
            runtime.workers.schedule(self)

    async def serve(self, scope: trio.CancelScope) -> bool:
        while self._waiting:
            runtime, call = self._waiting[0]
            deadline = min(trio.current_time() + runtime.options.timeout, self._last_moment)
            try:  # outside the scope, which first takes its own cancellation out of a group
                with trio.move_on_at(deadline) as self._scope:
                    await call
                    self.appends += 1
                if self._scope.cancelled_caught:
                    self._failed(runtime, "it took too long")
            except BaseException as error:
                self._raised(runtime, error)
            self._waiting.popleft()
        return False

    def finish_by(self, moment: float) -> None:
        """Wait for no call past that moment, so that a stalled sink holds up no shutdown."""
        self._last_moment = moment
        self._scope.deadline = min(self._scope.deadline, moment)

    def abort(self) -> None:
        self.finish_by(-math.inf)

    def _raised(self, runtime: Runtime, error: BaseException) -> None:
        raise_if_unwinding(error, runtime.take_exit)
        self._failed(runtime, ErrorInfo.of(error))

    def _failed(self, runtime: Runtime, why: object) -> None:
        self.failures += 1
        runtime.log.warning("the tombstone sink failed: %s", why)
