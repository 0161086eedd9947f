"""Indexes and unique values: records that commit with a grain's slots, and how they are built."""

from ._catalog import ReadyIndex, ready_indexes
from ._codeless import distrust_indexes
from ._declare import index
from ._duplicates import check_indexes
from ._keeper import IndexKeeper
from ._keys import ENTRY_BYTES, unlist
from ._verify import IndexReport, verify_indexes

__all__ = [
    "ENTRY_BYTES",
    "IndexKeeper",
    "IndexReport",
    "ReadyIndex",
    "check_indexes",
    "distrust_indexes",
    "index",
    "ready_indexes",
    "unlist",
    "verify_indexes",
]
