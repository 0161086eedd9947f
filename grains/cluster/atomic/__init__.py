"""Transactions across the nodes of a cluster. docs/internals/architecture.md has the protocol.

A transaction has a *branch* on each node where it holds grains. The root's branch collects the
others' changes, and commits them with its own in one statement. All nodes share one database, so
there is no second phase, and nothing to recover: a branch that never hears the outcome makes sure
that the commit can no longer happen, and reads its grains again.
"""

from ._branch import Peers
from ._transactions import Transactions

__all__ = ["Peers", "Transactions"]
