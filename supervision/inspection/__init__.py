"""Describes what is running, for people and tools."""
