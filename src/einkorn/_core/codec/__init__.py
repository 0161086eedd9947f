"""Values as bytes, and copies of values. docs/values.md has the types and the format."""

from ._ambiguity import Place
from ._annotations import annotations_of, resolve_annotation, signature_of
from ._catalogue import declare, register
from ._codec import Codec
from ._details import MAX_DEPTH, Detail, DetailReader, DetailWriter, LeftOut
from ._encode import send_as
from ._leaves import is_immutable
from ._limits import Limits
from ._outline import FieldOutline, Outline, outline
from ._remnants import UnknownFields
from ._words import Misfit, WordReader

__all__ = [
    "MAX_DEPTH",
    "Codec",
    "Detail",
    "DetailReader",
    "DetailWriter",
    "FieldOutline",
    "LeftOut",
    "Limits",
    "Misfit",
    "Outline",
    "Place",
    "UnknownFields",
    "WordReader",
    "annotations_of",
    "declare",
    "is_immutable",
    "outline",
    "register",
    "resolve_annotation",
    "send_as",
    "signature_of",
]
