"""The codec, and exceptions as values."""

import json

from everyday import EVERYDAY

import einkorn as ek
from einkorn._core.codec import Codec, Limits
from einkorn._core.failures import ErrorInfo
from einkorn.grains.transport._frames import decode_error, encode_error

from . import scene
from .target import Target, own_errors

_TIGHT = Codec(Limits(max_bytes=200, max_depth=3, max_items=8, max_collisions=1))


def decode_value(data):
    codec, _ = scene.codec_and_handles()
    with own_errors():
        json.dumps(codec.describe(data), allow_nan=False)
    with own_errors():
        _TIGHT.decode(data)
    value = codec.copy(codec.decode(data))
    codec.encode(value)
    codec.canonical(value)


def value_seeds():
    codec, handles = scene.codec_and_handles()
    values = [*scene.PLAIN_VALUES, *scene.INSTANCES, *handles, *EVERYDAY]
    return [codec.encode(value) for value in values]


def decode_exception(data):
    codec, _ = scene.codec_and_handles()
    error = decode_error(codec, data)
    assert isinstance(error, Exception)
    ErrorInfo.of(error)
    encode_error(codec, error)


def exception_seeds():
    codec, _ = scene.codec_and_handles()
    errors = [
        scene.NoneLeft(scene.Jar("figs")),
        FileNotFoundError(2, "No such file", "pantry.txt"),
        UnicodeDecodeError("utf-8", b"\xff", 0, 1, "invalid start byte"),
        SyntaxError("invalid syntax", ("pantry.py", 1, 2, "1 +")),
        ExceptionGroup("several", [KeyError(1), ExceptionGroup("inner", [ek.Retry(1)])]),
        ek.DeclarationError("wrong", field="name"),
        type("NannyNag", (Exception,), {"__module__": "tabnanny"})(),  # which nothing imports
    ]
    return [encode_error(codec, error) for error in errors]


TARGETS = [
    Target("values", decode_value, value_seeds),
    Target("exceptions", decode_exception, exception_seeds),
]
