"""Transactions across grains. Only `@ek.atomic` and a cluster import this.

A transaction holds each grain that it calls until it ends, and so needs no second copy of a state.
Its turns keep their changes in memory, where they can still be undone, and its first turn, the
root, commits them all as one group.
"""

from ._actors import places_at
from ._attempt import Attempt, actors_asked, other_holder
from ._call import JoinedCall
from ._claims import ClaimsByGrain, unpack_claims
from ._commit import GroupCommit
from ._declare import atomic
from ._places import Places, let_through
from ._root import RootTurn
from ._rule import LONGEST_PLACE, MAX_JOINED, Age
from ._waiting import age_to_go_behind, favour, waiting_at
