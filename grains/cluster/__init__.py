"""Many nodes on one store: who owns which grain, and how a call gets there."""

from ._balance import willing_hosts
from ._caller import ClusterCaller
from ._node import ClusterNode
from ._placement import ClusterPlacements

__all__ = ["ClusterCaller", "ClusterNode", "ClusterPlacements", "willing_hosts"]
