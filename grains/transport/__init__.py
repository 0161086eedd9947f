"""Calls between processes. Here is what both sides share; `server` and `client` are the sides.

They and `tcp` are imported only by a program that needs them.
"""

from ._connection import Connection, Greeting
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
from ._requests import REQUESTS
from ._unix import FolderListener, dial
