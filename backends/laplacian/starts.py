"""Closed forms, which solve a decomposable graph, and start every other."""

from __future__ import annotations

import numpy as np

from posdsl.backends.gaussian.closed_forms import cliques_and_separators
from posdsl.compiler.families.laplacian.increments import Increments
from posdsl.compiler.families.laplacian.members import Member, members, other_side, positive
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.passes.recession import far_cost

_CLOSE, _MOST_CLOSE = 1e-2, 50  # the share of a typical cost below which an edge is looked at, and how many are
_EXACT = 1e-12  # a violation along an edge that is only rounding
_MOSTLY = 0.8  # the share of the entries that no term touches, from which the saturated model is the nearest start


def edge_costs(step: Step) -> Array:
    """What a unit of positive weight pays on each edge of step 1: Gamma_hat, and the slope of the penalty."""
    return positive(step.statistic - step.terms.lower / step.space.weights)


def _tempered_costs(step: Step) -> Array:
    """The same, with what bounds and general terms add for pairs that are far closer than a typical nearest pair.

    Under such a term the weight of their edge stays modest, and a start at 1 / Gamma_hat would cost many digits.
    """
    space, costs = step.space, edge_costs(step)
    for group, block in enumerate(space.blocks(costs)):
        whole = packing.unpack(block, space.d) + np.diag(np.full(space.d, np.inf))
        close = np.flatnonzero(packing.pack(whole) < _CLOSE * (typical := np.median(whole.min(axis=1))))
        for k in close[np.argsort(block[close])[:_MOST_CLOSE]] + group * len(block):
            edge, unknowns = (
                np.zeros(space.size),
                np.zeros(len(step.terms.general.unknowns) if step.terms.general else 0),
            )
            edge[k] = -1.0
            far = far_cost(step.terms, edge, np.ones(space.size), _EXACT, unknowns) / space.weights[k]
            costs[k] = np.clip(step.statistic[k] + far, costs[k], typical)
    return costs


def best_tree(step: Step) -> Array:
    """The cheapest tree. On a tree Det K is d times the product of the weights, so each is 1 / its cost."""
    space, costs, x = step.space, edge_costs(step), np.zeros(step.space.size)
    for block, cost, floor in zip(*map(space.blocks, (x, costs, step.terms.floor)), strict=True):
        edges = Increments(packing.unpack((floor < 0) / cost, space.d)).positions
        block[edges] = -1 / cost[edges]
    return x


def decomposable(step: Step) -> Array | None:
    """The optimum, if the step has only zeros and linear terms, and each graph is decomposable, as a tree is.

    K is the sum of the Laplacians that have the variograms of the cliques, less those of the separators.
    """
    space, terms = step.space, step.terms
    is_free = (terms.floor == -np.inf) & (terms.ceiling == np.inf) & (terms.lower == terms.upper)
    if terms.features or not (is_free | terms.zeros).all():
        return None
    x, costs = np.zeros(space.size), step.statistic - terms.lower / space.weights
    if (space.blocks(is_free).sum(axis=1) == space.d - 1).all():
        return best_tree(step)
    for block, cost, edges in zip(*map(space.blocks, (x, costs, is_free)), strict=True):
        K, Gamma = np.zeros((space.d, space.d)), packing.unpack(cost, space.d)
        for clique, separator in cliques_and_separators(packing.unpack(edges, space.d)) or ():
            for part, sign in ((clique, 1), (separator, -1)) if len(separator) > 1 else ((clique, 1),):
                member = Member(MEAN, packing.pack(Gamma[np.ix_(part, part)]), len(part))
                if not member.is_definite:
                    return None
                K[np.ix_(part, part)] += sign * member.other
        if not K.any():
            return None
        block[:] = off_diagonal(K)
    return x


def unrestricted(step: Step) -> Array | None:
    """The K whose variogram is Gamma_hat, if the terms leave most pairs alone and there is one."""
    below, above = step.terms.slopes()
    fitted = members(step.space, MEAN, step.statistic) if ((below == 0) & (above == 0)).mean() > _MOSTLY else None
    return other_side(fitted) if fitted else None


def some_member(step: Step) -> tuple[Array, Array]:
    """The K and the Gamma of a member on the scale of the step's optimum. It need not meet the constraints."""
    space = step.space
    if step.side == MEAN:
        fitted = [Member(CANONICAL, block, space.d) for block in space.blocks(step.anchor)]
        return step.anchor, other_side(fitted)

    def complete(cost: Array) -> Array:
        """Of independent variables, each with half the variogram to its nearest neighbour as its variance."""
        precisions = 2 / (packing.unpack(cost, space.d) + np.diag(np.full(space.d, np.inf))).min(axis=1)
        return off_diagonal(-np.outer(precisions, precisions) / precisions.sum())

    x = packing.by_block(complete, space.blocks(_tempered_costs(step)))
    return x, other_side([Member(CANONICAL, block, space.d) for block in space.blocks(x)])
