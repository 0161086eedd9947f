"""The one place where the layers are wired together."""

from einkorn._core.errors import NoHost, NoNode, TurnedAway

from ._client import Client, admin_request, connect
from ._node import Node
from ._open import expecting, open_system
from ._replay import Replayed, replay_turn
from ._resources import resource
from ._settling import until_settled
from ._system import Statistics, System
from .admin._cluster import describe_cluster, is_ready, survey
from .admin._operations import inspect_without_node
