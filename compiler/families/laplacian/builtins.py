"""The names that only a Laplacian model has: its mean parameter, `metric`, its statistic and its kind of data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.builtins.directives import Data, Statistic, covariance_file
from posdsl.compiler.families.laplacian.variograms import Exceedances, check_variogram
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.groups import named_group
from posdsl.compiler.language.registry import DATA, STATISTICS, builtin
from posdsl.compiler.language.values import Comparison, Constraints, EntrySet, Label, Symbol, Text
from posdsl.compiler.limits import MOST_COEFFICIENTS
from posdsl.grammar.diagnostics import SpecError

_OWN = ("laplacian",)
_MOST_TRIANGLES = MOST_COEFFICIENTS // 9  # each has three rows of three entries


@builtin(families=_OWN)
def Gamma(context: Context, group: Label | None = None) -> Symbol:
    """The variogram, on the mean side: `Gamma[a, b]` is the variance of a - b. `Gamma("a")` is that of one group."""
    return Symbol("Gamma", MEAN, group=named_group(context, group))


@builtin(families=_OWN)
def metric(context: Context, G: EntrySet | None = None) -> Constraints:
    """`Gamma[a, b] <= Gamma[a, c] + Gamma[c, b]` for every triangle of G, in each order. Without G, all pairs."""
    sides = _triangles(context.pairs if G is None else G, context.d)
    if not sides.size:
        return []
    long, *short = (context.coordinates(Symbol("Gamma", MEAN), np.roll(sides, k, axis=0).ravel()) for k in range(3))
    return [Comparison(ex.subtract(long, ex.add(*short)), "<=")]


def _triangles(G: EntrySet, d: int) -> Array:
    """The positions of the three sides of each, as three rows."""
    later = np.zeros((d, d), dtype=bool)
    later[packing.ends(G.positions, d)] = True
    np.fill_diagonal(later, False)
    found, count = [], 0
    for a in range(d):
        neighbours = np.flatnonzero(later[a])
        b, c = neighbours[np.array(np.nonzero(later[np.ix_(neighbours, neighbours)]))]
        found.append([packing.position(a, b, d), packing.position(a, c, d), packing.position(b, c, d)])
        if (count := count + len(b)) > _MOST_TRIANGLES:
            cause = f"this graph has more than {_MOST_TRIANGLES:,} triangles, which is the limit"
            raise SpecError(cause, advice="Take a sparser graph. Under `mtp2` the variogram is a metric already.")
    return np.hstack(found)


@STATISTICS.add(families=_OWN)
def extremal(context: Context, p: float = 0.9) -> Statistic:
    """The empirical variogram of a Hüsler-Reiss model, from the rows in which some variable exceeds its quantile p.
    n counts those rows.
    """
    if not 0 <= p < 1:
        raise SpecError("p must be at least 0 and less than 1", advice="It is the level of a quantile, such as 0.9.")
    return Statistic("extremal", own=Exceedances(p))


@DATA.add(families=_OWN)
def variogram(context: Context, path: Text, n: float) -> Data:
    """The variogram of n observations, whole or as one triangle with its diagonal of zeros."""
    return replace(covariance_file(context, path, n), kind="variogram", check=check_variogram)
