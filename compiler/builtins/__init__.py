"""Every built-in name. Importing a module enters its functions in the table. A family lists its own modules."""

from importlib import import_module

from posdsl.compiler.families.catalogue import with_variants
from posdsl.compiler.language.registry import BUILTINS

__all__ = ["BUILTINS"]

_SHARED = (
    "sets",
    "numbers",
    "convex",
    "matrices",
    "unknowns",
    "constraints",
    "penalties",
    "paired",
    "estimators",
    "directives",
)

for _module in [f"{__name__}.{name}" for name in _SHARED]:
    import_module(_module)
for _family in with_variants():
    for _module in _family.builtins:
        import_module(_module)
