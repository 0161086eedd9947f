"""Many nodes on one store: who owns which grain, and how a call gets there."""

from ._client import ClusterCaller
from ._node import ClusterNode
from ._placement import ClusterPlacements
from ._plan import willing_hosts

__all__ = ["ClusterCaller", "ClusterNode", "ClusterPlacements", "willing_hosts"]
