"""Calls between processes: frames, connections, the host's side and the caller's."""

from ._arrivals import IncomingCall
from ._caller import Caller
from ._calls import Answer, Call, Calls, Destination, ToGrain
from ._connection import Connection, Greeting
from ._events import RemoteSubscription, publish_through
from ._frames import (
    MAX_CALLS,
    Ask,
    CallFrame,
    Elsewhere,
    Notice,
    ProtocolError,
    Refused,
    Request,
    Tell,
)
from ._host import Admin, Host
from ._link import Link
from ._refs import RemoteDirectory
from ._remote import Remote
from ._server import Server
from ._session import MAX_UNREAD_EVENTS
from ._tcp import Endpoint, Network, Tcp
from ._tls import AUTHORITY, CERTIFICATE, KEY
from ._unix import FolderListener, dial
from ._verbs import VERBS, perform_verb
