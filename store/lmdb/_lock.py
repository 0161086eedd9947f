"""The lock that makes one back end the only writer of a store.

It is an `flock` on the data file itself, so it ends with its process and excludes a second
opening in the same process too. A lock file was rejected: someone who deletes it as "stale"
lets a second host in. The pid file only makes the error helpful.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

from einkorn._core.errors import StoreLocked

from ._folder import DATA, PID, PRIVATE_FILE, try_lock, unlock_and_close

_ATTEMPTS = 20  # a winner needs a moment to write its pid

_held: set["HostLock"] = set()


class HostLock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._fd = os.open(folder / DATA, os.O_RDWR)
        _held.add(self)
        try:
            self._acquire()
        except BaseException:
            self.disown()
            raise
        with suppress(OSError):  # a store on a full disk must still open
            self._write_pid()

    def _acquire(self) -> None:
        for _ in range(_ATTEMPTS):
            if try_lock(self._fd):
                return
            if pid := self._read_pid():
                break
            time.sleep(0.002)
        holder = f"process {pid}" if pid else "another process"
        raise StoreLocked(
            f"the store at {self._folder} is locked by {holder}"
            f"{' (this one)' if pid == os.getpid() else ''}; "
            "stop that host, or reach its grains with ek.connect"
        )

    def _write_pid(self) -> None:
        fd = os.open(self._folder / PID, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, PRIVATE_FILE)
        with open(fd, "w") as file:
            file.write(f"{os.getpid()}\n")

    def _read_pid(self) -> int | None:
        try:
            return int((self._folder / PID).read_bytes())
        except (OSError, ValueError):
            return None

    def release(self) -> None:
        if self in _held:
            _held.remove(self)
            with suppress(OSError):
                (self._folder / PID).unlink()
            unlock_and_close(self._fd)

    def disown(self) -> None:
        """Close this descriptor, and leave the lock to whoever has it."""
        _held.remove(self)
        os.close(self._fd)


def _leave_locks_to_the_parent() -> None:
    # Otherwise a child that outlives a killed host would keep its store locked.
    for lock in list(_held):
        lock.disown()


os.register_at_fork(after_in_child=_leave_locks_to_the_parent)
