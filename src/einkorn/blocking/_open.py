"""Opens a bridge that lasts as long as a `with` block."""

import atexit
import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NoReturn, TypeVar

import trio

from einkorn import _system
from einkorn._bridge import Bridge, Opener, opened_in_sight_of, with_parameters_of
from einkorn._system import _client
from einkorn.supervision import closed_error

from ._facade import Client, System

T = TypeVar("T")


@with_parameters_of(_system.open_system)
def open_system(*args: Any, **kwargs: Any) -> AbstractContextManager[System, None]:
    """Open a system as `ek.open_system` does, for a plain `with` and any number of threads."""
    caller = sys._getframe(1)
    names = caller.f_globals, caller.f_locals
    opener = opened_in_sight_of(*names, _system.open_system, args, kwargs)
    return Block(BlockingPortal(opener).bridge, System)


@with_parameters_of(_client.connect)
def connect(*args: Any, **kwargs: Any) -> AbstractContextManager[Client, None]:
    """Connect as `ek.connect` does, for a plain `with` and any number of threads."""
    return Block(BlockingPortal(_client.connect(*args, **kwargs)).bridge, Client)


class BlockingPortal:
    """Lets threads reach a bridge, and refuses the refs that they await."""

    def __init__(self, opener: Opener, clock: trio.abc.Clock | None = None) -> None:
        self.bridge = Bridge(opener, self, clock)

    def run_on_loop(self, *_: Any, **__: Any) -> NoReturn:
        if self.bridge.ended.done():
            raise closed_error()
        raise RuntimeError(
            "this ref is from ek.blocking, and cannot be awaited, so nothing was sent. Use "
            "system.call(ref.method, ...), or open the system with ek.aio for asyncio"
        )

    def run_on_loop_now(
        self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Any:
        return self.bridge.run_sync(function, *args, **kwargs)


class Block(AbstractContextManager[T, None]):
    def __init__(self, bridge: Bridge, facade: Callable[[Bridge], T]) -> None:
        self.bridge = bridge
        self._facade = facade
        self._pid = os.getpid()

    def __enter__(self) -> T:
        self.bridge.start()
        try:
            self.bridge.opened.result()
        except BaseException:
            self._close()
            raise
        if self.bridge.inner is None:
            self._close()  # which raises the reason
        atexit.register(self._close)  # for a block that is entered at start-up and never left
        return self._facade(self.bridge)

    def __exit__(self, *_: object) -> None:
        atexit.unregister(self._close)
        self._close()

    def _close(self) -> None:
        if os.getpid() != self._pid:
            return  # a fork, which has no such thread
        self.bridge.leave()
        try:
            self.bridge.ended.result()
        except KeyboardInterrupt:  # whoever presses Ctrl-C now does not want to wait
            self.bridge.cut_short()
            self.bridge.ended.result()
            raise
        self.bridge.raise_its_error()
