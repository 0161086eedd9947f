"""What a crash leaves behind: the record, the classifier, and the archive over a store."""

from ._archive import Archive, Sink
from ._classifier import Classification
from ._fingerprints import code_version, input_digest
from ._record import Tombstone, pack, unpack

__all__ = [
    "Archive",
    "Classification",
    "Sink",
    "Tombstone",
    "code_version",
    "input_digest",
    "pack",
    "unpack",
]
