"""What the command line can ask of a running node. Arguments and results are plain data."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import Any

from ._system import System


async def _statistics(system: System) -> dict[str, Any]:
    return asdict(system.statistics())


_OPERATIONS: dict[str, Callable[..., Awaitable[object]]] = {
    "statistics": _statistics,
}


async def handle(system: System, operation: str, arguments: dict[str, Any]) -> object:
    if operation not in _OPERATIONS:
        raise ValueError(f"the node has no operation {operation!r}; is it an older release?")
    return await _OPERATIONS[operation](system, **arguments)
