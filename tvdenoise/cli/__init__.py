"""The `tvdenoise` command."""

from ._process import main

__all__ = ["main"]
