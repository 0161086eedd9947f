"""A caller's tie to a host: it dials, dials again, and keeps subscriptions in force.

It runs as a system task. In a nursery around the user's block it would be cancelled along with
the block, under the calls that the block's clean-up still makes.
"""

from collections.abc import Awaitable, Callable
from typing import Protocol

import trio
from trio.lowlevel import enable_ki_protection

from einkorn._core.clock import Clock
from einkorn._core.codec import Limits
from einkorn._core.failures import leaves

from . import _frames as frames
from ._calls import Calls, NoHost
from ._connection import BROKEN, Connection, hello, limits_of
from ._frames import Frame, ProtocolError

Dial = Callable[[], Awaitable[trio.abc.Stream]]

_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.2
_NO_POINT_IN_WAITING = (ProtocolError, PermissionError, NotADirectoryError)


class Subscriber(Protocol):
    topic: str

    def hear(self, data: bytes) -> None: ...

    def miss(self) -> None: ...

    def close(self) -> None: ...


class Link:
    def __init__(self, dial: Dial, where: str) -> None:
        self.clock = Clock()
        self.calls = Calls(self.clock)
        self.subscribers: dict[int, Subscriber] = {}
        self.limits = Limits()  # the host's, once it has said them
        self.closed = False
        self._dial = dial
        self._where = where
        self._connection: Connection | None = None
        self._scope = trio.CancelScope()
        self._over = trio.Event()

    async def open(self, timeout: float, *, wait: bool) -> None:
        """Reach a host, or raise `NoHost`. Without `wait`, the first refusal is final."""
        self.calls.absence = "it does not answer"
        with trio.move_on_after(timeout):
            connection = await self._connect(Exception if not wait else _NO_POINT_IN_WAITING)
            self._attach(connection)
            trio.lowlevel.spawn_system_task(self._run, connection, name="einkorn client")
            return
        raise NoHost(f"found no host at {self._where} in {timeout:g} s: {self.calls.absence}")

    async def aclose(self) -> None:
        self._scope.cancel()
        with trio.CancelScope(shield=True):
            await self._over.wait()

    def unsubscribe(self, number: int) -> None:
        if self.subscribers.pop(number, None) is not None and self._connection is not None:
            self._connection.send(frames.Withdraw(number))

    async def _connect(self, final: type | tuple[type, ...]) -> Connection:
        pause = _FIRST_PAUSE
        while True:
            try:
                return await self._greet(Connection(await self._dial()))
            except (OSError, ProtocolError, *BROKEN) as error:
                self.calls.absence = why = _explain(error)
                if isinstance(error, final):
                    raise NoHost(f"found no host at {self._where}: {why}") from None
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _greet(self, connection: Connection) -> Connection:
        try:
            self.limits = limits_of(await connection.shake_hands(hello(self.limits)))
        except BaseException:
            await connection.aclose()
            raise
        return connection

    def _attach(self, connection: Connection) -> None:
        self._connection = connection
        for number, subscriber in self.subscribers.items():
            if number not in self.calls:
                again = frames.Request(number, 0.0, True, "subscribe", subscriber.topic, b"")
                connection.send(again)
        self.calls.connected(connection)

    async def _run(self, connection: Connection) -> None:
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self.clock.run)
                    while True:
                        await self._converse(connection)
                        await trio.sleep(_FIRST_PAUSE)
                        connection = await self._connect(final=())
                        self._attach(connection)
        finally:
            self.closed = True
            self.calls.close("the client was closed")
            for subscriber in list(self.subscribers.values()):
                subscriber.close()
            self._over.set()

    @enable_ki_protection
    async def _converse(self, connection: Connection) -> None:
        why = "the connection to the host was lost"
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(connection.write, self.calls.send_waiting)
                await connection.read(self._receive, answering=False)
                nursery.cancel_scope.cancel()
        except* ProtocolError as group:
            why = str(next(leaves(group)))
        finally:
            self._connection = None
            self.calls.disconnected("the client was closed" if self._scope.cancel_called else why)
            await connection.aclose()

    def _receive(self, frame: Frame) -> None:
        if isinstance(frame, _ANSWERS):
            if frame.number in self.subscribers and frame.number not in self.calls:
                # Only now that it is in force again, so that no event is lost after the `Lagged`.
                self.subscribers[frame.number].miss()
            self.calls.receive(frame)
        elif not isinstance(frame, frames.Event):
            raise ProtocolError(f"the host sent a frame of the kind {type(frame).__name__}")
        elif (subscriber := self.subscribers.get(frame.number)) is not None:
            if frame.value is None:
                subscriber.miss()
            else:
                subscriber.hear(frame.value)


_ANSWERS = (frames.Result, frames.Raised, frames.Closing, frames.Dropped)


def _explain(error: BaseException) -> str:
    if isinstance(error, FileNotFoundError | ConnectionRefusedError):
        return "nothing is listening there"
    return getattr(error, "strerror", None) or str(error)
