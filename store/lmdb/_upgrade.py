"""Brings a folder's store to the present format.

Invariant: the upgrade is part of the first transaction that this release commits to the store. So
a kill leaves the old format or the new, whole, and a store that was only read, or was refused at
the start, still opens in the release that wrote it. That transaction holds the host's lock, which
a running node of that release would have.

Format 2 adds shapes, of which there are none yet, and the index of capsules by their grains.
"""

from contextlib import suppress
from pathlib import Path

from ..kv import _layout as records
from ..kv._layout import CAPSULE, FORMAT_KEY, FORMAT_VERSION, Txn
from ..kv._map import Damage
from ._format import parse_format
from ._map import LmdbShelf


def upgrade(folder: Path, txn: Txn) -> None:
    """Upgrade the store within this transaction, unless it has the present format."""
    shelf = LmdbShelf(txn)
    version, secret = parse_format(folder, shelf.get(FORMAT_KEY) or b"")
    if version < FORMAT_VERSION:
        _index_capsules(shelf)
        shelf.put(FORMAT_KEY, records.format_body(secret))


def _index_capsules(shelf: LmdbShelf) -> None:
    after = b""
    while (key := next(shelf.keys(CAPSULE, after), None)) is not None:
        with suppress(Damage):  # nothing can show that capsule, and the store must still open
            if entry := records.capsule_entry(key, shelf.get(key) or b""):
                shelf.put(entry, b"")
        after = key[1:] + b"\0"
