"""The parameters of an Ising model."""

from __future__ import annotations

from posdsl.compiler.builtins.estimators import declare_estimator
from posdsl.compiler.families.ising.faces import CLOSURE
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.groups import named_group
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Constraints, Label, Symbol
from posdsl.grammar.diagnostics import SpecError


@builtin(families=("ising", "ordinal_field"))
def h(context: Context, group: Label | None = None) -> Symbol:
    """The fields, on the canonical side. It takes a variable or a list. In an ordinal field it gives their thresholds,
    for each level but the lowest. `h("a")` is that of one group.
    """
    return Symbol("h", CANONICAL, is_vector=True, group=named_group(context, group))


@builtin(families=("ising", "ordinal_field"))
def J(context: Context, group: Label | None = None) -> Symbol:
    """The couplings, on the canonical side. `J("a")` is that of one group."""
    return Symbol("J", CANONICAL, group=named_group(context, group))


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
    if context.family and not context.family.has(CLOSURE):
        raise SpecError("closure needs the exact likelihood", advice="Remove this line, or pseudolikelihood.")
    return declare_estimator(context, CLOSURE)
