"""Serves HTTP on the system's own loop, with Hypercorn's trio worker for each connection.

Invariant: no client can hold up the system's shutdown, or take more than a connection's share of
time and memory. `hypercorn.trio.serve` was rejected for that: it shields its writes, so a client
that stops reading keeps it alive for ever, and it swallows Ctrl-C.
"""

import socket
from contextlib import closing
from typing import Any

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ConnectionState

from einkorn._core.forking import keep_from_forks
from einkorn._core.log import Log, logger

MAX_CONNECTIONS = 128
CONNECTION_SECONDS = 30
_PAUSE_AFTER_AN_ERROR = 0.1


class HttpServer:
    def __init__(self, app: Any, log: Log) -> None:
        self._app = ASGIWrapper(app)  # Starlette and Hypercorn type ASGI differently
        self._log = log
        self._context = WorkerContext(None)
        self._config = Config()
        self._config.errorlog = logger
        self._config.include_server_header = False
        self._config.keep_alive_max_requests = 1  # so a connection's deadline is its request's

    async def run(self, listening: socket.socket) -> None:
        with closing(trio.socket.from_stdlib_socket(listening)) as own:
            keep_from_forks(own)
            listener = trio.SocketListener(own)
            async with trio.open_nursery() as nursery:
                while True:
                    await self._accept(listener, nursery)

    async def _accept(self, listener: trio.SocketListener, nursery: trio.Nursery) -> None:
        try:
            stream = await listener.accept()
        except OSError as error:
            self._log.warning("the dashboard cannot accept a connection: %s", error)
            await trio.sleep(_PAUSE_AFTER_AN_ERROR)
            return
        if (connections := len(nursery.child_tasks)) >= MAX_CONNECTIONS:
            stream.socket.close()
            self._log.warning("the dashboard has %d connections, and refuses more", connections)
        else:
            keep_from_forks(stream.socket)
            nursery.start_soon(self._serve_until_deadline, stream)

    async def _serve_until_deadline(self, stream: trio.SocketStream) -> None:
        with trio.move_on_after(CONNECTION_SECONDS) as scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._serve, stream, scope)
                with closing(stream.socket):  # closing it is what ends a shielded write
                    await trio.sleep_forever()

    async def _serve(self, stream: trio.SocketStream, scope: trio.CancelScope) -> None:
        state = ConnectionState({})
        try:
            await TCPServer(self._app, self._config, self._context, state, stream)  # type: ignore[arg-type]
        except* Exception as errors:
            self._log.warning("a connection to the dashboard failed: %r", errors.exceptions[0])
        scope.cancel()
