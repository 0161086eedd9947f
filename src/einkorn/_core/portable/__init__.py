"""Turns exceptions into values, for other processes, stored replies and replays."""

from ._packing import (
    PackedError,
    RemoteRefusal,
    RemoteTraceback,
    detach,
    pack_error,
    unpack_error,
    without_details,
)
