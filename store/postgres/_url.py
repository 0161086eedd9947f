"""A store's URL. No error quotes it, or libpq's opinion of it, since it may hold a password."""

import re
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict

from einkorn._core.errors import StoreError

DEFAULT_SCHEMA = "einkorn"
_CONNECT_TIMEOUT = 10
_SCHEMA = re.compile(r"(?!pg_)[a-z_][a-z0-9_]{0,62}")
_PARTS = re.compile(r"\w+://((?:[^@/]*@)?[^@?]*)(?:\?([^@]*))?")
_FORM = (
    "write it as postgresql://user:password@host:port/database?schema=name, with only libpq's "
    "parameters beside `schema`, and percent-encode any @ / ? & % or space in a part"
)


@dataclass(frozen=True)
class DatabaseUrl:
    options: dict[str, str] = field(repr=False)  # libpq's
    schema: str
    connect_timeout: int

    def __str__(self) -> str:
        host, port, database = (self.options.get(key) for key in ("host", "port", "dbname"))
        server = f"{host or ''}{f':{port}' if port else ''}"
        return f"postgresql://{server}/{database or ''}?schema={self.schema}"

    def for_writing(self) -> "DatabaseUrl":
        """Rule out standbys, even for reads, or a writer would build on old state."""
        return replace(self, options=self.options | {"target_session_attrs": "read-write"})


def parse_url(url: str) -> DatabaseUrl:
    # A stray @ or / in a password would make libpq take the rest of it for a host, and show that.
    parts = _PARTS.fullmatch(url.strip())
    pairs = ((parts and parts[2]) or "").split("&")
    others = "&".join(pair for pair in pairs if pair and not pair.startswith("schema="))
    options = parts and _options_of(f"postgresql://{parts[1]}?{others}")
    if options is None or not re.fullmatch(r"[\d,]*", options.get("port", "")):
        raise StoreError(f"the store's URL is malformed: {_FORM}")
    schemas = [unquote(pair.partition("=")[2]) for pair in pairs if pair.startswith("schema=")]
    if len(schemas) > 1 or not all(map(_SCHEMA.fullmatch, schemas)):
        raise StoreError(
            "the store's URL can name one schema, in up to 63 lower-case letters, digits and "
            "underscores, beginning with neither a digit nor pg_"
        )
    timeout = options.get("connect_timeout", str(_CONNECT_TIMEOUT))
    if not re.fullmatch(r"[1-9]\d{0,5}", timeout):
        raise StoreError("connect_timeout in the store's URL must be a whole number of seconds")
    return DatabaseUrl(options, schemas[0] if schemas else DEFAULT_SCHEMA, int(timeout))


def _options_of(url: str) -> dict[str, str] | None:
    if "\0" in url:
        return None
    try:
        return {key: str(value) for key, value in conninfo_to_dict(url).items()}
    except (psycopg.Error, UnicodeError):
        return None
