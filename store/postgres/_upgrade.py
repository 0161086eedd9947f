"""Brings a store in PostgreSQL to the present format, before this release first writes to it.

Invariant: nodes of two revisions are never members together. The upgrade is one statement, which
does nothing while the store lists a node, and afterwards only nodes of its revision can join. So a
kill leaves the old store or the new, whole. Upgrading as the store is opened was rejected: one
that is then refused, for its shapes, must still open in the release that wrote it.
"""

from contextlib import closing, suppress

from einkorn._core.errors import OutcomeUnknown, StoreError, StoreLocked
from einkorn._core.log import logger

from .._backend import who_locks
from . import _definitions as definitions
from ._connection import Connection, Deadlocked
from ._definitions import FORMAT, REVISION
from ._schema import read_revision
from ._url import Target
from ._watch import wait_for_the_dead

_PATIENCE = 600.0  # the capsules are indexed in that one statement


async def upgrade(target: Target, dead_after: float) -> None:
    """Upgrade the store once its nodes are seen to be dead. Raise `StoreLocked` if one is alive."""
    with closing(Connection(target, "einkorn upgrade", _PATIENCE)) as connection:
        while await read_revision(connection, target) < REVISION:
            try:
                await wait_for_the_dead(connection, target, dead_after, alone=True)
            except StoreLocked as error:
                if await read_revision(connection, target) == REVISION:
                    return  # that is a node of this release, which was quicker
                raise StoreLocked(
                    f"{who_locks(error)}, so it cannot be upgraded to format {FORMAT}; nothing was "
                    "changed: stop every node of the older einkorn, and then start this one"
                ) from None
            await _try_to_upgrade(connection, target)


async def _try_to_upgrade(connection: Connection, target: Target) -> None:
    logger.info("upgrading the store at %s to format %d", target, FORMAT)
    try:
        with suppress(Deadlocked):  # with a reader
            await connection.run(definitions.upgrade(target.schema))
    except OutcomeUnknown as error:
        raise StoreError(f"{error} during the store's upgrade; open it again") from None
    except StoreError as error:
        raise StoreError(
            f"the store was not upgraded to format {FORMAT}, and is unchanged: {error}; the role "
            "must own the store's tables, and no dump or backup may be reading them"
        ) from None
