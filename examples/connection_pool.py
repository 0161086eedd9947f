"""A pool of SQLite connections that closes in the right order, with no code to arrange it.

    python examples/connection_pool.py

A cursor must close before its connection, and a connection before its pool. Each holds the next,
so the heap closes them deepest first, at the moment when the last reference goes.
"""

import sqlite3

import einkorn as ek


@ek.managed
class Cursor:
    def __init__(self, name: str, cursor: sqlite3.Cursor) -> None:
        self.name = name
        self.cursor = cursor

    def on_close(self) -> None:
        self.cursor.close()  # which would raise if the connection were closed already
        print(f"  closed the cursor of {self.name}")


@ek.managed
class Connection:
    def __init__(self, name: str) -> None:
        self.name = name
        self.database = sqlite3.connect(":memory:")
        self.cursors: list[Cursor] = []

    def query(self, sql: str) -> Cursor:
        self.cursors.append(Cursor(self.name, self.database.execute(sql)))
        return self.cursors[-1]

    def on_close(self) -> None:
        self.database.close()
        print(f"  closed {self.name}")


@ek.managed
class Pool:
    def __init__(self, size: int) -> None:
        self.connections = [Connection(f"connection {n}") for n in range(1, size + 1)]

    def on_close(self) -> None:
        gone = self.connections.count(None)
        print(f"  closed the pool, after {gone} of its {len(self.connections)} connections")


def main() -> None:
    heap = ek.Heap()
    with heap.scope():
        heap.roots["pool"] = pool = Pool(size=4)
        for connection in pool.connections:
            connection.query("select 1")
        heap.roots["report"] = pool.connections[0]

    print("Shrinking the pool:")
    del pool.connections[-1]
    print("Dropping the pool, while a report still uses connection 1:")
    del heap.roots["pool"]
    print("Dropping the report:")
    del heap.roots["report"]

    for error in heap.errors:
        print(f"{error.cls.__name__}: {error.message}")


if __name__ == "__main__":
    main()
