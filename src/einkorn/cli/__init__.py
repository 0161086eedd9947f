"""The `einkorn` command. docs/cli.md is its reference."""

from ._main import main

__all__ = ["main"]
