"""Keys, and the ids that names lead to."""

import hashlib
from uuid import UUID

from einkorn._core.errors import InvalidKey
from einkorn.store import FIRST_NAMED_ID, check_id, check_name

Key = int | str


def as_key(key: object) -> Key:
    if isinstance(key, UUID):
        return str(key)
    if isinstance(key, str):
        check_name(key)
        return str.__str__(key) if type(key) is not str else key
    if isinstance(key, int) and not isinstance(key, bool):
        check_id(int(key))
        return int(key)
    raise InvalidKey(f"a key is a str, an int or a UUID, not this {type(key).__name__}")


def home_of(name: str) -> int:
    """The id that a name takes unless another name has it. Stable, so routing needs no I/O."""
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return FIRST_NAMED_ID | int.from_bytes(digest, "big")


def next_door(id: int) -> int:
    return FIRST_NAMED_ID | (id + 1) % FIRST_NAMED_ID
