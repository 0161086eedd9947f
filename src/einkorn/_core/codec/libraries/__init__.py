"""Adapts the value types of libraries: the standard one, pydantic, numpy and others."""
