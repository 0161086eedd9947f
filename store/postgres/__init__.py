"""The store in PostgreSQL. It needs psycopg, so nothing imports it until a URL is opened."""
