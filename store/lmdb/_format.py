"""Checks that a data file is of a format that this einkorn may open, and upgrades an older one."""

from pathlib import Path

from einkorn._core.errors import StoreError

from .._backend import NoStore
from ..kv._grains import index_other_names
from ..kv._layout import FORMAT, FORMAT_KEY, FORMAT_VERSION, format_body
from ..kv._map import Damage, OrderedMap
from ..kv._tombstones import index_recordings
from ._errors import Foreign
from ._folder import DATA, has_store
from ._map import is_sealed, unseal
from ._meta import Meta
from ._pages import NamedDatabase, Pages


def require_store(folder: Path) -> None:
    if not has_store(folder):
        why = f"the folder has no {DATA}" if folder.exists() else "there is no such folder"
        raise NoStore(f"there is no store at {folder}: {why}")


def read_format(folder: Path, fd: int, meta: Meta) -> tuple[int, bytes]:
    """Check the file's length and format, from a few pages, and return the version and secret."""
    pages = Pages(fd, meta)
    pages.check_length()
    pages.check_number()
    found = pages.records()
    try:
        key, value = next(found, (b"", b""))
        # If the first record is not ours but the second is, that is damage.
        if key != FORMAT_KEY and not is_sealed(*next(found, (b"", b""))):
            raise Foreign
    except Damage as damage:
        if meta.flags or isinstance(damage, NamedDatabase):
            raise Foreign from None
        raise
    if meta.flags:
        raise Damage("the flags of the database have changed")
    if key != FORMAT_KEY:
        raise Damage("the format record is missing")
    return _parse_format(folder, unseal(key, value))


def _parse_format(folder: Path, body: bytes) -> tuple[int, bytes]:
    """Split the format record into the version and the secret, and refuse a newer version."""
    if len(body) < FORMAT.size:
        raise Damage("the format record is too short")
    _, version = FORMAT.unpack_from(body)
    if version > FORMAT_VERSION:
        raise StoreError(
            f"the store at {folder} is of a newer format ({version}) than this einkorn reads "
            f"({FORMAT_VERSION}); upgrade einkorn"
        )
    return version, body[FORMAT.size :]


def upgrade(folder: Path, map: OrderedMap) -> None:
    """Bring the store to the present format, within the first commit that this release makes.

    So a kill leaves the old format or the new, whole, and a store that was only read, or was
    refused at the start, still opens in the release that wrote it. The format is read again, as
    another process may have changed it before this one took the host's lock.
    """
    version, secret = _parse_format(folder, map.get(FORMAT_KEY) or b"")
    if version < FORMAT_VERSION:
        index_recordings(map)
        index_other_names(map)
        map.put(FORMAT_KEY, format_body(secret))
