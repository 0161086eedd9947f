"""The side that answers: from a connection's frames to messages, and back."""

from ._host import Admin, Host
from ._incoming import IncomingCall
from ._server import MAX_UNREAD_EVENTS, Server
