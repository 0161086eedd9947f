"""Durable actors for Python."""
