"""Runs a system or client on a trio thread, for `einkorn.aio` and `einkorn.blocking`."""

from ._facade import EventBuffer, next_keys, opened_in_sight_of, with_parameters_of
from ._pacing import INSTANT, SLICE, Pacer
from ._thread import Bridge, Job, Opener, Waiter
