"""Encodes, decodes and copies for one system, by a fast path or else by the general one.

Invariant: whatever a value's class or hooks do, a failure is an `EinkornError`. The runtime counts
on that wherever it handles a value outside a turn.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import msgpack

from einkorn._core.errors import EinkornError, NotSendable, SchemaError, TooLarge
from einkorn._core.failures import OnExit, raise_if_unwinding

from .classes._changes import StoredKeys
from .classes._shapes import Handle
from .format import _wire
from .format._wire import Limits, out_of_stack, too_large
from .names._known import Reach
from .names._meanings import Ambiguous
from .names._names import Names, Place, settle_labels
from .text._describe import describe
from .values import _fast
from .values._decode import Decoder
from .values._encode import Encoder, Form
from .values._failure import Failure, explain
from .values._fast import AS_THEY_ARE, FIXED_SIZE, ITEM_BYTES, NOT_PLAIN, Copier
from .values._stand_ins import StandInDecoder, StandIns
from .values._unknown_fields import Holder, MigrationReader, UnknownFields

_DEFAULT_LIMITS = Limits()
_FEW_ARGUMENTS = 32
_SIZED = frozenset([str, bytes])
_SCALARS = AS_THEY_ARE | _SIZED


class Encoded(bytes):
    """Marks the bytes of a value, where the value itself might stand as well."""

    __slots__ = ()


class Codec:
    def __init__(self, limits: Limits = _DEFAULT_LIMITS) -> None:
        self.limits = limits
        self._for_comparing = limits.for_comparing()
        self.only_looking = False  # tells an extension that its handle is not leaving the system
        self.digesting = False  # and that it must give the same bytes after a rename
        self.on_exit: OnExit | None = None  # for a `sys.exit` in a hook
        self._names = Names()
        self._decoder = Decoder(self._names, limits)
        # The estimated size up to which a value is within `max_bytes` and `max_items`.
        self._budget = min(limits.max_bytes, limits.max_items * ITEM_BYTES) - ITEM_BYTES
        self._needs_no_screen = min(limits.max_bytes, limits.max_items, _wire.HARMLESS_BYTES)
        # So many scalars, each so short, are within the limits without any counting.
        self._few = min(_FEW_ARGUMENTS, self._budget // ITEM_BYTES)
        self._short = (self._budget // max(self._few, 1) - ITEM_BYTES) // 4

    @property
    def edition(self) -> int:
        """Return a number that changes whenever a stored name may mean another class."""
        return self._names.edition

    def learn(self, cls: type) -> None:
        """Start to use the value classes of a declared grain or actor class."""
        self._names.learn(cls)

    def reached_by(self, cls: type) -> list[type]:
        """Return the value classes that a class's annotations lead to, with their subclasses."""
        reach = Reach(cls, self._names.known.left_out)
        return [found for namesakes in reach.by_name.values() for found in namesakes.values()]

    def remember(self, grain: type, classes: Iterable[tuple[str, str]]) -> None:
        """Note the names and origins of the value classes of a grain's releases, oldest first."""
        self._names.remember(grain, classes)

    def before_first_use(self, check: Callable[[type], None]) -> None:
        """Have each value class pass `check` before its instances are read or written."""
        self._names.on_first_use = check

    def means(
        self, grain: type, name: str, origin: str, among: Collection[type] = ()
    ) -> type | None:
        """Return the class that a grain's stored values of a class come back as, if any.

        `among` is what their annotation names now, which counts if several classes fit.
        """
        try:
            return self._names.meanings.stored_by(grain, name, origin)
        except Ambiguous as error:
            fitting = [cls for cls in error.classes if cls in among]
            return fitting[0] if len(fitting) == 1 else None
        except SchemaError:
            return None

    def store_fields_as(
        self, grain: type, cls: type, keys: Mapping[str, str], retired: Collection[str] = ()
    ) -> None:
        """Set the keys of a class's fields in a grain's state. `retired` are no field's keys."""
        self._names.store_fields_as(grain, cls, StoredKeys(keys, retired))

    def migration_reader(self) -> MigrationReader:
        return MigrationReader(self.decode, self._names.for_class, self.limits.max_depth)

    def extend(
        self,
        code: int,
        base: type,
        encode: Callable[[Any], object],
        decode: Callable[[Any], object],
    ) -> None:
        """Add a family of immutable handles. Copying passes them on, and runs neither hook."""
        if type(code) is not int or code not in _wire.HANDLE_CODES:
            raise ValueError(f"the code of a handle is from 0 to 15, not {code!r}")
        taken = self._names.handles.get(bytes([code]))
        if taken and taken.cls is not base:
            raise ValueError(f"code {code} is taken by {taken.name}")
        self._names.extend(Handle(code, base, encode, decode))

    def encode(
        self,
        value: Any,
        where: str = "value",
        unknown_fields: UnknownFields | None = None,
        place: Place | None = None,
    ) -> bytes:
        """Return a value's bytes. `place` is for a grain's state, which has shorter labels."""
        kind = type(value)
        try:
            if kind is list or kind is dict:
                if _fast.fits(value, self._budget, self.limits.max_depth):
                    return _wire.pack(value)
            elif (kind in FIXED_SIZE and self._budget >= 0) or (
                (kind is str or kind is bytes) and 4 * len(value) <= self._budget
            ):
                return _wire.pack(value)
        except Exception:  # a big int, a lone surrogate, another key, a class with no hash
            pass
        outdated = self._names.outdated_met
        data = self._encode(value, where, unknown_fields=unknown_fields, place=place)
        if self._names.outdated_met != outdated and not self.only_looking:
            try:  # it may not decode, as a set with a member in both definitions
                self._round_trip(value, where)
            except SchemaError as error:
                what = "holds instances of a class that has been redefined"
                raise NotSendable(
                    f"{where} {what}, and could not be read again: {error}"
                ) from error
        return data

    def canonical(self, value: object) -> bytes:
        """Return bytes that are the same for equal values, such as `10` and `Decimal("10.0")`."""
        return self._only_to_look(value, Form.EQUAL)

    def canonical_1(self, value: object) -> bytes:
        """Return bytes that ignore the order of dicts, but tell `1` from `1.0`, as a handler may.

        Store format 1 made all its digests of these, so they never change.
        """
        return self._only_to_look(value, Form.SORTED)

    def sample(self, value: object) -> bytes:
        """Encode a value whose bytes are shown, measured or replayed, but not sent or kept."""
        return self._only_to_look(value, Form.STORED)

    def _only_to_look(self, value: object, form: Form) -> bytes:
        before = self.only_looking, self.digesting
        self.only_looking, self.digesting = True, form is not Form.STORED
        try:
            return self._encode(value, "value", form=form) if self.digesting else self.encode(value)
        finally:
            self.only_looking, self.digesting = before

    def decode(self, data: bytes, holder: Holder | None = None, place: Place | None = None) -> Any:
        """Return the value in the bytes. `holder` gets the fields that its classes lack.

        The annotation at `place` says which class is meant by a name that fits several.
        """
        try:
            if (first := data[0]) in _wire.SCALARS and len(data) <= self.limits.max_bytes:
                return msgpack.unpackb(data)
            if type(data) is not bytes or len(data) > self._needs_no_screen:
                _wire.screen(data := bytes(data), self.limits)
            if first in _wire.MAPS or not (first in _wire.EXTENSIONS or _has_head(data)):
                value = _fast.decode(data, self.limits.max_depth)
                if value is not NOT_PLAIN:
                    return value
            decoder = self._decoder
            if holder is not None:
                decoder = Decoder(self._names, self.limits, (), holder)
            try:
                return decoder.value(_wire.unpack(data), self.limits.max_depth)
            except Ambiguous:
                tree = settle_labels(_wire.unpack(data), self._names, place)
            return decoder.value(tree, self.limits.max_depth)
        except (SchemaError, TooLarge):
            raise
        except BaseException as error:
            raise self._unreadable(error) from error

    def decode_with(self, data: bytes, stand_ins: StandIns) -> Any:
        """Return the value in the bytes, with stand-ins for the instances of users' classes."""
        if data and data[0] in _wire.SCALARS:
            return self.decode(data)
        try:
            _wire.screen(data, self.limits)
            decoder = StandInDecoder(self._names, self.limits, stand_ins)
            return decoder.value(_wire.unpack(data), self.limits.max_depth)
        except (SchemaError, TooLarge):
            raise
        except Exception as error:
            raise self._unreadable(error) from error

    def describe(self, data: bytes) -> Any:
        """Return what the bytes hold as JSON-able data for people, without its classes."""
        try:
            _wire.screen(data, self.limits)
            return describe(_wire.unpack(data), self.limits.max_depth, self.limits)
        except TooLarge:
            raise
        except Exception as error:
            raise self._unreadable(error) from error

    def is_own_copy(self, value: Any) -> bool:
        """Say whether a value is an immutable scalar that is surely within the limits."""
        kind = type(value)
        try:
            if (kind is int and value.bit_length() < 64) or kind in AS_THEY_ARE:
                return self._budget >= 0
        except Exception:  # its class cannot be hashed
            return False
        return (kind is str or kind is bytes) and 4 * len(value) <= self._budget

    def copy(self, value: Any, where: str = "value") -> Any:
        """Return or raise what `decode(encode(value))` would, but sooner."""
        return value if self.is_own_copy(value) else self._copy(value, where)[0]

    def copy_and_weigh(self, value: Any, where: str) -> tuple[Any, int]:
        """Return a copy, and roughly the bytes that it holds."""
        if self.is_own_copy(value):
            return value, len(value) if type(value) in _SIZED else 0
        return self._copy(value, where)

    def _copy(self, value: Any, where: str) -> tuple[Any, int]:
        try:
            if type(value) not in _SCALARS:
                copier = Copier(self._names, self._budget, self.limits.max_collisions)
                return copier.copy(value, self.limits.max_depth), self._budget - copier.budget
        except BaseException as error:
            raise_if_unwinding(error, self.on_exit)
        return self._round_trip(value, where)

    def copy_arguments(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], names: Sequence[str]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Copy a message's arguments. To the limits they are the items of one list."""
        values = (*args, *kwargs.values()) if kwargs else args
        for value in values:
            kind = type(value)
            if kind is int:
                if value.bit_length() > 63:
                    break
            elif kind is str or kind is bytes:
                if len(value) > self._short:
                    break
            elif value is not None and kind is not float and kind is not bool:
                break  # found without a set, as a class need not have a hash
        else:
            if len(values) <= self._few:
                return args, kwargs
        try:
            copier = Copier(self._names, self._budget, self.limits.max_collisions)
            copies = copier.cells(values, self.limits.max_depth)
        except BaseException as error:
            raise_if_unwinding(error, self.on_exit)
            copies = None
        if copies is None:  # not in the handler, where an error would get that one for its context
            unnamed = (f"args[{index}]" for index in range(len(names), len(args)))
            arguments = [*names[: len(args)], *unnamed, *kwargs]
            copies = self._round_trip(list(values), "the message", arguments)[0]
        if not kwargs:
            return tuple(copies), {}
        return tuple(copies[: len(args)]), dict(zip(kwargs, copies[len(args) :], strict=True))

    def _encode(
        self,
        value: object,
        where: str,
        arguments: Sequence[str] = (),
        form: Form = Form.STORED,
        handles: list[object] | None = None,
        unknown_fields: UnknownFields | None = None,
        place: Place | None = None,
    ) -> bytes:
        limits = self._for_comparing if form is Form.EQUAL else self.limits
        shapes = self._names if place is None else self._names.in_state_of(place.owner)
        try:
            return Encoder(shapes, limits, form, handles, unknown_fields).encode(value)
        except Failure as failure:
            error, cause = failure.error(self.limits, where, arguments), failure.__cause__
        except RecursionError:
            error, cause = out_of_stack(where), None
        except EinkornError:
            raise
        except BaseException as odd:
            raise_if_unwinding(odd, self.on_exit)
            error, cause = NotSendable(f"{where} cannot be encoded: {explain(odd)}"), odd
        try:
            raise error from cause
        finally:
            del error, cause  # or the traceback and this frame would keep each other alive

    def _round_trip(
        self, value: object, where: str, arguments: Sequence[str] = ()
    ) -> tuple[Any, int]:
        """Return the value as it comes back, and its encoded length."""
        handles: list[object] = []
        data = self._encode(value, where, arguments, handles=handles)
        try:
            decoder = Decoder(self._names, self.limits, handles)
            return decoder.value(_wire.unpack(data), self.limits.max_depth), len(data)
        except (SchemaError, TooLarge):
            raise
        except BaseException as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: BaseException) -> Exception:
        raise_if_unwinding(error, self.on_exit)
        if isinstance(error, Ambiguous):
            return SchemaError(str(error))
        if isinstance(error, msgpack.StackError):
            return too_large(self.limits, "max_depth")
        if isinstance(error, RecursionError):
            return out_of_stack()
        return SchemaError(
            f"the bytes are damaged or do not fit today's classes ({explain(error)})"
        )


def _has_head(data: bytes) -> bool:
    """Say whether the bytes are a short array that begins with an extension, so not plain."""
    return 0x90 < data[0] < 0xA0 and data[1] in _wire.EXTENSIONS
