"""The rules of a store, written once over an ordered map of bytes.

Each kind of record has a file that owns its keys: classes, grains, tombstones, mail and stored
replies. `_commit.py` says in which order a change is checked and written, and `_backend.py` makes
a `Backend` of it all. A back end adds only the map: on disk, in memory, or behind a simulated link.
"""
