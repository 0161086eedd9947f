"""Keeps new code from misreading what old code stored, by storing the shapes of grain classes.

`_describe` reads a class's shape from its code, `_compare` and `_rules` judge it by the class's
`_history` with no I/O, and `_check` and `_stored` read and write the store.
"""

from ._stored import StoredShapes
from ._tools import Findings, check_classes, latest_slot_names, recorded_shape

__all__ = ["Findings", "StoredShapes", "check_classes", "latest_slot_names", "recorded_shape"]
