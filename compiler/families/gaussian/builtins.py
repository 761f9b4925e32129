"""The parameters of a Gaussian model, and its statistic."""

from __future__ import annotations

from posdsl.compiler.families.base import CONTINUOUS
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.groups import named_group
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Comparison, Constraints, EntrySet, Label, Symbol


@builtin(families=(CONTINUOUS,))
def K(context: Context, group: Label | None = None) -> Symbol:
    """The precision matrix, on the canonical side. `K("a")` is that of one group."""
    return Symbol("K", CANONICAL, group=named_group(context, group))


@builtin(families=("gaussian",))
def Sigma(context: Context, group: Label | None = None) -> Symbol:
    """The covariance matrix, on the mean side. `Sigma("a")` is that of one group."""
    return Symbol("Sigma", MEAN, group=named_group(context, group))


@builtin(families=(CONTINUOUS,))
def S(context: Context, group: Label | None = None) -> Array:
    """The statistic, as a matrix of constants. `S("a")` is that of one group."""
    chosen = named_group(context, group)
    context.needs_every_pair()
    return context.sample.matrices[context.current_group() if chosen is None else chosen]


@builtin(families=("gaussian",))
def associated(context: Context, G: EntrySet | None = None) -> Constraints:
    """`Sigma[G] >= 0`. Without G, all pairs."""
    return [Comparison(ex.negate(context.on_side(MEAN, context.pairs if G is None else G)), "<=")]
