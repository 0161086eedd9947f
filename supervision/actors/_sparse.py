"""Attributes that most instances never set, and that then take no memory."""

from typing import Any, Generic, TypeVar

T = TypeVar("T")


class SparseAttribute(Generic[T]):
    """Keeps its value in the instance's `sparse`, a dict of those that differ from their defaults.

    Reading one costs a call, so none belongs on the path of a message.
    """

    def __init__(self, default: T) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        values: dict[str, T] | None = None if instance is None else instance.sparse
        return self._default if values is None else values.get(self._name, self._default)

    def __set__(self, instance: Any, value: T) -> None:
        values = instance.sparse
        if value is not self._default:
            if values is None:
                values = instance.sparse = {}
            values[self._name] = value
        elif values is not None:
            values.pop(self._name, None)
            instance.sparse = values or None
