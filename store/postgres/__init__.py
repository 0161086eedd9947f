"""The store in PostgreSQL. It needs psycopg, so nothing imports it until a URL is opened."""

from ._backend import PostgresBackend
from ._membership import PostgresRosterReader
from ._transfer import postgres_destination, postgres_source
from ._url import parse_url

__all__ = [
    "PostgresBackend",
    "PostgresRosterReader",
    "parse_url",
    "postgres_destination",
    "postgres_source",
]
