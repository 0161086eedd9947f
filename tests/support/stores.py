"""The stores that every test of grains runs on."""

import os

import postgres

from einkorn.store import MemoryBackend

# On PostgreSQL they take minutes, so that is on request: TEST_STORES=postgres.
KINDS = os.environ.get("TEST_STORES", "memory lmdb").split()


def new_location(kind, folder):
    """Something to pass to `open_system`, again and again, that keeps its data in between."""
    if kind == "postgres":
        return postgres.shared().url()
    return MemoryBackend() if kind == "memory" else folder / "store"
