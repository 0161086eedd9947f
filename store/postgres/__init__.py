"""The store in PostgreSQL. It needs psycopg, so nothing imports it until a URL is opened."""

from ._backend import PostgresBackend
from ._export import postgres_source
from ._import import postgres_destination
from ._membership import PostgresRosterReader
from ._url import parse_url

__all__ = [
    "PostgresBackend",
    "PostgresRosterReader",
    "parse_url",
    "postgres_destination",
    "postgres_source",
]
