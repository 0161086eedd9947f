"""Links a simulated process to its store, slowly and at times not at all."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from random import Random
from typing import Any, Literal, NamedTuple, TypeVar

import trio

from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn.store.simulated import DatabaseLink, Operation

from ._scheduler import Scheduler

T = TypeVar("T")
Failure = Literal["refused", "request lost", "answer lost"]

_JUST_NOW = 1.0
_TIME_TO_FAIL = 0.05


class StoreFault(NamedTuple):
    """Says what will go wrong with the next operation of a kind."""

    failure: Failure | None = None
    delay: float = 0.0


class UnsteadyLink(DatabaseLink):
    """Links a process to a disk, which a read need not wait for, or to a server."""

    def __init__(self, scheduler: Scheduler, random: Random, usual: float, *, remote: bool) -> None:
        self.faults: dict[Operation, deque[StoreFault]] = defaultdict(deque)
        self.outages = 0
        self._scheduler = scheduler
        self._random = random
        self._usual = usual
        self._remote = remote
        self._broke_at = -math.inf

    @property
    def just_broke(self) -> bool:  # type: ignore[override]
        return self._scheduler.current_time() - self._broke_at < _JUST_NOW

    def cut(self) -> None:
        self.outages += 1

    def mend(self) -> None:
        self.outages -= 1

    async def perform(self, operation: Operation, action: Callable[[], T]) -> T:
        planned = self.faults[operation]
        fault = planned.popleft() if planned else None
        if operation == "read" and not (self._remote or fault or self.outages):
            return action()
        if self.outages:
            await trio.sleep(_TIME_TO_FAIL)
            raise self._break("read")  # nothing was sent
        failure, delay = fault or StoreFault()
        usual = self._usual if operation == "commit" else self._usual / 4
        longest = (usual + delay / 2) * 2  # each way
        outcome: list[Any] = []
        answered = trio.Event()

        def arrive() -> None:  # even if the sender has died meanwhile
            outcome.extend(self._perform(operation, action, failure))
            self._scheduler.call_later(longest * self._random.random(), answered.set)

        self._scheduler.call_later(longest * self._random.random(), arrive)
        await answered.wait()
        if outcome[1] is not None:
            raise outcome.pop()
        if self.outages:
            raise self._break(operation)
        result: T = outcome[0]
        return result

    def _perform(
        self, operation: Operation, action: Callable[[], object], failure: Failure | None
    ) -> tuple[object, Exception | None]:
        if failure == "refused":
            return None, StoreError(f"the {operation} failed (a simulated fault)")
        if failure == "request lost" or self.outages:
            return None, self._break(operation)
        try:
            result = action()
        except Exception as error:
            return None, error
        return result, self._break(operation) if failure == "answer lost" else None

    def _break(self, operation: Operation) -> Exception:
        self.breaks += 1
        self._broke_at = self._scheduler.current_time()
        lost = "contact with the store was lost (a simulated fault)"
        if operation == "commit":
            return OutcomeUnknown(f"{lost}; the commit may have taken effect")
        return StoreError(lost)
