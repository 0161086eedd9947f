"""Opens a node to its clients, and to the other nodes of its cluster.

Imports wait until they are needed, so that a system in memory loads no transport.
"""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from einkorn.store import MEMORY, Backend, check_location, folder_at, is_postgres

from ._system import System

if TYPE_CHECKING:
    from einkorn.grains.transport.tcp import Network


def network_for(store: object, **options: object) -> "Network | None":
    """Return the network by which a cluster's nodes are reached, or None for any other store."""
    given = [name for name, value in options.items() if value is not None]
    if is_postgres(store) or (isinstance(store, Backend) and store.membership is not None):
        from einkorn.grains.transport.tcp import Tcp

        return Tcp(**options)
    if given:
        check_location(store)  # it may have been meant as a URL
        raise ValueError(f"{given[0]} is only for a store at a postgresql:// URL")
    return None


async def administer(system: System, operation: str, arguments: dict[str, Any]) -> object:
    from .admin import handle

    return await handle(system, operation, arguments)


def listen_in_folder(system: System, store: str | os.PathLike[str] | Backend) -> None:
    node = system._node
    if isinstance(store, Backend) or store == MEMORY or node.server is not None:
        return
    folder = folder_at(store)
    try:  # the imports need a descriptor too, and the socket may take the last
        import einkorn.grains.transport.server  # noqa: F401
        from einkorn.grains.transport import FolderListener

        listener = FolderListener(folder)
    except OSError as error:
        template = "no socket can be made in %s, so ek.connect cannot reach this host: %s"
        node.runtime.log.warning(template, folder, error)
        return
    serve_clients(system, listener)


def serve_clients(system: System, listener: trio.abc.Listener[Any]) -> None:
    system._node.serve(listener, partial(administer, system))
