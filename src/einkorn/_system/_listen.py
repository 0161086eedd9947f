"""Opens a node to the clients on its machine."""

import os
from functools import partial

from einkorn.grains.transport import FolderListener, Server
from einkorn.store import MEMORY, Backend, folder_at, is_postgres

from ._admin import handle
from ._system import System


def listen(system: System, store: str | os.PathLike[str] | Backend) -> None:
    if isinstance(store, Backend) or store == MEMORY or is_postgres(store):
        return
    node, folder = system._node, folder_at(store)
    try:
        listener = FolderListener(folder)
    except OSError as error:
        template = "no socket can be made in %s, so ek.connect cannot reach this host: %s"
        node.host.log.warning(template, folder, error)
        return
    node.server = Server(node.registry, listener, partial(handle, system))
    node.host.start_task(node.server.run)
