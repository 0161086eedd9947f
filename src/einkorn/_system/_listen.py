"""Opens a node to its clients, and to the other nodes of its cluster."""

import os
from functools import partial
from typing import Any

import trio

from einkorn.grains import SingleNode
from einkorn.grains.transport import FolderListener, Greeting, Host, Server
from einkorn.store import MEMORY, Backend, folder_at

from ._system import System
from .admin._operations import handle


async def join_cluster(system: System) -> None:
    """On a store that has one."""
    node = system._node
    if isinstance(placements := node.placements, SingleNode):
        return
    from einkorn.grains.cluster import ClusterNode

    endpoint, admin = await placements.network.listen(), partial(handle, system)
    node.cluster = ClusterNode(
        node.registry, placements, endpoint, admin, node.settings.shutdown_timeout
    )
    node.server = node.cluster.server
    await node.cluster.join()


def listen_in_folder(system: System, store: str | os.PathLike[str] | Backend) -> None:
    node = system._node
    if isinstance(store, Backend) or store == MEMORY or node.server is not None:
        return
    folder = folder_at(store)
    try:
        listener = FolderListener(folder)
    except OSError as error:
        template = "no socket can be made in %s, so ek.connect cannot reach this host: %s"
        node.runtime.log.warning(template, folder, error)
        return
    serve_clients(system, listener)


def serve_clients(system: System, listener: trio.abc.Listener[Any]) -> None:
    node = system._node
    greeting = Greeting(node.runtime.codec.limits, node.runtime.id)
    node.server = Server(Host(node.registry, partial(handle, system)), listener, greeting)
    node.runtime.start_task(node.server.run)
