"""What the analysis of effects concludes, and what einkorn's own functions promise it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

GIVE_REFS: set[object] = set()
SAFE_TO_AWAIT: set[object] = set()


class Effects(NamedTuple):
    """Says that a handler has no effects, unless `possible`, if these hold refs or None."""

    possible: bool
    arguments: frozenset[str] = frozenset()
    fields: frozenset[str] = frozenset()


POSSIBLE = Effects(possible=True)


def gives_ref(function: F) -> F:
    """Promise that the function returns a ref, and runs none of its arguments' code."""
    GIVE_REFS.add(function)
    return function


def safe_to_await(function: F) -> F:
    """Promise that nothing gets out through the function before the grain's earlier commits."""
    SAFE_TO_AWAIT.add(function)
    return function
