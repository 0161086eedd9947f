"""A child's last word, left in shared memory: unlike a pipe, that cannot fill up and block it."""

import marshal
import mmap
from dataclasses import astuple

from einkorn._core.exits import Exited, Faulted
from einkorn._core.failures import ErrorInfo

_BYTES = 2**17  # more than any ErrorInfo takes; only the pages that are written cost memory


class Report:
    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _BYTES)

    def write(self, exit: Exited | Faulted) -> None:
        data = marshal.dumps(exit.code if isinstance(exit, Exited) else astuple(exit.error))
        self._memory[1 : 1 + len(data)] = data
        self._memory[0] = True  # last, as the child can be killed at any point

    def take(self) -> Exited | Faulted | None:
        """Read it, once, after the child has ended."""
        with self._memory as memory:
            if not memory[0]:
                return None
            word = marshal.loads(memory[1:])
        return Exited(word) if isinstance(word, int) else Faulted(ErrorInfo(*word))
