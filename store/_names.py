"""The rules for names, ids, shards and the earlier names of classes. They are pure."""

import hashlib
import reprlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from einkorn._core.errors import InvalidKey, NameTaken, SchemaError

from ._change import Change, Group

U64_END = 2**64
FIRST_NAMED_ID = 2**63  # ids from here up belong to names
MAX_NAME_BYTES = 1024
MAX_LABEL_BYTES = 255  # of a stored class name or a slot's name
_STRIDE = 2**31 - 1  # a prime; ids that are a multiple of it apart share a shard

Aliases = Mapping[str, str]  # an earlier name of a class -> the current one


def check_name(name: object) -> None:
    """Raise `InvalidKey` unless this is text of 1 to 1,024 UTF-8 bytes."""
    check_label(name, "a grain's name", MAX_NAME_BYTES)


def check_label(text: object, what: str, limit: int = MAX_LABEL_BYTES) -> None:
    """Raise `InvalidKey` unless this can be the stored name of a class or of a slot."""
    if not isinstance(text, str):
        raise InvalidKey(f"{what} must be a str, not {type(text).__name__}")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise InvalidKey(f"{what} cannot hold a lone surrogate: {reprlib.repr(text)}") from None
    if not 1 <= size <= limit:
        raise InvalidKey(f"{what} must be 1 to {limit:,} bytes of UTF-8, not {size:,}")


def check_id(id: object) -> None:
    """Raise `InvalidKey` unless this is an int in 0..2**64-1."""
    if not isinstance(id, int) or isinstance(id, bool):
        raise InvalidKey(f"a grain's id must be an int, not {type(id).__name__}")
    if not 0 <= id < U64_END:
        raise InvalidKey(f"a grain's id must be in 0..2**64-1, not {show_int(id)}")


def id_for_name(name: str) -> int:
    """Compute the id that a name takes unless another has it, so that routing needs no I/O."""
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return FIRST_NAMED_ID | int.from_bytes(digest, "big")


def next_id_in_shard(id: int) -> int:
    """Compute the next id to try. It is in the same shard, so one node settles each collision."""
    return (
        id + _STRIDE if id + _STRIDE < U64_END else FIRST_NAMED_ID | id % FIRST_NAMED_ID % _STRIDE
    )


def shard_of(id: int, shards: int) -> int:
    """Compute a grain's shard, as `shard_of` in postgres/sql/members.sql does."""
    return id % FIRST_NAMED_ID % _STRIDE * 1103515245 % _STRIDE % shards


def show_int(number: int) -> str:
    """Write an int for an error message. Python refuses one of more than 4,300 digits."""
    bits = number.bit_length()
    return str(number) if bits <= 128 else f"a number of {bits:,} bits"


def naming_conflict(change: Change, owner: int | None, own_name: str | None) -> NameTaken | None:
    """Say why a change cannot bind its name, given the id that has it and the grain's own name."""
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


def second_twins(group: Sequence[Change]) -> set[int]:
    """Find the places of the members whose twin comes before them in their group."""
    firsts: dict[tuple[str, str], int | str] = {}  # twins name each other as 7 and as "7"
    twins = ((n, one.type, one.twin) for n, one in enumerate(group) if one.twin is not None)
    return {n for n, type, twin in twins if firsts.setdefault((type, str(twin)), twin) != twin}


def adoption(
    known: Aliases, stored: Collection[str], type: str, aliases: Sequence[str]
) -> tuple[Aliases, str | None]:
    """Work out all the aliases afterwards, and the class, if any, whose records pass to `type`."""
    merged = {known.get(name, name) for name in (type, *aliases)}
    holders = sorted(name for name in merged if name in stored)
    if len(holders) > 1:
        raise SchemaError(
            f"{' and '.join(holders)} have each stored something, so they cannot both be {type}; "
            "nothing was changed: take one of them out of its aliases"
        )
    after = {old: type if current in merged else current for old, current in known.items()}
    after |= dict.fromkeys(merged, type)
    after.pop(type, None)
    return after, holders[0] if holders and holders[0] != type else None


def names_of(type: str, aliases: Aliases) -> list[str]:
    """List the current name of a class, and then its earlier ones, sorted."""
    return [type, *sorted(old for old, current in aliases.items() if current == type)]


def under_current_names(item: Change | Group, aliases: Aliases) -> Change | Group:
    """Replace earlier names of classes, so that a grain is one (type, id) all through a commit."""

    def renamed(change: Change) -> Change:
        if change.records_of in aliases:
            change = replace(change, records_of=aliases[change.records_of])
        return replace(change, type=aliases[change.type]) if change.type in aliases else change

    return Group(map(renamed, item)) if isinstance(item, Group) else renamed(item)
