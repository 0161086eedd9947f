"""Adapts numpy's arrays and scalars: a dtype as in a .npy file, a shape, and the data."""

import hashlib
import json
import math
import sys
from typing import Any

from ..format._numbers import simplest_number
from ._adapter import Adapter

_STRINGS = "T"  # StringDType, whose data is a list, since its elements point elsewhere
_PARTS = (str, list, object)


def _split(value: Any) -> list[Any]:
    numpy = sys.modules["numpy"]
    array = numpy.asarray(value)
    dtype, shape = array.dtype, list(array.shape)
    if dtype.kind == _STRINGS and dtype == numpy.dtype(_STRINGS):
        return [_STRINGS, shape, array.ravel().tolist()]
    if dtype.hasobject or dtype.isbuiltin == 2 or not dtype.itemsize:
        raise ValueError(f"its dtype is {dtype}; convert it with tolist() or astype()")
    if dtype.char in "gG" and dtype.isnative and numpy.finfo(dtype).nmant == 63:
        # x86's long double fills ten of its bytes, and the rest differ from one copy to the next.
        array = array.flatten().view(numpy.longdouble)
        array.view("u1").reshape(-1, array.itemsize)[:, 10:] = 0
    layout = dtype.str if dtype.names is None else json.dumps(dtype.descr)
    return [layout, shape, array.tobytes()]


def _join(cls: Any, layout: str, shape: list[int], data: Any) -> Any:
    numpy = sys.modules["numpy"]
    if layout == _STRINGS:
        if type(data) is not list or not all(type(text) is str for text in data):
            raise ValueError("an array of strings holds something else")
        return numpy.array(data, _STRINGS).reshape(shape).copy()
    descr = _as_descr(json.loads(layout)) if layout.startswith("[") else layout
    dtype = numpy.lib.format.descr_to_dtype(descr)
    count = numpy.frombuffer(data, dtype).reshape(shape).size  # refuses objects, and a false shape
    # Byte by byte, as copying an array leaves the padding of its elements undefined.
    array = numpy.zeros(shape, dtype)
    array.reshape(count).view("u1")[:] = numpy.frombuffer(data, "u1")
    return array


def _as_descr(fields: Any) -> Any:
    """Restore the tuples that JSON made lists of: each field, its shape, and a titled name."""
    if isinstance(fields, str):
        return fields
    return [
        (name if isinstance(name, str) else tuple(name), _as_descr(kind), *map(tuple, shape))
        for name, kind, *shape in fields
    ]


def _compared(array: Any) -> list[Any]:
    """Return the parts to compare. Numbers count as floats, unless that would round them."""
    numpy = sys.modules["numpy"]
    if array.dtype.kind in "biuf" and array.itemsize <= 8:
        with numpy.errstate(all="ignore"):
            wide = array.astype("<f8") + 0.0  # which -0.0 does not survive
        if array.dtype.kind == "f" or (abs(wide) < 2**53).all():
            array = numpy.where(numpy.isnan(wide), math.nan, wide)
    elif array.dtype.kind in "SU":
        longest = max(map(len, array.flat), default=0) or 1
        array = array.astype(f"<{array.dtype.kind}{longest}")
    layout, shape, data = _split(array)
    return [layout, shape, data if layout == _STRINGS else hashlib.blake2b(data).digest()]


def _simplest(scalar: Any) -> object:
    if scalar.dtype.kind in "mMV":
        return scalar
    item = scalar.item()
    if scalar.dtype.kind == "f" and type(item) is not float:  # a long double
        finite = sys.modules["numpy"].isfinite(scalar)
        return simplest_number(scalar) if finite else float(scalar)
    return item


def describe_numpy(adapter: Adapter, parts: list[Any]) -> object:
    """Show the elements, flat: nested, those of an odd shape would take far more than their bytes.

    `parts` are as they were unpacked. Without numpy, the data is left out.
    """
    layout, shape, _ = parts
    if type(layout) is not str or not all(type(length) is int for length in shape):
        raise ValueError("an array has no dtype or no shape")
    shown = {"$class": "ndarray", "dtype": layout, "shape": list(shape)}
    try:
        import numpy
    except ImportError:
        return shown
    flat = _join(numpy.ndarray, *parts).ravel()
    if flat.dtype.kind in "biu":
        elements = flat.tolist()
    elif flat.dtype.kind == "f" and flat.itemsize <= 8:
        elements = [number if math.isfinite(number) else repr(number) for number in flat.tolist()]
    else:
        elements = [str(it).encode(errors="backslashreplace").decode() for it in flat]
    return elements[0] if adapter is _SCALAR else shown | {"value": elements}


_ARRAY = Adapter(
    "numpy.ndarray", _PARTS, _split, _join, compared=_compared, size=lambda array: array.nbytes
)
_SCALAR = Adapter(
    "numpy.generic",
    _PARTS,
    _split,
    lambda cls, layout, shape, data: _join(cls, layout, [], data)[()],
    simplify=_simplest,
)
ADAPTERS = [_ARRAY, _SCALAR]
