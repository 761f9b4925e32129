"""The backends of Gaussian steps, and what each declines."""

from __future__ import annotations

import numpy as np

from posdsl.backends.convex.catalogue import cvxpy, too_many_variables
from posdsl.backends.gaussian.dominance import bounded_rows
from posdsl.compiler import limits
from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import BuiltIn, Refusal, first_feature, too_many

_WIDEST_SPREAD = 1e4  # of the variances. A variogram adds them, and keeps too few digits of the smallest beyond this


def _golazo(step: Step) -> Refusal | None:
    classes, mirror = step.terms.classes, step.terms.mirror
    only_mirrored = classes and mirror is not None and len(classes.lower) == (mirror >= np.arange(len(mirror))).sum()
    return first_feature(step, "ties") if only_mirrored else first_feature(step)


def _admm(step: Step) -> Refusal | None:
    return first_feature(step, "ties", "fused", "bounds") or too_many(
        step.space.d, "variables", limits.MOST_ADMM_VARIABLES
    )


def _resistance(step: Step) -> Refusal | None:
    if bounded_rows(step) is None:
        return Refusal("K is not a diagonally dominant M-matrix")
    if any(S.diagonal().max() > _WIDEST_SPREAD * S.diagonal().min() for S in step.matrices):
        return Refusal("the variances are too unequal")
    return too_many(step.space.d, "variables", limits.MOST_ADMM_VARIABLES)


def proximal_refusal(step: Step) -> Refusal | None:
    general = step.terms.general
    if general and general.blocks:
        from posdsl.backends.proximal.maps import TABLE

        for block in general.blocks:
            if type(block.atom) not in TABLE:
                return Refusal(
                    f"uses {block.atom.explanation}, which has no proximal map", general.spans[block.owners[0]]
                )
    return too_many(step.space.d, "variables", limits.MOST_ADMM_VARIABLES)


def undirected(step: Step | None) -> list[BuiltIn]:
    """`resistance` takes one model only, and is not mentioned beside any other."""
    return [_RESISTANCE, *_UNDIRECTED] if step is None or bounded_rows(step) is not None else _UNDIRECTED


def directed(step: Step | None) -> list[BuiltIn]:
    return _DIRECTED


_RESISTANCE = BuiltIn("resistance", "gaussian", "laplacian.grounded", _resistance)
_UNDIRECTED = [
    BuiltIn("golazo", "gaussian", "gaussian.golazo", _golazo),
    BuiltIn("admm", "gaussian", "gaussian.admm", _admm),
    BuiltIn("proximal", "gaussian", "proximal.gaussian", proximal_refusal),
    cvxpy("gaussian", "convex.gaussian", too_many_variables),
]
_DIRECTED = [
    BuiltIn("nnls", "directed", "gaussian.nnls", first_feature),
    BuiltIn("proximal", "directed", "proximal.directed", proximal_refusal),
    cvxpy("directed", "convex.directed", too_many_variables),
]
