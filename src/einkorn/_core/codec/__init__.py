"""Turns values into bytes, and copies them. `format/_wire.py` defines the bytes."""

from ._codec import Codec, Encoded
from .classes._annotations import annotations_of, resolve_annotation, signature_of
from .classes._catalogue import Outline, declare, outline, register
from .classes._changes import Changes, unused_name
from .classes._origins import awaits_import, dotted, is_current
from .format._leaves import is_immutable
from .format._secrets import replace_secrets
from .format._wire import Limits
from .names._meanings import UnknownClass
from .names._names import Place
from .values._encode import send_as
from .values._equality import fixed_defaults
from .values._unknown_fields import UnknownFields
