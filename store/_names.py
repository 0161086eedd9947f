"""The rules for names, ids and labels, which are the same on every back end."""

import hashlib
import reprlib

from einkorn._core.errors import InvalidKey, NameTaken

from ._backend import FIRST_NAMED_ID, MAX_LABEL_BYTES, MAX_NAME_BYTES, U64_END, Change, StoredGrain

STRIDE = 2**31 - 1  # a prime; ids that are a multiple of it apart share a shard


def check_name(name: object) -> None:
    """Raise `InvalidKey` unless this is text of 1 to 1,024 UTF-8 bytes."""
    _check_text(name, "a grain's name", MAX_NAME_BYTES)


def check_label(label: object, what: str) -> None:
    """Raise `InvalidKey` unless this can be the stored name of a class or of a slot."""
    _check_text(label, what, MAX_LABEL_BYTES)


def check_id(id: object) -> None:
    """Raise `InvalidKey` unless this is an int in 0..2**64-1."""
    if not isinstance(id, int) or isinstance(id, bool):
        raise InvalidKey(f"a grain's id must be an int, not {type(id).__name__}")
    if not 0 <= id < U64_END:
        raise InvalidKey(f"a grain's id must be in 0..2**64-1, not {show_int(id)}")


def id_for_name(name: str) -> int:
    """The id that a name takes unless another name has it. Stable, so routing needs no I/O."""
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return FIRST_NAMED_ID | int.from_bytes(digest, "big")


def next_id_in_shard(id: int) -> int:
    """The next id to try, which is in the same shard: so one node settles each collision."""
    return id + STRIDE if id + STRIDE < U64_END else FIRST_NAMED_ID | id % FIRST_NAMED_ID % STRIDE


def show_int(number: int) -> str:
    # Python refuses to print an int of more than 4,300 digits.
    bits = number.bit_length()
    return str(number) if bits <= 128 else f"a number of {bits:,} bits"


def _check_text(text: object, what: str, limit: int) -> None:
    if not isinstance(text, str):
        raise InvalidKey(f"{what} must be a str, not {type(text).__name__}")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise InvalidKey(f"{what} cannot hold a lone surrogate: {reprlib.repr(text)}") from None
    if not 1 <= size <= limit:
        raise InvalidKey(f"{what} must be 1 to {limit:,} bytes of UTF-8, not {size:,}")


def listed_key(id: int, grain: StoredGrain) -> int | str | None:
    """The key under which `Backend.keys` lists a grain, if it does."""
    if grain.version is None:
        return None
    return grain.name if grain.name is not None and id >= FIRST_NAMED_ID else id


def naming_conflict(change: Change, owner: int | None, own_name: str | None) -> NameTaken | None:
    """Why the change cannot bind its name, given the id that has it and the grain's own name."""
    name, grain = change.name, f"{change.type}/{change.id}"
    if owner is None and own_name is not None and not change.alias:
        return NameTaken(f"{grain} is already named {own_name!r}, so {name!r} was not bound to it")
    if owner is None or owner == change.id:
        return None
    return NameTaken(
        f"the name {name!r} belongs to {change.type}/{owner}, so it was not bound to {grain}"
    )


def twin_conflict(type: str, twin: int | str) -> InvalidKey:
    """Make the error for a grain with no state, whose key reads like that of one with state."""
    key, subject = (str(twin), twin) if isinstance(twin, int) else (int(twin), f"name:{twin}")
    return InvalidKey(
        f"{type} {key!r} has no state, and would be another grain than {type}/{subject}, which "
        f"has; nothing was changed: use the key {twin!r}, or delete that grain first"
    )
