"""The stores that every test of grains runs on."""

from einkorn.store import MemoryBackend

KINDS = ["memory", "lmdb"]


def new_location(kind, folder):
    """Something to pass to `open_system`, again and again, that keeps its data in between."""
    return MemoryBackend() if kind == "memory" else folder / "store"
