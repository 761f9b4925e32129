"""Every built-in name. Importing a module enters its functions in the table. A family lists its own modules."""

from importlib import import_module

from posdsl.compiler.builtins import (
    constraints,
    convex,
    directives,
    matrices,
    numbers,
    paired,
    penalties,
    sets,
    unknowns,
)
from posdsl.compiler.families.catalogue import with_variants
from posdsl.compiler.language.registry import BUILTINS

__all__ = [
    "BUILTINS",
    "constraints",
    "convex",
    "directives",
    "matrices",
    "numbers",
    "paired",
    "penalties",
    "sets",
    "unknowns",
]

for _family in with_variants():
    for _module in _family.builtins:
        import_module(_module)
