"""The two hashes that tell one crash from another: of the code, and of the input."""

import dis
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType

_CONSTANTS = (bool, int, float, complex, str, bytes, type(None))


def input_digest(secret: bytes, parts: Iterable[bytes]) -> str:
    """Keyed, so that a reader of the tombstone cannot test guesses at the payload."""
    digest = hashlib.blake2b(key=secret, digest_size=12)
    for part in parts:
        digest.update(len(part).to_bytes(8, "big") + part)
    return digest.hexdigest()


def code_version(members: Mapping[str, object]) -> str:
    """A hash of what a class's members do: not of their file, lines, comments or docstrings."""
    digest = hashlib.blake2b(digest_size=6)
    for name, member in sorted(members.items()):
        if name.startswith("__") and not isinstance(member, FunctionType):
            continue
        for word in (name, *_describe(member)):
            digest.update(word.encode(errors="surrogatepass") + b"\0")
    return digest.hexdigest()


def _describe(value: object) -> Iterator[str]:
    if isinstance(value, _CONSTANTS):
        yield hex(value) if type(value) is int else repr(value)
    elif isinstance(value, tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _describe(item)
    elif isinstance(value, frozenset):
        yield from sorted(" ".join(_describe(item)) for item in value)
    elif isinstance(value, CodeType):
        yield from _describe_code(value)
    elif isinstance(value, FunctionType):
        keywords = tuple(sorted((value.__kwdefaults__ or {}).items()))
        yield from _describe((value.__code__, value.__defaults__, keywords))
    elif isinstance(value, property):
        yield from _describe((value.fget, value.fset, value.fdel))
    # Decorators, static methods and class methods.
    if (inner := getattr(value, "__dict__", {}).get("__wrapped__", None)) is not None:
        yield from _describe(inner)
    elif isinstance(value, staticmethod | classmethod):
        yield from _describe(value.__func__)


def _describe_code(code: CodeType) -> Iterator[str]:
    yield from code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    for step in dis.get_instructions(code):
        yield step.opname
        yield from _describe(step.argval)
