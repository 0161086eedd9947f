"""Answers what tools ask of a node: the command line, the dashboard, and the other nodes."""

from ._cluster import describe_cluster, is_ready, survey
from ._operations import handle, inspect_without_node, migrate_grains
