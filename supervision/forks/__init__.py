"""Run a closure in a child process that, unless it is detached, ends with the program."""

from ._api import detach, multiple, set_auto_close, single
from ._child import Fork
from ._handles import Handle, Pool

__all__ = ["Fork", "Handle", "Pool", "detach", "multiple", "set_auto_close", "single"]
