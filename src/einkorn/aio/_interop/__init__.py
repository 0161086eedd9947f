"""Runs asyncio's tasks on the engine's thread, and lets each library wait for the other."""

from ._handlers import ASYNCIO_RUNNER
from ._private import check_asyncio
from ._side import AsyncioSide, another_loop_error, current_side, use_loop
from ._stepped import SteppedLoop
from ._task import AsyncioTask

check_asyncio()
