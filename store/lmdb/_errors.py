"""Failures of LMDB and of the file system, in words that say which failure it is."""

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb

from einkorn._core.errors import StoreError

from ..kv._map import Damage

_NEARLY_NOTHING = 2**20  # bytes of free space


class Foreign(Exception):
    """The folder holds an LMDB database, but not one of ours."""


DAMAGE = (Damage, lmdb.CorruptedError, lmdb.PageNotFoundError, lmdb.InvalidError)
# From the layout of a record that passes its checksum, and yet is none that einkorn would write.
MALFORMED = (struct.error, UnicodeDecodeError, KeyError, OverflowError)
FAILURES = (Damage, Foreign, lmdb.Error, OSError)


@contextmanager
def translated(folder: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        raise failure(folder, verb, error) from error


def failure(folder: Path, verb: str, error: BaseException) -> StoreError:
    """Make the error for a store that could not be "read", "written", "opened" or the like."""
    if isinstance(error, Foreign):
        return StoreError(f"{folder} is not an einkorn store: it holds another LMDB database")
    if isinstance(error, DAMAGE):
        return StoreError(f"the store at {folder} is damaged: {error}; restore a backup")
    return StoreError(f"the store at {folder} cannot be {verb}: {cause(folder, error)}")


def cause(folder: Path, error: BaseException) -> str:
    code = error.errno if isinstance(error, OSError) else getattr(error, "code", None)
    # LMDB reports a short write as EIO.
    if code in (errno.ENOSPC, errno.EDQUOT) or (code == errno.EIO and _has_no_room(folder)):
        return "the disk is full"
    if isinstance(code, int) and code > 0:
        return os.strerror(code).lower()
    return str(error) or type(error).__name__


def _has_no_room(folder: Path) -> bool:
    try:
        disk = os.statvfs(folder)
    except OSError:
        return False
    return disk.f_bavail * disk.f_frsize < _NEARLY_NOTHING
