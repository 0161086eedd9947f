"""Finds keys that share a hash, which make building a dict or set take quadratic time."""

import gc
from collections import Counter
from collections.abc import Collection, Iterator

from ..classes._records import is_record
from ..format._secrets import is_secret


def collide(keys: Collection[object], allowed: int) -> bool:
    """Say whether more than `allowed` keys share a hash.

    Comparing keys that hold sets looks up the members of those, so collisions at several levels
    multiply, and are counted so.
    """
    if len(set(map(hash, keys))) == len(keys):
        return False
    counts = Counter(map(hash, keys))
    if max(counts.values()) > allowed:
        return True
    sizes = ((counts[hash(key)], key) for key in keys)
    return any(size * _inner_collisions(key) > allowed for size, key in sizes if size > 1)


def _inner_collisions(key: object) -> int:
    if type(key) is frozenset:
        counts = Counter(map(hash, key))
        return max([counts[hash(member)] * _inner_collisions(member) for member in key], default=1)
    return max(map(_inner_collisions, _parts(key)), default=1)


def _parts(key: object) -> Iterator[object]:
    if isinstance(key, tuple):
        yield from key
    elif type(key) not in (int, float, str, bytes) and (is_record(type(key)) or is_secret(key)):
        for part in gc.get_referents(key):  # its slots, or its __dict__
            yield from part.values() if type(part) is dict else [part]
