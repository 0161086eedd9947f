"""Keys, and the ids that names lead to."""

from uuid import UUID

from einkorn._core.errors import InvalidKey
from einkorn.store import check_id, check_name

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
