"""Keep a copy of the orders in SQLite, for reports: `python warehouse.py STORE DATABASE`."""

import asyncio
import sqlite3
import sys
from contextlib import closing, suppress

from market import Order

import einkorn as ek

SCHEMA = """
pragma secure_delete = on;  -- or an erased order's bytes would stay in the file
create table if not exists orders (id text primary key, name, email, status, total, placed);
create table if not exists position (one primary key, cursor);
"""


def apply(db: sqlite3.Connection, revision: ek.Revision[Order]) -> None:
    """The row and the cursor commit together, so a kill neither loses nor repeats a revision."""
    id = str(revision.id)  # an erasure's revision has no key
    with db:
        if (order := revision.state) is None:
            db.execute("delete from orders where id = ?", [id])
        else:
            row = id, revision.key, order.email, order.status, order.total, str(order.placed)
            db.execute("replace into orders values (?, ?, ?, ?, ?, ?)", row)
        db.execute("replace into position values (1, ?)", [revision.cursor])


async def project(shop: ek.Reader, db: sqlite3.Connection) -> None:
    db.executescript(SCHEMA)
    while True:
        [cursor] = db.execute("select max(cursor) from position").fetchone()
        try:
            async for revision in shop.changes(Order, after=cursor):
                apply(db, revision)
        except ek.Lagged:  # it was away for longer than history is kept, so it begins again
            db.executescript("begin; delete from orders; delete from position; commit")


async def main(store: str, database: str) -> None:
    with closing(sqlite3.connect(database)) as db:
        async with ek.aio.open_reader(store) as shop:  # which needs no node
            await project(shop, db)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        asyncio.run(main(*sys.argv[1:]))
