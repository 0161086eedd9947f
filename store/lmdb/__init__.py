"""The ordered map on disk: a folder with an LMDB database, its lock, and its tools."""
