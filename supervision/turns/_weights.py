"""Roughly the bytes that a message or an exception holds while it waits for a grain's commit."""

from collections.abc import Iterable
from contextlib import suppress

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError
from einkorn._core.failures import built_in, leaves

from ._turn import Turn


def weigh_message(codec: Codec, message: Turn) -> int:
    """Without what was moved into it, which must not cost an encoding."""
    args, kwargs = message.sent or (message.args, message.kwargs)
    return _weigh(codec, (*args, *kwargs.values()))


def weigh_error(codec: Codec, error: BaseException) -> int:
    weight = 0
    for leaf in leaves(error):
        with suppress(Exception):  # its class may override `__dict__`
            weight += _weigh(codec, (*built_in(leaf, "args"), *vars(leaf).values()))
    return weight


def _weigh(codec: Codec, values: Iterable[object]) -> int:
    weight = 0
    for value in values:
        if type(value) is str or type(value) is bytes:
            weight += len(value)
        elif not codec.is_own_copy(value):
            with suppress(EinkornError):  # what cannot be sent was not copied either
                weight += len(codec.sample(value))
    return weight
