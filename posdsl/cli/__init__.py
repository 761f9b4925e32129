"""The `posdsl` command."""

from posdsl.cli.arguments import main

__all__ = ["main"]
