"""Writes and reads what stands for a class in the bytes: its name, origin, and clues to its use.

The origin tells a class from its namesakes. The clues find it again when it has moved, with no
table that a client or an older node would lack. Format 1 has only the name.

After the name come 0x1E, the origin (`billing:Invoice.Stage`), 0x1E and the clues. That is so in
messages, and in state that no annotation of its grain describes. Other state has 0x1F, a digest of
the origin, and one clue. A clue is a digest of a use, such as the name of a grain that names the
class.
"""

from base64 import b64encode
from hashlib import blake2b
from typing import NamedTuple, Self

from ..format._leaves import bytes_text, text_bytes

# A name is printable, so neither is part of one.
_DIGEST_FOLLOWS = "\x1f"
_TEXT_FOLLOWS = "\x1e"

# Only classes of one name are compared, so a few characters are enough.
_DIGEST_LENGTH = 4
_CLUE_LENGTH = 3


class Label(NamedTuple):
    name: str
    origin: str = ""  # a grain's state mostly has only the digest
    digest: str = ""
    clues: tuple[str, ...] = ()

    @classmethod
    def parse(cls, payload: bytes) -> Self:
        text = bytes_text(payload)
        if _TEXT_FOLLOWS in text:
            name, origin, clues = text.split(_TEXT_FOLLOWS)
            starts = range(0, len(clues), _CLUE_LENGTH)
            return cls(name, origin, "", tuple(clues[at : at + _CLUE_LENGTH] for at in starts))
        name, _, rest = text.partition(_DIGEST_FOLLOWS)
        digest, last = rest[:-_CLUE_LENGTH], rest[-_CLUE_LENGTH:]
        return cls(name, "", digest, (last,) if last else ())

    def pack(self) -> bytes:
        if self.origin:
            return text_bytes(_TEXT_FOLLOWS.join([self.name, self.origin, "".join(self.clues)]))
        [clue] = self.clues
        return text_bytes(f"{self.name}{_DIGEST_FOLLOWS}{self.digest}{clue}")

    @property
    def is_bare(self) -> bool:
        return not (self.origin or self.digest)

    def is_from(self, origin: str) -> bool:
        return origin == self.origin if self.origin else digest_of(origin) == self.digest

    def without_arguments(self) -> Self:
        """Return the label of `Page`, if this is that of `Page[int]`."""
        name, origin = self.name.partition("[")[0], self.origin.partition("[")[0]
        return self._replace(name=name, origin=origin, digest=self.digest[:_DIGEST_LENGTH])


def name_in(label: str) -> str:
    """Return the part of a label that people read."""
    return label.partition(_DIGEST_FOLLOWS)[0].partition(_TEXT_FOLLOWS)[0]


def digest_of(origin: str) -> str:
    """Return an origin's short hash. That of a generic model begins with that of its base."""
    base, bracket, _ = origin.partition("[")
    return _hashed(base, _DIGEST_LENGTH) + (_hashed(origin, _DIGEST_LENGTH) if bracket else "")


def clue(*parts: str) -> str:
    return _hashed("\0".join(parts), _CLUE_LENGTH)


def _hashed(text: str, length: int) -> str:
    return b64encode(blake2b(text_bytes(text), digest_size=3).digest())[:length].decode()
