"""A pipe for each tracked child, which kills it when the parent's end closes, as at any death.

Only the parent may hold the writing end, so every forked child closes those that it inherits. On
Linux the kernel sends the SIGKILL, which reaches a child that is stuck in C code too. Elsewhere a
thread in the child does. `PR_SET_PDEATHSIG` was rejected: the parent cannot take it back.
"""

import fcntl
import os
import signal
import threading

_ARMED, _DISARMED = b"1", b"0"

_lifelines: set["Lifeline"] = set()
_lock = threading.RLock()  # held at every fork, so that no child inherits an unlisted pipe
_armed = True


class Lifeline:
    """Ties one child to its parent. Make it on the thread that will fork its child."""

    def __init__(self) -> None:
        self._forker = threading.current_thread()
        self._by_kernel = hasattr(fcntl, "F_SETSIG")
        with _lock:
            self._read, self._write = os.pipe()
            _lifelines.add(self)
            self._arm(_armed)

    def _arm(self, armed: bool) -> None:
        if self._by_kernel:  # the child shares this end's flags
            fcntl.fcntl(self._read, fcntl.F_SETFL, os.O_ASYNC if armed else 0)
        else:
            os.write(self._write, _ARMED if armed else _DISARMED)

    def hold(self) -> None:
        """Take hold in the child. If the parent is dead, closing the writing end kills it."""
        if self._by_kernel:
            fcntl.fcntl(self._read, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(self._read, fcntl.F_SETOWN, os.getpid())
            os.set_inheritable(self._read, True)  # it holds after an exec too
        else:
            threading.Thread(target=self._watch, name="einkorn lifeline", daemon=True).start()
        os.close(self._write)

    def _watch(self) -> None:
        last = _DISARMED
        while word := os.read(self._read, 1):
            last = word
        if last == _ARMED:
            os.kill(os.getpid(), signal.SIGKILL)

    def close(self) -> None:
        with _lock:
            _lifelines.remove(self)
            os.close(self._write)
            os.close(self._read)


def are_armed() -> bool:
    return _armed


def arm_all(armed: bool) -> None:
    """Arm or disarm the present lifelines, and those to come."""
    global _armed
    with _lock:
        _armed = armed
        for lifeline in list(_lifelines):
            lifeline._arm(armed)


def _drop_those_of_others() -> None:
    global _lock
    _lock = threading.RLock()
    for lifeline in list(_lifelines):
        if lifeline._forker is not threading.current_thread():
            lifeline.close()
    _lifelines.clear()


os.register_at_fork(
    before=lambda: _lock.acquire(),
    after_in_parent=lambda: _lock.release(),
    after_in_child=_drop_those_of_others,
)
