"""Finding the store in its schema, making or upgrading it, and checking its server."""

from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from typing import NamedTuple

from einkorn._core.errors import OutcomeUnknown, StoreError, StoreLocked
from einkorn._core.log import logger

from .._backend import NoStore, who_locks
from ._definitions import FORMAT, REVISION, STORED_REVISION, UNFINISHED, creation, upgrading
from ._watch import wait_for_the_dead
from .connection._binary import Row
from .connection._connection import Connection, Deadlocked
from .connection._url import DatabaseUrl

_OLDEST_SERVER = 13
_PATIENCE = 600.0  # an upgrade indexes the recordings in its one statement

READ_REVISION = f"select {STORED_REVISION} from @.einkorn_store s"
_SURVEY = """
    select count(*), count(*) filter (where relname = 'einkorn_store') > 0,
        current_setting('server_version_num')::int / 10000,
        current_setting('transaction_isolation'),
        current_setting('fsync'), current_setting('synchronous_commit')
    from pg_class join pg_namespace n on n.oid = relnamespace where nspname = $1
"""


class Store(NamedTuple):
    secret: bytes
    shards: int
    cluster: str
    revision: int


async def find_store(connection: Connection, target: DatabaseUrl, *, create: bool) -> Store:
    relations, ours, durability = await _survey(connection, target)
    if not relations and not create:
        raise NoStore(f"there is no store at {target}")
    if relations and not ours:
        raise StoreError(
            f"the schema at {target} holds tables that are not einkorn's; "
            "name an empty or a new one with ?schema="
        )
    if create:
        _warn_of_losses(target, *durability)
    if not relations:
        await connection.read(creation(target.schema, FORMAT))
    return await _read_store(connection, target)


async def find_room(connection: Connection, target: DatabaseUrl) -> None:
    """See that the schema holds an unfinished store, for a copy: a new one, or one left behind."""
    relations, ours, durability = await _survey(connection, target)
    if not relations:
        await connection.read(creation(target.schema, UNFINISHED))
    if (relations and not ours) or await _read_format(connection) != UNFINISHED:
        raise StoreError(f"{target} is not empty; a copy needs a new or empty schema")
    _warn_of_losses(target, *durability)


async def has_standby(connection: Connection) -> bool:
    """Say whether a commit is only acknowledged once a standby has it."""
    query = """
        select current_setting('synchronous_standby_names') <> ''
            and current_setting('synchronous_commit') not in ('off', 'local')
    """
    return bool((await connection.read(query))[0][0])


async def read_revision(connection: Connection, target: DatabaseUrl) -> int:
    """Read the revision of the store's tables and functions, and refuse a newer one."""
    ((revision,),) = await connection.read(READ_REVISION)
    if revision > REVISION:
        raise StoreError(
            f"the store at {target} was upgraded by a newer einkorn, to revision {revision} of its "
            f"format, and this one knows only {REVISION}; nothing was changed: upgrade einkorn"
        )
    return int(revision)


async def read_shapes(read: Callable[[str], Awaitable[list[Row]]]) -> dict[str, bytes]:
    """Read the shapes, for which format 1 has no table."""
    if await read(READ_REVISION) == [(0,)]:
        return {}
    return {name.decode(): shape for name, shape in await read("select name, shape from @.shapes")}


async def _read_format(connection: Connection) -> object:
    return (await connection.read("select max(format) from @.einkorn_store"))[0][0]


async def _read_store(connection: Connection, target: DatabaseUrl) -> Store:
    format = await _read_format(connection)
    if format == UNFINISHED:
        raise StoreError(
            f"{target} holds a copy that was never finished, not a store; "
            "if it is no longer running, run `einkorn store copy` again"
        )
    if format not in range(1, FORMAT + 1):
        raise StoreError(
            f"the store at {target} has format {format}, and this einkorn knows only "
            f"1 to {FORMAT}; nothing was changed: upgrade einkorn"
        )
    query = "select secret, shards, cluster::text from @.einkorn_store"
    ((secret, shards, cluster),) = await connection.read(query)
    return Store(secret, shards, cluster, await read_revision(connection, target))


async def _survey(connection: Connection, target: DatabaseUrl) -> tuple[int, bool, list[str]]:
    """Refuse an unfit server. Return the schema's size, whether it is ours, and the durability."""
    ((relations, ours, version, isolation, *kept),) = await connection.read(_SURVEY, target.schema)
    if version < _OLDEST_SERVER:
        raise StoreError(
            f"{target} is PostgreSQL {version}; einkorn needs {_OLDEST_SERVER} or later"
        )
    if isolation != "read committed":
        raise StoreError(
            f"transactions at {target} are {isolation}; einkorn needs "
            "default_transaction_isolation = 'read committed', which ALTER ROLE can set"
        )
    return relations, ours, kept


def _warn_of_losses(target: DatabaseUrl, fsync: str, synchronous_commit: str) -> None:
    for name, value in ("fsync", fsync), ("synchronous_commit", synchronous_commit):
        if value == "off":
            logger.warning(
                "%s is off at %s: a crash of the database can lose acknowledged calls", name, target
            )


async def upgrade(target: DatabaseUrl, dead_after: float) -> None:
    """Upgrade the store once its nodes are seen to be dead. Raise `StoreLocked` if one is alive.

    Nodes of two revisions are never members together: the upgrade is one statement, which does
    nothing while the store lists a node, and afterwards only nodes of its revision can join. It
    waits for the first write, since a store that is refused for its shapes must still open in the
    release that wrote it.
    """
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


async def _try_to_upgrade(connection: Connection, target: DatabaseUrl) -> None:
    logger.info("upgrading the store at %s to format %d", target, FORMAT)
    try:
        with suppress(Deadlocked):  # with a reader
            await connection.run(upgrading(target.schema))
    except OutcomeUnknown as error:
        raise StoreError(f"{error} during the store's upgrade; open it again") from None
    except StoreError as error:
        raise StoreError(
            f"the store was not upgraded to format {FORMAT}, and is unchanged: {error}; the role "
            "must own the store's tables, and no dump or backup may be reading them"
        ) from None
