"""Calls between processes: frames, connections, the host's side and the caller's."""

from ._calls import NoHost
from ._events import RemoteSubscription, publish_through
from ._link import Link
from ._refs import RemoteDirectory
from ._remote import Remote
from ._server import Server
from ._unix import FolderListener, dial

__all__ = [
    "FolderListener",
    "Link",
    "NoHost",
    "Remote",
    "RemoteDirectory",
    "RemoteSubscription",
    "Server",
    "dial",
    "publish_through",
]
