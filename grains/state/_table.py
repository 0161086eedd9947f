"""Defines `ek.Table` outside a system, and as a default. In a grain it is a `StoredTable`."""

from collections.abc import (
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    MutableMapping,
    ValuesView,
)
from copy import deepcopy
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Table(MutableMapping[K, V]):
    """A mutable, reversible mapping in insertion order. As a grain's field, a turn costs only
    the entries that it touches."""

    _einkorn_remedy = "an ek.Table can only be a grain's field; use dict(table)"

    def __init__(self, entries: Mapping[K, V] | Iterable[tuple[K, V]] = ()) -> None:
        self._entries: dict[K, V] = dict(entries)

    def __getitem__(self, key: K) -> V:
        return self._entries[key]

    def __setitem__(self, key: K, value: V) -> None:
        self._entries[key] = value

    def __delitem__(self, key: K) -> None:
        del self._entries[key]

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[K]:
        return iter(self._entries)

    def __reversed__(self) -> Iterator[K]:
        return reversed(self._entries)

    def keys(self) -> "_Keys[K]":
        return _Keys(self)

    def values(self) -> "_Values[V]":
        return _Values(self)

    def items(self) -> "_Items[K, V]":
        return _Items(self)

    def popitem(self) -> tuple[K, V]:
        """Remove and return the newest entry, as a dict does."""
        for key in reversed(self):
            return key, self.pop(key)
        raise KeyError("popitem(): the table is empty")

    def clear(self) -> None:
        for key in list(self):
            del self[key]

    def __copy__(self) -> "Table[K, V]":
        return Table(self.items())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Table[K, V]":
        return Table(deepcopy(dict(self.items()), memo))

    def __repr__(self) -> str:
        return f"ek.Table({self._entries!r})"


class _Keys(KeysView[K]):
    _mapping: Table[K, Any]

    def __reversed__(self) -> Iterator[K]:
        return reversed(self._mapping)


class _Values(ValuesView[V]):
    _mapping: Table[Any, V]

    def __reversed__(self) -> Iterator[V]:
        return (self._mapping[key] for key in reversed(self._mapping))


class _Items(ItemsView[K, V]):
    _mapping: Table[K, V]

    def __reversed__(self) -> Iterator[tuple[K, V]]:
        return ((key, self._mapping[key]) for key in reversed(self._mapping))
