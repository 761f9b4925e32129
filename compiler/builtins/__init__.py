"""Every built-in name. Importing a module here enters its functions in the table."""

from posdsl.compiler.builtins import (
    constraints,
    directed,
    directives,
    numbers,
    paired,
    penalties,
    sets,
    symbols,
    tables,
)
from posdsl.compiler.language.registry import BUILTINS

__all__ = [
    "BUILTINS",
    "constraints",
    "directed",
    "directives",
    "numbers",
    "paired",
    "penalties",
    "sets",
    "symbols",
    "tables",
]
