"""What a store's location means, and the mistakes that would otherwise pass for a folder's name.

Nearly any text is a valid path, so a database's address that is not quite a URL would open a new,
empty store in a folder named after the password. No error here quotes the location.
"""

import os
import re
from pathlib import Path

from einkorn._core.errors import StoreError

MEMORY = ":memory:"

_PATH_MARKS = str.maketrans("", "", "/._-~")
_FORM = "postgresql://user:password@host:port/database"
_QUOTE = r"[\"'`\u2018\u2019\u201c\u201d]"
_KEYWORD = r"host|hostaddr|port|dbname|user|passfile|service|options|ssl\w+|server|database"

# The first pattern that is found names the mistake. `{0}` is its group, which is never a secret.
_MISTAKES = (
    (r"\A\s*\Z", f'is empty; give a folder or "{MEMORY}"'),
    (
        rf"\A\s*{_QUOTE}(?:.*{_QUOTE}\s*\Z|.*:/)",
        "is in quotes, which are part of its text, as `docker --env-file` leaves them; remove them",
    ),
    (
        r"\A\s*(?:\$|%\w+%|\{\{)",
        "starts with a variable that nothing has expanded; pass its value, as os.environ gives it",
    ),
    (
        rf"\A\s*(?:{_KEYWORD}|password)\s*=|\s(?:{_KEYWORD})\s*=|[\s;/](?:password|pwd)\s*=",
        f"is a keyword string, as for libpq; write it as a URL: {_FORM}",
    ),
    (
        r"\A\s*(?:export\s+)?(?:(?-i:[A-Z_][A-Z0-9_]*)=|\w+\s*=.*:/)",
        "starts with a variable's name and `=`; give only what follows them",
    ),
    (r"\A\s*jdbc:postgres", f"is one of JDBC's URLs; write it as {_FORM}"),
    (
        r"\A\s*postgres(?:ql)?\+\w+:/",
        "names a driver, as SQLAlchemy's URLs do; begin it with just postgresql://",
    ),
    (
        r"\A\s*postgres(?:ql)?:?/(?:(?<=:/)|/)",
        "is a mangled URL: postgresql:// URLs need the colon and both slashes, and to be a str, "
        "not a Path",
    ),
    (
        r"\A\s*([a-z][a-z0-9+._-]*)(?::[a-z0-9+._:-]*)?://",
        f'is of no known kind: there is no store for {{0}}:// URLs; give a folder, "{MEMORY}" or '
        "a postgresql:// URL",
    ),
    (r"://|postgres(?:ql)?:/", "has a URL after other text; give the URL alone, as a str"),
    (
        r"\A\s*(?:[^/:]+:[^/]*@|[\w.@-]+:\d{4,5}(?:/|\s*\Z))",
        f"is a server's address with no scheme; write it as {_FORM}",
    ),
    (r"\A\s|\s\Z|[\r\n]", "has a line break, or white space at one end; strip that"),
)


def is_postgres(location: object) -> bool:
    return isinstance(location, str) and (
        location.lstrip().lower().startswith(("postgres://", "postgresql://"))
    )


def check_location(location: object) -> None:
    """Raise `StoreError` if this is a str or a path that was surely not meant as a folder."""
    if isinstance(location, str | os.PathLike) and not is_postgres(location):
        text = os.fsdecode(location)
        # Compiling the patterns takes longer than opening a store, so a plain path skips them.
        is_plain = text.translate(_PATH_MARKS).isalnum() and "//" not in text
        for pattern, mistake in () if is_plain else _MISTAKES:
            if found := re.search(pattern, text, re.IGNORECASE | re.DOTALL):
                raise StoreError(f"the store's location {mistake.format(*found.groups())}")


def folder_at(location: str | os.PathLike[str]) -> Path:
    """Find the absolute path of a store's folder, or raise a `StoreError` that says why not."""
    if not isinstance(location, str | os.PathLike):
        raise TypeError(f"a store's location is a str or a path, not {type(location).__name__}")
    if is_postgres(location):
        raise StoreError("this needs a store in a folder, and cannot use postgresql:// URLs")
    check_location(location)
    text = os.fsdecode(location)
    if text == MEMORY:
        raise StoreError(f'"{MEMORY}" is not a folder; as a plain str it opens a store in memory')
    try:
        return Path(os.path.realpath(_at_home(text) if text.startswith("~") else text))
    except (OSError, ValueError) as error:
        raise StoreError(f"{text!r} cannot be the path of a store: {error}") from None


def _at_home(text: str) -> str:
    """Expand `~`, unless that would hide a store which was made when `~` was taken as a name."""
    expanded = os.path.expanduser(text)
    if expanded == text:
        user = text.partition("/")[0]
        raise StoreError(f"the store's location starts with {user!r}, which is nobody's home")
    if os.path.exists(os.path.join(text, "data.mdb")):
        raise StoreError(
            f"the store's location means {expanded}, but there is a store at "
            f"{os.path.abspath(text)}, in a folder that is named `~`; move that store, or give "
            "the absolute path of the one that you mean"
        )
    return expanded
