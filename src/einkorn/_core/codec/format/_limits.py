"""Says how large a value may be."""

from dataclasses import dataclass, fields, replace
from typing import Self

from einkorn._core.errors import TooLarge

# Each level costs up to three Python frames, and the interpreter allows a thousand.
_DEEPEST = 250
# msgpack's lengths have 32 bits.
_LONGEST = 2**31 - 1

_UNITS = {
    "max_bytes": "bytes",
    "max_depth": "levels of nesting",
    "max_items": "items",
    "max_collisions": "keys of one hash in a dict or set",
}


@dataclass(frozen=True)
class Limits:
    """Holds the ceilings on one message or slot."""

    max_bytes: int = 16 * 1024 * 1024
    max_depth: int = 100
    max_items: int = 1_000_000
    max_collisions: int = 64

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            highest = _DEEPEST if field.name == "max_depth" else _LONGEST
            if type(value) is not int:
                raise TypeError(f"{field.name} must be an int, not {value!r}")
            if not 1 <= value <= highest:
                raise ValueError(f"{field.name} must be from 1 to {highest:,}, not {value:,}")

    @classmethod
    def widest(cls) -> Self:
        """Return the highest limits, for showing what a node has already accepted."""
        return cls(_LONGEST, _DEEPEST, _LONGEST, _LONGEST)

    def for_comparing(self) -> Self:
        """Return limits with room for the form in which values are compared, which is longer."""
        most_bytes, most_items = 8 * self.max_bytes, 2 * self.max_items
        return replace(
            self, max_bytes=min(most_bytes, _LONGEST), max_items=min(most_items, _LONGEST)
        )


def too_large(limits: Limits, limit: str, where: str = "the encoded value") -> TooLarge:
    ceiling = getattr(limits, limit)
    return TooLarge(f"{where} has more than {ceiling:,} {_UNITS[limit]} (the limit {limit})")


def out_of_stack(where: str = "the encoded value") -> TooLarge:
    return TooLarge(f"{where} is nested too deeply for what is left of the stack; lower max_depth")
