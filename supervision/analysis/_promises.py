"""What the analysis of effects concludes, and what einkorn's own functions promise it."""

from typing import NamedTuple


class Effects(NamedTuple):
    """Says that a handler has no effects, unless `possible`, if these hold refs or None."""

    possible: bool
    arguments: frozenset[str] = frozenset()
    fields: frozenset[str] = frozenset()


POSSIBLE = Effects(possible=True)
