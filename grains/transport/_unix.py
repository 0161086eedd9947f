"""The socket in a store's folder."""

import os
import socket
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import trio

SOCKET = "host.sock"

_MAX_ADDRESS_BYTES = 100  # Linux allows 107, and macOS 103
_BACKLOG = 4096

_open: "weakref.WeakSet[trio.socket.SocketType]" = weakref.WeakSet()


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A path that is too long for a socket is reached through a descriptor of its folder."""
    if len(os.fsencode(folder / SOCKET)) <= _MAX_ADDRESS_BYTES:
        yield str(folder / SOCKET)
        return
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


def _adopt(plain: socket.socket) -> trio.socket.SocketType:
    adopted = trio.socket.from_stdlib_socket(plain)
    _open.add(adopted)
    return adopted


def dial(folder: Path) -> trio.SocketStream:
    """A local connection is made or refused at once."""
    with ExitStack() as unless_connected, _address(folder) as address:
        plain = unless_connected.enter_context(socket.socket(socket.AF_UNIX))
        plain.setblocking(False)
        plain.connect(address)
        unless_connected.pop_all()
    return trio.SocketStream(_adopt(plain))


class FolderListener(trio.abc.Listener[trio.SocketStream]):
    """Only for the holder of the store's lock, to whom any socket that is there is stale."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / SOCKET
        if self._path.is_socket():
            self._path.unlink()
        with ExitStack() as unless_listening, _address(folder) as address:
            plain = unless_listening.enter_context(socket.socket(socket.AF_UNIX))
            plain.bind(address)
            self._path.chmod(0o600)  # nobody can connect before `listen`
            plain.listen(_BACKLOG)
            unless_listening.pop_all()
        self._listener = trio.SocketListener(_adopt(plain))

    async def accept(self) -> trio.SocketStream:
        stream = await self._listener.accept()
        _open.add(stream.socket)
        return stream

    async def aclose(self) -> None:
        if self._listener.socket.fileno() >= 0:
            with suppress(OSError):
                self._path.unlink()
        await self._listener.aclose()


def _leave_sockets_to_the_parent() -> None:
    # Otherwise a child that outlives a killed process would hide its death from the peers.
    if descriptors := [one.fileno() for one in _open if one.fileno() >= 0]:
        with open(os.devnull, "rb") as nothing:
            for descriptor in descriptors:
                os.dup2(nothing.fileno(), descriptor, inheritable=False)
    _open.clear()


os.register_at_fork(after_in_child=_leave_sockets_to_the_parent)
