"""Gives the fast path for what msgpack has itself: scalars, lists, and dicts keyed by str.

Nothing here refuses a value. In any doubt it gives up, and the general path decides.
"""

import gc
from typing import Any

import msgpack

from . import _wire

# No item packs to more than this, apart from its text. No character packs to more than 4 bytes.
ITEM_BYTES = 32
AS_THEY_ARE = frozenset([type(None), bool, float])
FIXED_SIZE = AS_THEY_ARE | {int}  # the packer refuses an int that is not

NOT_PLAIN = object()

_NOT_CONTAINERS = bytes(frozenset(range(256)) - _wire.ARRAYS - _wire.MAPS)
_CONTAINERS = frozenset([list, dict])
_WORTH_A_SWEEP = 24


def fits(value: Any, budget: int, depth: int) -> bool:
    """Say whether a list or dict is plain, and surely within the limits. It may raise instead."""
    level = [value]
    while depth:
        below = []
        for cells in level:
            if type(cells) is dict:
                # This fails on a key that is no str, and the packer on a subclass of str.
                budget -= 4 * len("".join(cells))
                cells = cells.values()
            budget -= ITEM_BYTES * len(cells)
            if budget < 0:
                return False
            if len(cells) > _WORTH_A_SWEEP and FIXED_SIZE.issuperset(map(type, cells)):
                continue
            for cell in cells:
                kind = type(cell)
                if kind is str or kind is bytes:
                    budget -= 4 * len(cell)
                elif kind not in FIXED_SIZE:
                    if kind is not dict and kind is not list:
                        return False
                    below.append(cell)
        if not below:
            return budget >= 0
        level = below
        depth -= 1
    return False


def decode(data: bytes, max_depth: int) -> Any:
    """Return the value in screened bytes, or NOT_PLAIN."""
    try:
        value = msgpack.unpackb(data, max_ext_len=0, ext_hook=_give_up)
    except ValueError:
        return NOT_PLAIN
    # Each level takes a byte that could begin a container.
    if len(data) <= max_depth or len(data.translate(None, _NOT_CONTAINERS)) <= max_depth:
        return value
    return value if _is_shallow(value, max_depth) else NOT_PLAIN


def _give_up(code: int, payload: bytes) -> None:
    raise ValueError


def _is_shallow(value: object, max_depth: int) -> bool:
    level = [value]
    for _ in range(max_depth):
        level = gc.get_referents(*level)  # the contents of a whole level, in one call to C
        if not level:
            return True
    return _CONTAINERS.isdisjoint(map(type, level))
