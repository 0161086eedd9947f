"""The store in PostgreSQL. It needs psycopg, so nothing imports it until a URL is opened."""

from ._backend import PostgresBackend

__all__ = ["PostgresBackend"]
