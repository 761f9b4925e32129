"""Closed forms, which solve a tree or a saturated model, and start every other."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.families.laplacian.increments import Increments
from posdsl.compiler.families.laplacian.members import Member, members, other_side, positive
from posdsl.compiler.families.laplacian.space import off_diagonal
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN

_MOSTLY = 0.8  # the share of the entries


def edge_costs(step: Step) -> Array:
    """What a unit of positive weight pays on each edge of step 1: Gamma_hat, and the slope of the penalty."""
    return positive(step.statistic - step.terms.lower / step.space.weights)


def best_tree(step: Step) -> Array:
    """The cheapest tree. On a tree Det K is d times the product of the weights, so each is 1 / its cost."""
    space, costs, x = step.space, edge_costs(step), np.zeros(step.space.size)
    for block, cost, floor in zip(*map(space.blocks, (x, costs, step.terms.floor)), strict=True):
        edges = packing.position(*Increments(packing.unpack((floor < 0) / cost, space.d)).ends, space.d)
        block[edges] = -1 / cost[edges]
    return x


def saturated(step: Step) -> Array | None:
    """The K whose variogram is Gamma_hat, if nothing restricts it and there is one."""
    terms = step.terms
    is_free = (terms.floor == -np.inf) & (terms.ceiling == np.inf) & (terms.lower == terms.upper)
    if terms.features or is_free.sum() + len(step.space.structural_zeros()) < len(is_free):
        return None
    fitted = members(step.space, MEAN, step.statistic - terms.lower / step.space.weights)
    return other_side(fitted) if fitted else None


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

    x = packing.by_block(complete, space.blocks(edge_costs(step)))
    return x, other_side([Member(CANONICAL, block, space.d) for block in space.blocks(x)])
