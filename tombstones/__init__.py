"""What a crash leaves behind: the record, the classifier, quarantine marks, and their archive."""

from ._archive import Archive, FullTombstone, Selection, Sink, Tally, describe_groups
from ._fingerprints import code_version, input_digest
from ._quarantine import (
    ERASING,
    MAX_MARKS,
    Classification,
    HotIndex,
    Mark,
    Override,
    Sighting,
    mark_of,
    pack_marks,
    sighting_of,
    unpack_marks,
)
from ._record import Summary, Tombstone, as_listed, pack, unpack
