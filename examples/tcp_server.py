"""An echo server: a supervised listener that owns one flow for each connection.

    python examples/tcp_server.py [PORT]

The listener restarts if it crashes, and its connections stop before it does. A connection needs
no clean-up by hand: when its `run` returns, it is shown to the listener and dissolved.
"""

import sys
from contextlib import suppress

import trio

import einkorn as ek

MAX_CONNECTIONS = 500
IDLE_SECONDS = 60


class Busy(ek.Refusal):
    """The listener has all the connections that it will take."""


@ek.actor
class Connection:
    echoed: int = ek.expose(0)

    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream

    async def run(self) -> None:
        # A peer that vanishes is no crash: a restart could not bring its socket back.
        with suppress(trio.BrokenResourceError, trio.TooSlowError):
            while await self._echo_some():
                pass

    async def _echo_some(self) -> bool:
        with trio.fail_after(IDLE_SECONDS):
            if data := await self.stream.receive_some():
                await self.stream.send_all(data)
        self.echoed += len(data)
        return bool(data)

    async def on_stop(self, exit: ek.Exit) -> None:
        await self.stream.aclose()


@ek.actor
class Listener:
    # The socket is provided, so it keeps its port and its backlog across a restart.
    listener: trio.SocketListener = ek.consume()

    def __init__(self) -> None:
        self.served = 0
        self.echoed = 0

    async def run(self) -> None:
        while True:
            stream = await self.listener.accept()
            try:
                await ek.spawn(Connection, stream)
            except BaseException as error:
                await trio.aclose_forcefully(stream)
                if not isinstance(error, Busy):
                    raise

    @ek.accept(Connection)
    def admit(self, connection: Connection) -> None:
        if len(ek.context().children) >= MAX_CONNECTIONS:
            raise Busy

    @ek.release(Connection)
    def count(self, connection: Connection) -> None:
        self.served += 1
        self.echoed += ek.view(connection).echoed

    def on_stop(self, exit: ek.Exit) -> None:
        print(f"{self.served} connections served, {self.echoed} bytes echoed")


@ek.supervisor(max_restarts=5, window=60)
class Server:
    listener = ek.child(Listener)


async def main(port: int) -> None:
    [listener] = await trio.open_tcp_listeners(port, host="127.0.0.1")
    provide = {trio.SocketListener: listener}
    async with listener, ek.open_system(":memory:", provide=provide) as system:
        server = await system.spawn(Server)
        print(f"listening on port {listener.socket.getsockname()[1]}", flush=True)
        await ek.wait(server)


if __name__ == "__main__":
    port = sys.argv[1] if len(sys.argv) > 1 else "0"
    if not port.isdecimal() or int(port) > 65535:
        sys.exit(f"the port must be a number from 0 to 65535, not {port!r}")
    with suppress(KeyboardInterrupt):
        trio.run(main, int(port))
