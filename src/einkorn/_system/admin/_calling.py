"""Does `einkorn call` on the node, which alone has the annotations to read the words by."""

import inspect
import re
from collections.abc import Iterable
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from einkorn._core.codec.text._words import Misfit, WordReader
from einkorn._core.errors import EinkornError
from einkorn._core.failures import ErrorInfo
from einkorn.grains import GrainRef, Key
from einkorn.supervision import Method, declared, options

from .._system import System

_KEYWORD = re.compile(r"([^\W\d]\w*)=(.*)", re.DOTALL)
_MOST_NAMED = 12


class _Unknown(Exception):
    """Says that there is no such class or method."""


async def call_grain(
    system: System,
    type: str,
    key: Key,
    method: str,
    words: list[str],
    idempotency_key: str | None,
    timeout: float,
) -> tuple[str, bytes | str]:
    """Ask a grain, and return the outcome's name with the encoded result or a line of text."""
    try:
        ref = _find_grain(system, type, key)
        handler = _find_method(ref, method)
        args, kwargs = _read_arguments(system, handler, words)
        ref = options(ref, timeout=timeout, idempotency_key=idempotency_key)
    except _Unknown as error:
        return "unknown", str(error)
    except ValueError as error:
        return "misused", str(error)
    try:
        result = await getattr(ref, method)(*args, **kwargs)
    except Exception as error:
        ours = isinstance(error, EinkornError)
        outcome = "refused" if handler.refuses(error) else "failed" if ours else "crashed"
        return outcome, str(ErrorInfo.of(error))
    return "returned", system._runtime.codec.sample(result)


def _find_grain(system: System, type: str, key: Key) -> GrainRef:
    with suppress(UnicodeError):  # no class can have such a name
        if declared("grain", type):
            return system._registry.class_named(type).ref(key)
    known = (spec.name for spec in declared("grain"))
    raise _Unknown(f"the node has no grain class {type}; {_advice(type, known)}")


def _find_method(ref: GrainRef, name: str) -> Method:
    spec = ref._current_spec()
    public = {key: method for key, method in spec.methods.items() if not key.startswith("_")}
    if name not in public:
        raise _Unknown(f"{spec.name} has no public message {name}; {_advice(name, public)}")
    return public[name]


def _advice(given: str, known: Iterable[str]) -> str:
    names = sorted(set(known))
    likely = get_close_matches(given[:100], names) or names[:_MOST_NAMED]
    return f"try {', '.join(likely)}" if likely else "it has none"


def _read_arguments(
    system: System, method: Method, words: list[str]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Turn words into a method's arguments, or raise `ValueError`."""
    assert method.spec is not None
    reader = WordReader(method.spec.cls, method.spec.namespace, system.lookup)
    try:
        positional, named = _split(words)
        method.takes.bind(positional, named, partial=True)  # first, as a typo leaves one missing
        method.takes.bind(positional, named)
        args = tuple(_read(reader, method, index, word) for index, word in enumerate(positional))
        return args, {name: _read(reader, method, name, word) for name, word in named.items()}
    except (TypeError, Misfit) as error:
        raise ValueError(f"{method.label}({_usage(method)}): {error}") from None


def _split(words: list[str]) -> tuple[list[str], dict[str, str]]:
    positional, named = [], {}
    for word in words:
        if (keyword := _KEYWORD.fullmatch(word)) is None:
            positional.append(word)
        elif keyword[1] in named:
            raise TypeError(f"{keyword[1]} is given twice")
        else:
            named[keyword[1]] = keyword[2]
    return positional, named


def _read(reader: WordReader, method: Method, place: int | str, word: str) -> object:
    """Read the word at a position, or with a keyword, as its parameter's annotation says."""
    if (parameter := method.takes.at(place)) is None:  # only a decorator knows it
        return reader.read(word, inspect.Parameter.empty, str(place))
    name = place if isinstance(place, str) else parameter.name
    if isinstance(place, int) and parameter.kind is parameter.VAR_POSITIONAL:
        name = f"{name}[{place - len(method.parameters)}]"
    return reader.read(word, parameter.annotation, name)


def _usage(method: Method) -> str:
    """Show a method's parameters without their defaults, which may be long or secret."""
    shown = []
    for p in method.takes.visible:
        bare = str(p.replace(annotation=p.empty, default=p.empty))
        shown.append(bare if p.default is p.empty else f"{bare}=...")
    return ", ".join(shown)
