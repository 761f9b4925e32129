"""The statement that fits an Ising model by pseudo-likelihood."""

from __future__ import annotations

from posdsl.compiler.builtins.estimators import declare_estimator
from posdsl.compiler.families.pseudo.family import PSEUDOLIKELIHOOD
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Constraints


@builtin(families=("ising", "ordinal_field"))
def pseudolikelihood(context: Context) -> Constraints:
    """Maximise the product, over rows and variables, of the probability of each answer given the rest of its row.
    That needs no sum over all the states, so an Ising model may have a thousand variables, and `groups`.
    """
    return declare_estimator(context, PSEUDOLIKELIHOOD)
