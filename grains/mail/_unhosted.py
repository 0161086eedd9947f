"""Warns of stored mail that no class is there to take, for as long as it waits."""

from collections.abc import Callable

from einkorn._core.errors import EinkornError
from einkorn._core.time import Timer
from einkorn.store import Backend
from einkorn.supervision import Runtime

_COUNTED = 100_000  # of one class
_REPEAT_AFTER = 60.0
_LOOK_AFTER = 1.0  # so that a burst of tells costs one count


class UnhostedMail:
    def __init__(
        self, runtime: Runtime, backend: Backend, is_hosted: Callable[[str], bool]
    ) -> None:
        self._runtime = runtime
        self._backend = backend
        self._is_hosted = is_hosted
        self._counts: dict[str, int] = {}
        self._timer: Timer | None = None

    @property
    def count(self) -> int:
        """Give the number of messages that wait, as of the last look."""
        return sum(n for name, n in self._counts.items() if not self._is_hosted(name))

    def notice(self, name: str) -> None:
        """Hear that a class has mail, and look soon if nothing hosts it."""
        if name not in self._counts and not self._is_hosted(name):
            self._counts[name] = 0
            self._look_in(_LOOK_AFTER)

    async def look(self) -> None:
        """Count the mail of each class that nothing hosts, and warn of it."""
        try:
            names = [name for name in await self._backend.mail_types() if not self._is_hosted(name)]
            counts = {name: await self._backend.pending_mail(name, _COUNTED) for name in names}
        except EinkornError:
            self._look_in(_REPEAT_AFTER)  # delivering mail reports the store's trouble
            return
        self._counts = {name: count for name, count in counts.items() if count}
        for name, count in self._counts.items():
            self._runtime.log.warning(
                "%s stored %s for the grain class %s, which nothing hosts: import it where the "
                "system opens, list it in any classes=, or name it in its successor's aliases=",
                f"{count:,}{' or more' if count == _COUNTED else ''}",
                "message waits" if count == 1 else "messages wait",
                name,
            )
        if self._counts:
            self._look_in(_REPEAT_AFTER)

    def _look_in(self, seconds: float) -> None:
        self._runtime.timers.cancel(self._timer)
        self._timer = self._runtime.timers.call_later(seconds, self._start_look)

    def _start_look(self) -> None:
        if not self._runtime.closing:
            self._runtime.start_work(self.look)
