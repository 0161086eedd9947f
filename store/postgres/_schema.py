"""Finding the store in its schema, or making it, and checking the server that it is on."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from einkorn._core.errors import StoreError
from einkorn._core.log import logger

from .._backend import NoStore
from ._binary import Row
from ._connection import Connection
from ._definitions import FORMAT, REVISION, STORED_REVISION, UNFINISHED, creation
from ._url import Target

_OLDEST_SERVER = 13

_REVISION = f"select {STORED_REVISION} from @.einkorn_store s"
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


async def find_store(connection: Connection, target: Target, *, create: bool) -> Store:
    ((relations, ours, server, isolation, *durability),) = await connection.read(
        _SURVEY, target.schema
    )
    _check_server(target, server, isolation)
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


async def find_room(connection: Connection, target: Target) -> None:
    """See that the schema holds an unfinished store, for a copy: a new one, or one left behind."""
    ((relations, ours, server, isolation, *durability),) = await connection.read(
        _SURVEY, target.schema
    )
    _check_server(target, server, isolation)
    if not relations:
        await connection.read(creation(target.schema, UNFINISHED))
    if (relations and not ours) or await _read_format(connection) != UNFINISHED:
        raise StoreError(f"{target} is not empty; a copy needs a new or empty schema")
    _warn_of_losses(target, *durability)


async def has_standby(connection: Connection) -> bool:
    """Whether a commit is only acknowledged once a standby has it."""
    query = """
        select current_setting('synchronous_standby_names') <> ''
            and current_setting('synchronous_commit') not in ('off', 'local')
    """
    return bool((await connection.read(query))[0][0])


async def read_revision(connection: Connection, target: Target) -> int:
    """Read the revision of the store's tables and functions, and refuse a newer one."""
    ((revision,),) = await connection.read(_REVISION)
    if revision > REVISION:
        raise StoreError(
            f"the store at {target} was upgraded by a newer einkorn, to revision {revision} of its "
            f"format, and this one knows only {REVISION}; nothing was changed: upgrade einkorn"
        )
    return int(revision)


async def read_shapes(read: Callable[[str], Awaitable[list[Row]]]) -> dict[str, bytes]:
    """Read the shapes, for which format 1 has no table."""
    if await read(_REVISION) == [(0,)]:
        return {}
    return {name.decode(): shape for name, shape in await read("select name, shape from @.shapes")}


async def _read_format(connection: Connection) -> object:
    return (await connection.read("select max(format) from @.einkorn_store"))[0][0]


async def _read_store(connection: Connection, target: Target) -> Store:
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


def _check_server(target: Target, version: int, isolation: str) -> None:
    if version < _OLDEST_SERVER:
        raise StoreError(
            f"{target} is PostgreSQL {version}; einkorn needs {_OLDEST_SERVER} or later"
        )
    if isolation != "read committed":
        raise StoreError(
            f"transactions at {target} are {isolation}; einkorn needs "
            "default_transaction_isolation = 'read committed', which ALTER ROLE can set"
        )


def _warn_of_losses(target: Target, fsync: str, synchronous_commit: str) -> None:
    for name, value in ("fsync", fsync), ("synchronous_commit", synchronous_commit):
        if value == "off":
            logger.warning(
                "%s is off at %s: a crash of the database can lose acknowledged calls", name, target
            )
