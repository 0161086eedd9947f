"""Transactions across the nodes of a cluster.

A transaction has a *branch* on each node where it holds grains. The root's branch collects the
others' changes, and commits them with its own in one statement. All nodes share one database, so
there is no second phase, and nothing to recover: a branch that never hears the outcome makes sure
that the commit can no longer happen, and reads its grains again.

1. A joined call goes to its grain's node once, and its answer waits until all that it has read is
   on disk. If the answer is lost, the transaction runs again (`_branch.py`).
2. A new branch *enlists*: it makes a call to the root that stays open, and whose answer is the
   outcome. One that is rolled back tells the root. It has a token, so a second branch on its node
   cannot pass for it (`_member.py`).
3. After the root's handler, each branch hands over its changes with its node's `Grant`. From then
   on older transactions wait for it (`_root.py`).
4. One `Group` commits them all, in the order of a clock that the calls carry. Every grain is held
   until that is over.
5. If the root raised, each branch confirms instead that it held its grains and still owns them. If
   one cannot, the transaction runs again.
6. A branch that hears no outcome revokes its grant, and retires its grains. Their successors read
   what the store has.
"""

from ._branch import Peers
from ._transactions import Transactions

__all__ = ["Peers", "Transactions"]
