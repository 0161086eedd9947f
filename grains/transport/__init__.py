"""Calls between processes. Here is what both sides share; `server` and `client` are the sides.

They, `tcp` and `aio` are imported only by a program that needs them.
"""

from ._channel import Channel, Greeting
from ._connection import Connection
from ._frames import (
    MAX_CALLS,
    TRANSACTION_REQUESTS,
    Ask,
    CallFrame,
    Elsewhere,
    Notice,
    ProtocolError,
    Refused,
    Request,
    Result,
    Tell,
    decode_error,
    encode_error,
    new_ask,
)
from ._requests import REQUESTS
from ._unix import FolderListener, dial
