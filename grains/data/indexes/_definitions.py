"""The indexes that one definition of a class declares, and the keys that they give a grain."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from hashlib import blake2b
from typing import Any, NamedTuple

from einkorn._core.codec import Codec, fixed_defaults
from einkorn._core.errors import DeclarationError, EinkornError
from einkorn._core.rows import pack_fields
from einkorn.store import CLAIM, SlotValue
from einkorn.tombstones import code_version

from ..._keys import Key
from ...shapes._code import Code
from ...shapes._shape import ClassKey, Type
from ...state._edit import Claims
from .._paths import Fields, Path
from .._rows import RowReader
from .._sorting import NONE, describe_comparing, grain_sort_key, sort_key
from ._keys import ENTRIES, TAG_BYTES, claim_key, entry_key, mark_prefix


class Part(NamedTuple):
    """Is the entries of one index, or its claims, as one edition of the code has them."""

    prefix: bytes  # of its keys, which only the paths decide
    edition: bytes  # a digest of all that can change the values with no commit, but for defaults
    # The rest is for a reader that lacks the class.
    paths: tuple[tuple[str, ...], ...]  # each a stored name and the steps inside; () for the key
    version: int  # below which grains are migrated, or 0
    exempt: bytes  # the claim that the defaults would make


class Index(NamedTuple):
    fields: tuple[str, ...]
    paths: tuple[Path, ...]
    entries: Part
    claims: Part | None  # if it is unique
    marks: dict[bytes, str]  # the prefix for each path, with the field that a grain may lack


class Keys(NamedTuple):
    """Holds the records that a grain's values call for."""

    entries: list[bytes]  # and marks
    claims: Claims


NO_KEYS = Keys([], {})


class Indexes:
    """Has all the indexes of one definition of a class."""

    def __init__(self, reader: RowReader) -> None:
        spec = reader.spec
        self.reader = reader
        self.all = list(_read_indexes(reader)) if spec.indexes else []
        self.unique = [index for index in self.all if index.claims is not None]
        self.parts = frozenset(p for one in self.all for p in (one.entries, one.claims) if p)
        self.marks = {mark: field for one in self.all for mark, field in one.marks.items()}
        self.fields = _fields_of(self.all)
        self.unique_fields = _fields_of(self.unique)
        self._codec = reader.codec

    def keys(self, id: int, key: Key, tie: bytes, values: Mapping[str, Any]) -> Keys:
        """Return the keys of a grain whose `fields` have these values. `tie` is its sort key."""
        entries, claims, codec = [], {}, self._codec
        for fields, paths, part, unique, _ in self.all:
            sorted_as = _sort_keys(paths, key, values, codec)
            entries.append(entry_key(part.prefix, b"".join(sorted_as) + tie, id))
            if unique is not None and (claim := claim_of(unique, sorted_as)):
                claims[claim] = fields
        return tuple.__new__(Keys, (entries, claims))

    def claims(self, key: Key, values: Mapping[str, Any]) -> Claims:
        """Return only the claims, for which the values of the `unique_fields` will do."""
        claims = {}
        for fields, paths, _, part, _ in self.unique:
            if part and (claim := claim_of(part, _sort_keys(paths, key, values, self._codec))):
                claims[claim] = fields
        return claims

    def keys_of_slots(self, id: int, key: Key, slots: Mapping[str, SlotValue]) -> Keys:
        values = {name: self.reader.value(key, slots, name) for name in self.fields}
        keys = self.keys(id, key, grain_sort_key(key), values)
        keys.entries.extend(self.marks_for(id, slots))
        return keys

    def marks_for(self, id: int, slots: Mapping[str, SlotValue | None]) -> list[bytes]:
        """Return the marks of a grain that has only these slots."""
        lacking = (mark for mark, field in self.marks.items() if slots.get(field) is None)
        return [mark + id.to_bytes(8) for mark in lacking]


def claim_of(part: Part, sorted_as: list[bytes]) -> bytes | None:
    """Return the claim on these values, unless they are exempt."""
    claim = claim_key(part.prefix, b"".join(sorted_as))
    return None if NONE in sorted_as or claim == part.exempt else claim


def _sort_keys(
    paths: Iterable[Path], key: Key, values: Mapping[str, Any], codec: Codec
) -> list[bytes]:
    keys = []
    for path in paths:
        value = key if (field := path.field) is None else values[field]
        keys.append(sort_key(path.follow(value) if path.inner else value, codec))
    return keys


def _fields_of(indexes: list[Index]) -> tuple[str, ...]:
    return tuple({path.field: None for index in indexes for path in index.paths if path.field})


def _read_indexes(reader: RowReader) -> Iterator[Index]:
    spec, codec = reader.spec, reader.codec
    fields, code = Fields.of(spec), Code.of(spec)
    version = 0 if spec.migrate is None else spec.version
    migration = (version, code_version({"migrate": spec.migrate})) if version else ()
    for names, is_unique in spec.indexes.items():
        try:
            paths = tuple(map(fields.path, names))
        except ValueError as error:
            raise DeclarationError(f"@ek.index: {error}", field="index") from None
        stored = tuple(
            (*reader.names.to_store({path.field: None}), *path.inner) if path.field else ()
            for path in paths
        )
        defaults = {path.field: reader.value(0, {}, path.field) for path in paths if path.field}
        at_first = _sort_keys(paths, "", defaults, codec)  # no grain has that key
        classes = [sorted(_describe_classes(path, fields, code, codec)) for path in paths]
        tag, edition = _digest(stored)[:TAG_BYTES], _digest([migration, classes])
        exempt = claim_key(CLAIM + tag, b"".join(at_first))
        claims = Part(CLAIM + tag, edition, stored, version, exempt)
        entries = Part(ENTRIES + tag, edition, stored, version, b"")
        prefixes = zip(map(mark_prefix, stored, at_first), paths, strict=True)
        marks = {prefix: path.field for prefix, path in prefixes if path.field}
        yield Index(names, paths, entries, claims if is_unique else None, marks)


def _digest(plain: Any) -> bytes:
    return blake2b(pack_fields(plain), digest_size=8).digest()


def _describe_classes(path: Path, fields: Fields, code: Code, codec: Codec) -> Iterator[bytes]:
    """Describe what the code adds to a stored value, and how it makes a sort key of that."""
    if path.field is None:
        return
    inside = _reached(path.types, fields, code)
    for key in _reached([fields.own[path.field]], fields, code):
        cls, shape = code.values[key], code.shape.classes[key]
        for name in shape.fields:
            if key in inside or name in path.inner:
                yield pack_fields([key[0], name, shape.marks(name)])
        if key in inside:
            yield pack_fields([key[0], shape.kind, describe_comparing(cls)])
        for name, value in _given_by(cls):
            if key in inside or name in path.inner:
                with suppress(EinkornError):  # a default that is no value is never stored either
                    yield pack_fields([key[0], name, sort_key(value, codec)])


def _reached(types: Iterable[Type], fields: Fields, code: Code) -> set[ClassKey]:
    found: set[ClassKey] = set()
    for type in (left := list(types)):  # which grows
        for key in {key for part in type.walk() for key in fields.heirs(part)} - found:
            found.add(key)
            left += [field.type for field in code.shape.classes[key].fields.values()]
    return found & code.values.keys()


def _given_by(cls: type) -> Iterable[tuple[str, object]]:
    if issubclass(cls, Enum):
        return cls.__members__.items()
    return fixed_defaults(cls)
