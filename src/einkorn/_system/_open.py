"""`open_system`: starts a node around a block of the user's code, and shuts it down after."""

import os
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any

import trio

from einkorn._core.clock import Duration, seconds
from einkorn._core.codec import Limits
from einkorn._core.numbers import count
from einkorn.grains import grain_spec
from einkorn.store import MAX_UNCOMMITTED_BYTES, open_backend
from einkorn.tombstones import Sink

from ._node import Node, Settings
from ._shutdown import shut_down
from ._system import System


@asynccontextmanager
@trio.lowlevel.enable_ki_protection
async def open_system(
    store: str | os.PathLike[str],
    *,
    classes: Iterable[type] | None = None,
    provide: Mapping[Any, object] | None = None,
    call_timeout: Duration = 30,
    shutdown_timeout: Duration = 10,
    max_active: int = 1_000_000,
    max_bytes: int = Limits().max_bytes,
    max_depth: int = Limits().max_depth,
    max_items: int = Limits().max_items,
    max_collisions: int = Limits().max_collisions,
    max_uncommitted: int = MAX_UNCOMMITTED_BYTES,
    max_tombstones: int = 100_000,
    tombstone_sink: Sink | None = None,
) -> AsyncIterator[System]:
    """Host actors and grains on a store: a folder, or `":memory:"`."""
    if tombstone_sink is not None and not callable(tombstone_sink):
        raise TypeError(f"tombstone_sink must be a function, not {tombstone_sink!r}")
    settings = Settings(
        classes=None if classes is None else [grain_spec(cls, "classes=") for cls in classes],
        provide=dict(provide or {}),
        call_timeout=seconds(call_timeout, "call_timeout"),
        shutdown_timeout=seconds(shutdown_timeout, "shutdown_timeout", zero=True),
        max_active=count(max_active, "max_active"),
        limits=Limits(max_bytes, max_depth, max_items, max_collisions),
        max_uncommitted=count(max_uncommitted, "max_uncommitted"),
        max_tombstones=count(max_tombstones, "max_tombstones"),
        tombstone_sink=tombstone_sink,
    )
    backend = await open_backend(store, "host")
    raised: BaseException | None = None
    try:
        node = await Node.open(backend, settings)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(node.host.run_tasks, name="einkorn")
            with node.host.interruptible:
                try:
                    yield System(node)
                except BaseException as error:
                    raised = error  # kept from the nursery, which would wrap it in a group
            raised = await shut_down(node, raised)
    except* KeyboardInterrupt:
        raised = KeyboardInterrupt()  # it came as the last tasks were ending
    finally:
        await backend.aclose()
    if raised is not None:
        try:
            raise raised
        finally:
            del raised  # or this frame and the traceback would hold each other
