"""Notes what code adds to stored values, so that they can be read without that code.

That is the defaults, which a grain or a value lacks if it is older than the field, and the values
of enums, which are stored by name.
"""

from base64 import b64encode
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum

from einkorn._core.codec import Codec, Limits, fixed_defaults, replace_secrets
from einkorn._core.errors import EinkornError

from ..state._table import Table
from ._code import Code
from ._history import Given
from ._shape import GRAIN

_SCALARS = (str, int, float)


def given_by(code: Code) -> tuple[Given, ...]:
    codec = Codec(Limits.widest())
    codec.learn(code.spec.cls)

    def encoded(values: Iterable[tuple[str, object]]) -> dict[str, str]:
        found = {}
        for name, value in values:
            with suppress(EinkornError):  # it is no value
                data = codec.sample(dict(value) if isinstance(value, Table) else value)
                found[name] = b64encode(replace_secrets(data, {})).decode()
        return found

    given = [Given(GRAIN, "", encoded((n, field.default) for n, field in code.spec.fields.items()))]
    for key in sorted(code.shape.in_state & code.values.keys()):
        if issubclass(cls := code.values[key], Enum):
            base = next((base.__name__ for base in _SCALARS if issubclass(cls, base)), "")
            members = ((name, member._value_) for name, member in cls.__members__.items())
            given.append(Given(key, base, encoded(members)))
        else:
            given.append(Given(key, "", encoded(fixed_defaults(cls))))
    return tuple(given)
