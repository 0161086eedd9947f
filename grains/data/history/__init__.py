"""Keeps a revision of each commit that changes a grain, and reads the past and the feed from them.

`_recording` makes the revisions, which the store numbers and lists, and `_upkeep` drops the old.
`_pages` reads them, by way of `_past` and `_feed`, and `_reading` decodes that with the class.
"""

from ._erasure import forget_history, forget_sender
from ._reading import follow_changes, read_history, read_state, restore_arguments
from ._recording import history
from ._revision import Revision
from ._upkeep import resume_upkeep

__all__ = [
    "Revision",
    "follow_changes",
    "forget_history",
    "forget_sender",
    "history",
    "read_history",
    "read_state",
    "restore_arguments",
    "resume_upkeep",
]
