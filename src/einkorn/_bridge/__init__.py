"""Runs systems and clients for callers outside trio: `einkorn.aio` and `einkorn.blocking`."""

from ._bridge import Bridge
from ._facade import EventBuffer, opened_in_sight_of, with_parameters_of
from ._job import Job, Waiter
from ._session import Opener, Session
