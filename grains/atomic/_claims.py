"""The unique values that the grains of one transaction have taken and given up. No I/O.

Invariant: a grain that is listed here holds just the claims listed, whatever the store says of it.
So a value can pass from one grain to another within a transaction, and cannot be taken twice.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from einkorn._core.rows import pack_fields, unpack_shaped
from einkorn.store import CLAIM, Change, DropRecord

from ..state._edit import Claims

ClaimsByGrain = dict[tuple[str, int], Claims]  # by the first name of its class, and its id


class SharedClaims:
    """Has those of one attempt's grains on this node."""

    def __init__(self) -> None:
        self.by_grain: ClaimsByGrain = {}
        self.changes = 0  # by which other nodes know the later of two accounts

    def note(self, grain: tuple[str, int], claims: Claims) -> None:
        if self.by_grain.get(grain) != claims:
            self.by_grain[grain] = claims
            self.changes += 1

    def pack(self) -> bytes:
        return pack_fields([(*grain, [*held.items()]) for grain, held in self.by_grain.items()])


def unpack_claims(accounts: Iterable[bytes]) -> ClaimsByGrain:
    shape = list[tuple[str, int, list[tuple[bytes, list[str]]]]]
    return {
        (type, id): {key: tuple(fields) for key, fields in held}
        for data in filter(None, accounts)
        for type, id, held in unpack_shaped(data, shape)
    }


def taken_twice(claims: ClaimsByGrain) -> tuple[str, tuple[str, ...]] | None:
    """Find the class and the fields of a claim that two grains hold."""
    seen = set()
    for (type, _), held in claims.items():
        for key, fields in held.items():
            if (type, key) in seen:
                return type, fields
            seen.add((type, key))
    return None


def give_up_first(changes: Sequence[Change]) -> list[Change]:
    """Put first the drops of the claims that others of a group expect, so that two can swap."""
    expected = {(one.type, key) for one in changes for key, _ in one.expects if key[:1] == CLAIM}
    first, rest = [], []
    for one in changes:
        drops = [w for w in one.records if type(w) is DropRecord and (one.type, w.key) in expected]
        if drops:
            first.append(Change(records_of=one.type, records=drops))
            one = replace(one, records=[w for w in one.records if w not in drops])
        rest.append(one)
    return first + rest
