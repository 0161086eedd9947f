"""Logs: append-only fields that are never loaded, and that others can follow."""
