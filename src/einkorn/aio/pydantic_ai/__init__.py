"""Makes the agents of Pydantic AI durable inside a workflow. It needs the extra `pydantic-ai`."""

try:
    import pydantic_ai as _  # noqa: F401
except ModuleNotFoundError as error:
    _INSTALL = 'pip install "/path/to/einkorn[pydantic-ai]"'
    raise ImportError(f"einkorn.aio.pydantic_ai needs Pydantic AI: {_INSTALL}") from error

from ._durability import EinkornDurability
from ._events import ExternalEvent

__all__ = ["EinkornDurability", "ExternalEvent"]
