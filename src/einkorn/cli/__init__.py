"""The `einkorn` command. docs/reference/cli.md is its reference."""

from ._main import main

__all__ = ["main"]
