"""The side that answers: from a connection's frames to messages, and back."""

from ._incoming import Admin, Host, IncomingCall
from ._server import MAX_UNREAD_EVENTS, Server
