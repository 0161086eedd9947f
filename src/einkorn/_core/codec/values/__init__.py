"""Walks over a value, to encode, decode or copy it."""
