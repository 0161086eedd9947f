"""`ek.resource`: provided values that are async context managers."""

from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass
from typing import Any

import trio

from einkorn.supervision import Host


@dataclass(frozen=True)
class Resource:
    factory: Callable[[], AbstractAsyncContextManager[object]]


def resource(factory: Callable[[], AbstractAsyncContextManager[object]]) -> Resource:
    """For `provide`: entered when the system opens, and left after its last hook."""
    if not callable(factory):
        wanted = "a function that returns an async context manager"
        raise TypeError(f"ek.resource takes {wanted}, not {factory!r}")
    return Resource(factory)


class Resources:
    """Holds them in a task of its own, so that they outlast a cancelled block."""

    def __init__(self, provide: Mapping[Any, object]) -> None:
        self.provided = dict(provide)
        self._scope = trio.CancelScope(shield=True)
        self._entered = trio.Event()
        self._release = trio.Event()
        self._left = trio.Event()
        self._error: BaseException | None = None

    async def enter(self, nursery: trio.Nursery, host: Host) -> None:
        if not any(isinstance(value, Resource) for value in self.provided.values()):
            self._left.set()
            return
        nursery.start_soon(self._hold, host)
        await self._entered.wait()
        if self._left.is_set() and (error := self._take_error()) is not None:
            raise error

    async def leave(self, timeout: float) -> BaseException | None:
        """Returns what a resource raised, if one did."""
        self._release.set()
        self._scope.relative_deadline = timeout if self._entered.is_set() else 0
        with trio.CancelScope(shield=True):
            await self._left.wait()
        return self._take_error()

    def _take_error(self) -> BaseException | None:
        error, self._error = self._error, None
        return error

    @trio.lowlevel.enable_ki_protection
    async def _hold(self, host: Host) -> None:
        try:
            with self._scope:
                async with AsyncExitStack() as stack:
                    for key, value in self.provided.items():
                        if isinstance(value, Resource):
                            self.provided[key] = await stack.enter_async_context(value.factory())
                    self._entered.set()
                    await self._release.wait()
        except BaseException as error:
            if self._entered.is_set() and not self._release.is_set():
                host.interrupt(error)  # it broke while in use
            else:
                self._error = error
        self._entered.set()
        self._left.set()
