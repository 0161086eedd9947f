"""What the parent holds: a handle for each child, and a pool of handles."""

from collections.abc import Iterable, Iterator
from typing import Literal

from ._process import ForkExit, Process, kill


class Handle:
    """Refers to a child process. Dropping the handle does not end it."""

    __slots__ = ("_process",)

    def __init__(self, process: Process) -> None:
        self._process = process

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def exit_code(self) -> int | None:
        """Return None while it runs, 1 if it raised, or minus a signal's number if one ended it."""
        return None if self.alive else self._process.code

    @property
    def state(self) -> Literal["running", "exited", "killed"]:
        if (code := self.exit_code) is None:
            return "running"
        return "killed" if code < 0 else "exited"

    def kill(self) -> None:
        """End it with SIGKILL, unless it is over already, and see it gone."""
        kill([self._process])

    def wait(self) -> ForkExit:
        """Block until it has ended. On an event loop, use `await ek.wait(handle)`."""
        return self._process.wait()

    def __repr__(self) -> str:
        return f"<fork {self.pid}>"


class Pool:
    """Holds the children of one `multiple`, in the order of their indexes."""

    __slots__ = ("_handles",)

    def __init__(self, handles: Iterable[Handle]) -> None:
        self._handles = tuple(handles)

    def __iter__(self) -> Iterator[Handle]:
        return iter(self._handles)

    def __len__(self) -> int:
        return len(self._handles)

    def __getitem__(self, index: int) -> Handle:
        return self._handles[index]

    @property
    def alive_count(self) -> int:
        return sum(handle.alive for handle in self)

    def kill_all(self) -> None:
        kill(handle._process for handle in self)

    def wait_all(self) -> list[ForkExit]:
        """Block until all have ended."""
        return [handle.wait() for handle in self]

    def __repr__(self) -> str:
        return f"<pool of {len(self)} forks>"
