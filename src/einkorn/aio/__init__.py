"""einkorn from asyncio. Handlers run on trio, in a thread of their own."""

from ._call import call
from ._open import connect, open_system

__all__ = ["call", "connect", "open_system"]
