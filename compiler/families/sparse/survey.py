"""Find every pair at which a sparse K could miss the conditions of optimality, without holding all the pairs.

Where K is zero, the condition is L <= W - S <= U for the inverse W. The pairs that the spec does not single out share
their limits, with min(-L, U) = m > 0. So one of them can only fail if |S| >= t or |W| > m - t, for any t. One pass over
the cross products lists the first kind, and one over the columns of W the second.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posdsl.compiler.families.sparse.cholesky import FillsIn
from posdsl.compiler.families.sparse.limits import MOST_PAIRS, too_dense
from posdsl.compiler.families.sparse.precision import Inverse, Precision
from posdsl.compiler.families.sparse.products import cross_products
from posdsl.compiler.families.sparse.space import limits_of_dual, merged, sparse_space
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step

NEAR = 0.98  # a pair is left out only within this share of its limits, which leaves rounding no say
# t as a share of m: a lower one lists more of S, and a higher one more of W.
_WANTED, _ENOUGH, _AT_MOST = 0.6, 0.8, 0.95


@dataclass(frozen=True, eq=False)
class Survey:
    """K on the diagonal, on its edges and on every pair in doubt, with S and the inverse W there."""

    K: Precision
    S: Array
    W: Array


def survey(step: Step, K: Precision, inverse: Inverse) -> Survey:
    space, products = sparse_space(step.space), cross_products(step.sample.matrices)
    L, U = limits_of_dual(space, step.terms)
    margins = np.minimum(-L, U)
    margin = margins[-1]
    asked = np.concatenate([K.positions, space.listed[margins[: len(space.listed)] < margin]])
    if margin == np.inf:
        positions, W = asked, inverse.scan(asked, np.inf)[0]
    else:
        strong = products.strong(_WANTED * margin, _ENOUGH * margin)
        if strong.bound > _AT_MOST * margin:
            raise too_dense(step, f"more than {MOST_PAIRS // 2:,} entries of S are near the size of the penalty")
        watched = np.concatenate([asked, strong.positions])
        try:
            seen, large, values = inverse.scan(watched, NEAR * margin - strong.bound)
        except FillsIn:
            raise too_dense(
                step, f"more than {MOST_PAIRS:,} entries of Sigma are near the size of the penalty"
            ) from None
        i, j = packing.ends(strong.positions, space.d)
        doubt = strong.rounding * products.deviations[i] * products.deviations[j]
        kept = np.append(np.ones(len(asked), bool), np.abs(seen[len(asked) :] - strong.values) + doubt > NEAR * margin)
        positions, W = np.append(watched[kept], large), np.append(seen[kept], values)
    distinct = merged(positions)
    x, w = np.zeros((2, len(distinct)))
    x[np.searchsorted(distinct, K.positions)], w[np.searchsorted(distinct, positions)] = K.values, W
    return Survey(Precision(space.d, distinct, x), products.at(distinct), w)
