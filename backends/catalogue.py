"""The built-in backends of each kind of step."""

from __future__ import annotations

from collections.abc import Callable

from posdsl.backends.discrete import catalogue as discrete
from posdsl.backends.gaussian import catalogue as gaussian
from posdsl.backends.laplacian.catalogue import laplacian
from posdsl.backends.pseudo.catalogue import pseudo
from posdsl.backends.sparse import catalogue as sparse
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import BuiltIn

# Each gives its backends in the order in which to try them on a step: the fastest first.
BY_KIND: dict[str, Callable[[Step | None], list[BuiltIn]]] = {
    "gaussian": gaussian.undirected,
    "sparse": sparse.sparse,
    "directed": gaussian.directed,
    "ising": discrete.ising,
    "table": discrete.table,
    "pseudo": pseudo,
    "laplacian": laplacian,
}


def built_in(step: Step | None = None) -> list[BuiltIn]:
    """Those of every kind."""
    return [
        each for kind, listed in BY_KIND.items() for each in listed(step if step and step.space.kind == kind else None)
    ]
