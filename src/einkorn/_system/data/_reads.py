"""Defines the methods that read stored grains, once for `System`, `Client` and `Reader`."""

from collections.abc import AsyncIterator
from typing import TYPE_CHECKING
from uuid import UUID

from einkorn.grains import grain_spec

if TYPE_CHECKING:
    from einkorn.grains.data._source import Source


class DataReads:
    @property
    def _source(self) -> "Source":
        raise NotImplementedError

    def keys(self, cls: type, prefix: str = "") -> AsyncIterator[int | str]:
        """Yield each stored grain's key: names in order, then ids. A prefix leaves only names."""
        return self._source.keys(grain_spec(cls, "keys"), prefix)

    async def resolve(self, cls: type, name: str | UUID) -> int | None:
        """Return the id that a name is bound to, if it is."""
        source, text = self._source, str(name) if isinstance(name, UUID) else name
        return await source.run(source.resolve, grain_spec(cls, "resolve"), text)
