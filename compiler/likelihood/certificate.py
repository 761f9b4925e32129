"""The certificate of step 3, from the plan and a candidate alone. Nothing here imports a backend.

With the witness `normal`, the Lagrangian is loss(theta) + normal'mean(theta), plus the terms of step 1. Writing
a = normal / orientation, the conditions are:

    first order    the Lagrangian's gradient, orientation (mean - statistic) + H a, meets the KKT conditions of step 1;
                   the mean meets the constraints of step 2, and `normal` is normal to them there
    second order   no direction that keeps to the constraints in force lowers the Lagrangian: see curvature.py

Where only the mean side is constrained and the mean can serve as the coordinates, the loss's own gradient in the mean
stands for -normal. Where the problem is convex, a duality gap stands for the second order.
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.duality import minorant
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP
from posdsl.compiler.certificate.findings import DUAL, PRIMAL, SLACKNESS, Findings, outside_domain
from posdsl.compiler.certificate.optimality import first_order
from posdsl.compiler.families.information import Information, OutsideDomain
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.likelihood import curvature, tangent
from posdsl.compiler.likelihood.faces import Rest
from posdsl.compiler.likelihood.problem import JointCandidate, JointStep
from posdsl.compiler.passes.snapping import snap

_MARGIN = 10  # tolerances, within which a distance or a multiplier is taken for zero


def check_joint(step: JointStep, candidate: JointCandidate, tolerance: float) -> Findings:
    """The second order is looked at only where the first holds. The gap is infinite unless the problem is convex."""
    try:
        information = step.at(candidate.x, candidate.unknowns)
    except OutsideDomain as fault:
        return outside_domain(str(fault))
    check = _check_in_mean if step.only_mean and information.has_free_mean else _check_in_theta
    found = check(step, candidate, information, tolerance)
    within = min(tolerance, FURTHEST_SNAP)
    information.record(found, snap(step.mean, information.mean, information.mean_sizes, within))
    return found


def _first_order(rest: Rest) -> Findings:
    return first_order(rest.terms, rest.x, rest.gradient.copy(), rest.sizes, rest.forces, rest.witness)


def _mean_side(step: JointStep, witness: JointCandidate, at: Information, normal: Array, tolerance: float) -> Rest:
    forces = np.abs(at.orientation) * at.sizes
    return Rest(step.mean, at.mean, -normal, at.mean_sizes, forces, witness.mean, _MARGIN * tolerance)


def _check_in_mean(step: JointStep, candidate: JointCandidate, at: Information, tolerance: float) -> Findings:
    rest = _mean_side(step, candidate, at, -at.orientation * at.inverse_product(at.gradient), tolerance)
    found = _first_order(rest)
    found.gap = np.inf
    if found.worst <= tolerance:

        def directions(with_atoms: bool) -> tangent.Tangent:
            return tangent.in_mean(rest.face(with_atoms), step.space.size)

        curvature.check(found, step, at, directions, None, rest.forces, tolerance)
    return found


def _prove(found: Findings, at: Information, mean: Rest) -> None:
    """The convex case: a plane shuts in the constraints, and the family bounds the loss on its side of the plane."""
    plane = minorant(mean.terms, mean.x, mean.gradient, mean.sizes, mean.forces, mean.witness.multipliers)
    if plane is None:
        found.unproved("no multipliers")
        return
    gap = at.mean_gap(plane.slope, plane.slack(mean.x, mean.witness.unknowns))
    found.prove(gap, gap * at.step.sample.n / at.space.family.loss_scale, gap)
    found.error_of = "the log-likelihood"


def _check_in_theta(step: JointStep, candidate: JointCandidate, at: Information, tolerance: float) -> Findings:
    normal = np.zeros(step.space.size)
    if candidate.normal is not None:
        normal[step.read] = candidate.normal[step.read]
    along, rows = normal / at.orientation, step.information.inequalities(step)
    weights = np.zeros(len(rows)) if candidate.imsets is None else candidate.imsets
    gradient = at.gradient + at.product(along) - weights @ rows
    sizes, forces = step.family.sizes(step, candidate.x), np.abs(at.orientation) * at.mean_sizes
    own = Rest(step.terms, candidate.x, gradient, sizes, forces, candidate, _MARGIN * tolerance)
    other = _mean_side(step, candidate, at, normal, tolerance)
    found, on_mean = _first_order(own), _first_order(other)
    for name, finding in on_mean.conditions.items():
        found.record(name, *finding)
    if len(rows):
        slack, where = rows @ candidate.x, step.terms.supermodular[0].span.where
        found.record(PRIMAL, -slack.min(), where)
        found.record(DUAL, -weights.min(), where)
        found.record(SLACKNESS, np.abs(weights * slack).sum(), where)
    found.gap = np.inf
    if step.is_convex:
        _prove(found, at, other)
    elif found.worst <= tolerance:

        def directions(with_atoms: bool) -> tangent.Tangent:
            faces = own.face(with_atoms), other.face(with_atoms)
            holding = rows[weights > np.maximum(rows @ candidate.x, 0.0) + tolerance / _MARGIN]
            return tangent.in_theta(at, step.terms, *faces, step.read, holding)

        curvature.check(found, step, at, directions, along, forces, tolerance)
    return found
