"""Reads a handler's decorators and bytecode, without running it."""
