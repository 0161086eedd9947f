"""einkorn for asyncio: classes whose handlers run on it, and systems and clients to call."""

from ._call import call
from ._connect import connect
from ._declare import actor, grain, resource
from ._open import open_reader, open_system

__all__ = ["actor", "call", "connect", "grain", "open_reader", "open_system", "resource"]
