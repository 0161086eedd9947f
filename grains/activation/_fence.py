"""The check that lets out the answer of a turn that wrote nothing, on a store that can be lost.

Invariant: an answer waits for a check that began after its turn had ended, so a node that has been
deposed cannot answer from memory. Riding with the next commit would do that too, but then every
read would wait for other grains' syncs.
"""

from collections.abc import Callable

import trio

from einkorn._core.errors import EinkornError, StoreError
from einkorn._core.failures import clone
from einkorn.store import ENTRY_OVERHEAD, Backend
from einkorn.supervision import Runtime


class FenceCheck:
    def __init__(self, runtime: Runtime, backend: Backend) -> None:
        self._runtime = runtime
        self._backend = backend
        self._waiting: list[Callable[[EinkornError | None], object]] = []
        self._bytes = 0  # roughly, of all that it holds back
        self._checking = False

    def has_room(self) -> bool:
        """Without it an answer rides with a commit after all, where it holds up new turns."""
        return self._bytes < self._runtime.committer.max_uncommitted

    def then(self, release: Callable[[EinkornError | None], object], weight: int = 0) -> None:
        self._waiting.append(release)
        self._bytes += weight + ENTRY_OVERHEAD
        if not self._checking:
            self._checking = True
            self._runtime.start_work(self._check)

    async def until_drained(self) -> None:
        done = trio.Event()
        self.then(lambda _: done.set())
        await done.wait()

    async def _check(self) -> None:
        while self._waiting:
            batch, weight, self._waiting = self._waiting, self._bytes, []
            failed = None
            try:
                await self._backend.confirm()
            except StoreError as error:
                failed = error
            self._bytes -= weight
            for release in batch:
                release(failed and clone(failed))
        self._checking = False
