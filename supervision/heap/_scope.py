"""Scopes: roots that last as long as a block or a turn."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING

from ._forest import Node

if TYPE_CHECKING:
    from ._heap import Heap

_LEAST_TO_SWEEP = 64


class Scope:
    """Keeps alive what is made or read inside it, until it ends."""

    __slots__ = ("heap", "_held", "_open", "_entered", "_outer", "_sweep_at")

    def __init__(self, heap: "Heap") -> None:
        self.heap = heap
        self._held: set[Node] = set()
        self._open = True
        self._entered = False
        self._outer: Scope | None = None
        self._sweep_at = _LEAST_TO_SWEEP

    def hold(self, node: Node) -> None:
        if self._open and node.heap is self.heap and not (node.collected or node in self._held):
            self._held.add(node)
            node.pins += 1

    def sweep(self, is_spent: Callable[[Node], bool]) -> None:
        """Let go of the spent nodes, whenever it has doubled. The next collection takes them."""
        if len(self._held) >= self._sweep_at:
            for node in [node for node in self._held if is_spent(node)]:
                self._held.remove(node)
                self.heap._forest.unpin(node)
            self._sweep_at = max(_LEAST_TO_SWEEP, 2 * len(self._held))

    def close(self) -> None:
        self._open = False
        while self._held:
            self.heap._forest.unpin(self._held.pop())
        self.heap._collect()

    def __enter__(self) -> None:
        if self._entered:
            raise RuntimeError("a scope can be entered only once; call heap.scope() for another")
        self._entered = True
        self._outer = _entered_scope(None)
        _innermost.set(self)

    def __exit__(self, *exception: object) -> None:
        # Generators may leave their scopes out of order, or in another context.
        if _innermost.get() is self:
            _innermost.set(self._outer)
        self.close()


_innermost: ContextVar[Scope | None] = ContextVar("einkorn.heap.scope", default=None)
_ambient: Callable[[], Scope | None] | None = None


def set_ambient_scope(provider: Callable[[], Scope | None]) -> None:
    """Say whom to ask for a scope where no `with heap.scope()` is open."""
    global _ambient
    _ambient = provider


def current_scope(heap: "Heap | None" = None) -> Scope | None:
    """Return the innermost open scope of this heap, or of any."""
    scope = _entered_scope(heap)
    if scope is None and _ambient is not None:
        scope = _ambient()
        if scope is not None and not (scope._open and heap in (None, scope.heap)):
            return None
    return scope


def _entered_scope(heap: "Heap | None") -> Scope | None:
    scope = _innermost.get()  # a task inherits it, and may outlive it
    while scope is not None and not (scope._open and heap in (None, scope.heap)):
        scope = scope._outer
    return scope
