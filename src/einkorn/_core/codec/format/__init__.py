"""Defines the byte format: its extension codes, its limits, and the scalars that msgpack lacks."""
