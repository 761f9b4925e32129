"""The parameters of an Ising model."""

from __future__ import annotations

from posdsl.compiler.builtins.estimators import declare_estimator
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Constraints, Symbol


@builtin(families=("ising",))
def h(context: Context) -> Symbol:
    """The fields, on the canonical side. It takes a variable or a list."""
    return Symbol("h", CANONICAL, is_vector=True)


@builtin(families=("ising",))
def J(context: Context) -> Symbol:
    """The couplings, on the canonical side."""
    return Symbol("J", CANONICAL)


@builtin(families=("ising",))
def mu(context: Context) -> Symbol:
    """The means of an Ising model, on the mean side. It takes a variable or a list."""
    return Symbol("mu", MEAN, is_vector=True)


@builtin(families=("ising",))
def Xi(context: Context) -> Symbol:
    """The second moments of an Ising model, on the mean side."""
    return Symbol("Xi", MEAN)


@builtin(families=("ising",))
def closure(context: Context) -> Constraints:
    """Where the sample lacks patterns, return the estimate on the boundary, with some parameters infinite."""
    return declare_estimator(context, "closure")
