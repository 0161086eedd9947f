"""einkorn from threads and scripts. Handlers of both kinds run on a thread of their own."""

from ._data import Query, Reader
from ._open import Client, System, connect, open_reader, open_system

__all__ = ["Client", "Query", "Reader", "System", "connect", "open_reader", "open_system"]
