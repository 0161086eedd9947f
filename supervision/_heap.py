"""The heap's public names, once it has been joined to running turns. It loads on first use."""

from .actors import _collector  # noqa: F401 (it gives each turn a scope)
from .heap import Heap, managed

__all__ = ["Heap", "managed"]
