"""Accepts connections for a node, from any trio listener."""

from typing import Any

import trio
from trio.lowlevel import enable_ki_protection

from einkorn._core.failures import ErrorInfo, leaves

from .._connection import BROKEN, Connection, Greeting, as_refusal
from .._frames import ProtocolError
from ._host import Host
from ._session import Session

_LAST_ANSWERS = 1.0  # how long a shutdown waits for clients to read them
_PAUSE_WHEN_OUT_OF_FILES = 0.1


class Server:
    def __init__(self, host: Host, listener: trio.abc.Listener[Any], greeting: Greeting) -> None:
        self.sessions: dict[Session, None] = {}
        self._host = host
        self._runtime = host.runtime
        self._listener = listener
        self._greeting = greeting

    @enable_ki_protection
    async def run(self) -> None:
        """Until it is cancelled, with the node's other tasks."""
        async with trio.open_nursery() as nursery, self._listener:
            while True:
                try:
                    nursery.start_soon(self._serve, await self._listener.accept())
                except OSError as error:
                    self._runtime.log.warning("a client could not be let in: %s", error)
                    await trio.sleep(_PAUSE_WHEN_OUT_OF_FILES)

    async def finish(self) -> None:
        """The node has answered everyone; give those answers time to leave."""
        with trio.move_on_after(_LAST_ANSWERS, shield=True):
            for session in list(self.sessions):
                await session.finish()

    @enable_ki_protection
    async def _serve(self, stream: trio.abc.Stream) -> None:
        runtime, connection = self._runtime, Connection(stream)
        session = Session(self._host, connection)
        try:
            await connection.shake_hands(self._greeting, answering=True)
            self.sessions[session] = None
            self._host.opened(connection)
            await session.run()
        except* BROKEN as broken:
            if refusal := as_refusal(next(leaves(broken))):
                runtime.log.warning("a client was disconnected: %s", refusal)
        except* ProtocolError as group:
            runtime.log.warning("a client was disconnected: %s", next(leaves(group)))
        except* Exception as group:
            info = ErrorInfo.of(next(leaves(group)))
            runtime.log.error("serving a client failed: %s", info, details=info.traceback)
        finally:
            self.sessions.pop(session, None)
            self._host.closed(connection)
            await connection.aclose()
