"""Starts a node around a block of the user's code, and shuts it down after."""

import os
import sys
from collections import ChainMap
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from types import FrameType
from typing import Any

import trio

from einkorn._core.checks import AsyncBlock, count
from einkorn._core.codec import Limits
from einkorn._core.failures import built_in, set_context
from einkorn._core.time import Duration, seconds
from einkorn.grains import GrainSpec, grain_spec
from einkorn.store import MAX_UNCOMMITTED_BYTES, open_backend
from einkorn.supervision import BUILT_IN, require_trio
from einkorn.tombstones import Sink

from ._listen import administer, listen_in_folder, network_for
from ._node import Node, Settings
from ._resources import Resources
from ._shutdown import shut_down
from ._system import System
from .tracing._tracing import TracerProvider, tracer_for


def open_system(
    store: str | os.PathLike[str],
    *,
    classes: Iterable[type] | None = None,
    provide: Mapping[Any, object] | None = None,
    capabilities: Iterable[str] | None = None,
    call_timeout: Duration = 30,
    shutdown_timeout: Duration = 10,
    listen: str | None = None,
    advertise: str | None = None,
    tls: str | os.PathLike[str] | None = None,
    dead_after: Duration | None = None,
    max_active: int = 1_000_000,
    idempotency_window: Duration = 86400,
    tombstone_sink: Sink | None = None,
    max_tombstones: int = 100_000,
    tracing: bool | TracerProvider = False,
    max_bytes: int = Limits().max_bytes,
    max_depth: int = Limits().max_depth,
    max_items: int = Limits().max_items,
    max_collisions: int = Limits().max_collisions,
    max_uncommitted: int = MAX_UNCOMMITTED_BYTES,
) -> AbstractAsyncContextManager[System, None]:
    """Host actors and grains on a store: a folder, a `postgresql://` URL, or `":memory:"`."""
    if not isinstance(classes, Iterable | None):
        raise TypeError(f"classes must be a list of grain classes, not {classes!r}")
    if not isinstance(provide, Mapping | None):
        raise TypeError(f"provide must be a dict from types to values, not {provide!r}")
    if tombstone_sink is not None and not callable(tombstone_sink):
        raise TypeError(f"tombstone_sink must be a function, not {tombstone_sink!r}")
    settings = Settings(
        classes=None if classes is None else [grain_spec(cls, "classes=") for cls in classes],
        capabilities=_capabilities(capabilities),
        call_timeout=seconds(call_timeout, "call_timeout"),
        shutdown_timeout=seconds(shutdown_timeout, "shutdown_timeout", zero=True),
        dead_after=None if dead_after is None else seconds(dead_after, "dead_after"),
        network=network_for(store, listen=listen, advertise=advertise, tls=tls),
        max_active=count(max_active, "max_active"),
        idempotency_window=seconds(idempotency_window, "idempotency_window"),
        tombstone_sink=tombstone_sink,
        max_tombstones=count(max_tombstones, "max_tombstones"),
        tracer=tracer_for(tracing),
        in_sight=_names_in(sys._getframe(1)),
        limits=Limits(max_bytes, max_depth, max_items, max_collisions),
        max_uncommitted=count(max_uncommitted, "max_uncommitted"),
    )
    return _Block(store, settings, provide or {})


def expecting(
    block: AbstractAsyncContextManager[System, None], classes: Iterable[GrainSpec]
) -> AbstractAsyncContextManager[System, None]:
    """Have `open_system` check these classes as it does its `classes`, and still host any other."""
    assert isinstance(block, _Block)
    block.adjust(expected=list(classes))
    return block


def for_maintenance(
    block: AbstractAsyncContextManager[System, None],
) -> AbstractAsyncContextManager[System, None]:
    """Have `open_system` leave the stored mail alone, for a command that only rewrites state."""
    assert isinstance(block, _Block)
    block.adjust(is_for_maintenance=True)
    return block


def _names_in(frame: FrameType) -> Mapping[str, object]:
    """Return a frame's names, which settle what a message means if classes share a name."""
    own = {name: value for name, value in frame.f_locals.items() if isinstance(value, type)}
    return ChainMap(own, frame.f_globals)


def _capabilities(given: Iterable[str] | None) -> frozenset[str]:
    if given is None:
        return BUILT_IN
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [None]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'capabilities must be a list of names such as "network", not {given!r}')
    return frozenset(map(str, names))


class _Block(AsyncBlock[System]):
    """Runs a node for as long as the block lasts, and takes the block's exception as a value.

    So no nursery wraps it in a group, and nothing writes to it, which a frozen one forbids.
    """

    def __init__(
        self, store: str | os.PathLike[str], settings: Settings, provide: Mapping[Any, object]
    ) -> None:
        self._settings = settings
        self._session = self._host(store, provide)
        self._raised: BaseException | None = None

    def adjust(self, **settings: Any) -> None:
        """Set what `open_system` has no keyword for, before the block is entered."""
        self._settings = self._settings._replace(**settings)

    @trio.lowlevel.enable_ki_protection
    async def __aenter__(self) -> System:
        require_trio("open_system")
        system = await anext(self._session, None)
        if system is None:
            self._raise_unless(None)
            raise RuntimeError("each ek.open_system(...) can be entered only once")
        return system

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._raised = error
        await anext(self._session, None)
        self._raise_unless(error)

    def _raise_unless(self, already_raising: BaseException | None) -> None:
        raised, self._raised = self._raised, None
        if raised is not None and raised is not already_raising:
            context = built_in(raised, "__context__")
            try:
                raise raised
            finally:
                if context is not None:  # `raise` has put the block's exception in its place
                    set_context(raised, context)
                del raised, context  # or this frame and the traceback would hold each other

    async def _host(
        self, store: str | os.PathLike[str], provide: Mapping[Any, object]
    ) -> AsyncGenerator[System, None]:
        settings = self._settings
        backend = await open_backend(store, "node", settings.dead_after)
        try:
            resources = Resources(provide)
            node = await Node.open(backend, settings, resources.provided)
            settings.on_node(node)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(node.run_tasks, name="einkorn")
                with node.runtime.interruptible:
                    try:
                        await resources.enter(nursery, node.runtime)
                        system = System(node)
                        await node.join_cluster(partial(administer, system))
                        # Only now can a turn be provided for.
                        await node.registry.start(delivers_mail=not settings.is_for_maintenance)
                        await node.resume_histories()
                        await trio.lowlevel.checkpoint()  # the system's own tasks begin
                        if not settings.is_for_maintenance:
                            listen_in_folder(system, store)
                    except BaseException as error:
                        self._raised = error
                    else:
                        yield system
                self._raised = await shut_down(node, self._raised)
                self._raised = await resources.leave(settings.shutdown_timeout or 1, self._raised)
        except* KeyboardInterrupt:
            self._raised = KeyboardInterrupt()  # it came as the last tasks were ending
        finally:
            await backend.aclose()
