"""Exceptions as store format 1 packed them, in keyed refusals, recordings and parked notices."""

from pathlib import Path

import msgpack
import pytest
from awkward import Locked, Picky

from einkorn._core import errors
from einkorn._core.codec import Codec
from einkorn._core.portable import PackedError, unpack_error
from einkorn._core.rows import has_shape

PACKED = {
    "picky": (
        "97a761776b77617264a55069636b79a6636f64652037b961776b776172642e5069636b793a20636f64652037"
        "0a686d0ac3c4219292c70020a6636f6465203782a4636f646507a95f5f6e6f7465735f5f91a2686dc0"
    ),
    "file": (
        "97a86275696c74696e73b146696c654e6f74466f756e644572726f72b35b4572726e6f20325d20676f6e653a"
        "20276127d92746696c654e6f74466f756e644572726f723a205b4572726e6f20325d20676f6e653a20276127"
        "0ac2c42c9293c7002002a4676f6e6583a56572726e6f02a87374726572726f72a4676f6e65a866696c656e61"
        "6d65a161c0"
    ),
    "group": (
        "97a86275696c74696e73ae457863657074696f6e47726f7570b7626f7468202832207375622d657863657074"
        "696f6e7329d9dd20207c20457863657074696f6e47726f75703a20626f7468202832207375622d6578636570"
        "74696f6e73290a20202b2d2b2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2031202d2d2d2d2d2d2d2d2d2d2d2d2d"
        "2d2d2d0a202020207c204b65794572726f723a20310a202020202b2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d20"
        "32202d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d0a202020207c2061776b776172642e4c6f636b65643a20686f6c"
        "64732061206c6f636b0a202020202b2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d2d"
        "2d2d2d2d2d2d2d0ac2c40b9292c70020a4626f7468809297a86275696c74696e73a84b65794572726f72a131"
        "ac4b65794572726f723a20310ac2c4079292c700200180c097a761776b77617264a64c6f636b6564ac686f6c"
        "64732061206c6f636bbd61776b776172642e4c6f636b65643a20686f6c64732061206c6f636b0ac2c0c0"
    ),
    "locked": (
        "97a761776b77617264a64c6f636b6564ac686f6c64732061206c6f636bbd61776b776172642e4c6f636b6564"
        "3a20686f6c64732061206c6f636b0ac2c0c0"
    ),
}
MOVED = dict(
    map(str.split, Path(__file__).with_name("moved-errors-1.txt").read_text().splitlines())
)


def read(name):
    packed = msgpack.unpackb(bytes.fromhex((PACKED | MOVED)[name]))
    assert has_shape(packed, PackedError)
    return unpack_error(Codec(), packed)


def test_attributes_and_notes():
    error = read("picky")
    assert (type(error), str(error), error.code, error.__notes__) == (Picky, "code 7", 7, ["hm"])


def test_the_fields_of_a_built_in():
    error = read("file")
    assert (type(error), str(error)) == (FileNotFoundError, "[Errno 2] gone: 'a'")


def test_a_group():
    group = read("group")
    assert (group.message, [type(e) for e in group.exceptions]) == ("both", [KeyError, Locked])


def test_one_that_lost_all_its_details_has_its_class_and_text():
    error = read("locked")
    assert (type(error), str(error)) == (Locked, "holds a lock")
    assert error.__notes__ == ["einkorn left out what could not travel: all its details"]


@pytest.mark.parametrize("name", MOVED)
def test_one_of_einkorns_own_keeps_its_class_though_its_module_has_changed(name):
    error = read(name)
    assert (type(error), error.args) == (getattr(errors, name), ("no",))
