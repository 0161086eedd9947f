"""The side that calls, for clients and for the nodes of a cluster alike."""

from ._calls import Answer, Call, CallQueue, Destination, Dispatcher, ToGrain, make_request
from ._context import ClientContext, RemoteSubscription
from ._link import Caller, Link
from ._ref import RemoteRef, remote_ref_class
