"""Make exact what a solver has left nearly so: zeros, bounds and ties."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.forms.packing import Array, components
from posdsl.compiler.forms.plan import Terms


def tie_labels(terms: Terms, x: Array, reach: Array | float = 0.0) -> Array | None:
    """A label for each coordinate, shared by those that are tied or that a term has pulled to within reach."""
    labels, pairs = terms.classes.labels if terms.classes else None, np.empty((2, 0), dtype=np.int64)
    if terms.classes:
        pairs = terms.classes.first[terms.classes.fused]
    if terms.general:
        pairs = np.hstack([pairs, terms.general.differences])
    pairs = pairs[:, np.abs(x[pairs[0]] - x[pairs[1]]) <= np.broadcast_to(reach, len(x))[pairs].min(axis=0)]
    if not pairs.size:
        return labels
    labels = terms.merged.labels
    return components(len(terms.merged.lower), labels[pairs])[labels]


def snap(terms: Terms, x: Array, sizes: Array, within: float) -> Array:
    """The nearest point that meets the bounds and ties, with what is `within` its size of a kink moved onto it."""
    reach = within * sizes
    if (labels := tie_labels(terms, x, reach)) is not None:
        one, least = np.empty(labels.max() + 1), np.full(labels.max() + 1, np.inf)
        one[labels] = x
        np.minimum.at(least, labels, reach)
        x = (one + np.bincount(labels, (x - one[labels]) / sizes) / np.bincount(labels, 1 / sizes))[labels]
        reach = least[labels]
    x = np.where(np.abs(x) <= reach, 0.0, x)
    if "bounds" in terms.features:
        x = np.where(x - terms.floor <= reach, terms.floor, np.where(terms.ceiling - x <= reach, terms.ceiling, x))
    np.minimum(np.maximum(x, terms.floor, out=x), terms.ceiling, out=x)
    x += 0.0  # no negative zero
    return x
