"""A table's estimate as the certificate sees it: a probability for each cell, and the imsets of its logarithm."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from posdsl.compiler.certificate.findings import DOMAIN, DUAL, PRIMAL, SLACKNESS, Finding, Findings, outside_domain
from posdsl.compiler.certificate.repair import Point, feasible_point
from posdsl.compiler.certificate.rounding import EPSILON, ROUNDING
from posdsl.compiler.families.discrete.certificate import NOISE, REACH, Bend, Fitted, certify
from posdsl.compiler.families.discrete.contrasts import distribution, products, to_cells, to_moments
from posdsl.compiler.families.discrete.rows import linear_rows
from posdsl.compiler.families.table.imsets import elementary
from posdsl.compiler.families.table.space import TableSpace, tabular
from posdsl.compiler.families.table.support import escape_fault
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.forms.spaces import CANONICAL

_NEGLIGIBLE = 1e-8  # n times a divergence, below which no better bend is sought
_MOST_HELD = 2_048  # terms, whose products are factorised for a bend in proportion to p
_MOST_ENTRIES = 2**25  # of a dense matrix of terms against cells or imsets
_NEARLY_TIGHT = 100.0  # times the worst violation: the imsets that a repair might break


def check_table(step: Step, solution: Candidate, tolerance: float) -> Findings:
    space, terms = tabular(step.space), step.terms
    fitted = FittedTable(step, solution.x, solution.imsets)
    if step.side == CANONICAL and (lacking := (step.sample.table > 0) & (fitted.p == 0)).any():
        return outside_domain(f"no probability for {space.cell(int(lacking.argmax()))}")
    found = certify(fitted, solution)
    found.dual = fitted.p
    if terms.supermodular and len(weights := fitted.weights):
        # Section 4.2: p - p_hat is in the cone of the imsets, and orthogonal to log p.
        imsets, unpaid = elementary(space, terms), np.abs(weights * fitted.imset_values)
        record_imsets(found, PRIMAL, space, terms, fitted.imset_values)
        found.record(DUAL, -weights.min(), imsets.place(int(weights.argmin())))
        found.record(SLACKNESS, unpaid.sum(), imsets.place(int(unpaid.argmax())))
    if step.side == CANONICAL and step.escape is not None:
        found.record(DOMAIN, escape_fault(space, terms, step.escape), "the cells of probability zero")
    return found


def record_imsets(found: Findings, name: str, space: TableSpace, terms: Terms, values: Array) -> None:
    """Record the most negative imset of log p."""
    if len(values):
        found.record(name, -values.min(), elementary(space, terms).place(int(values.argmin())))


class FittedTable(Fitted):
    def __init__(self, step: Step, theta: Array, imsets: Array | None = None) -> None:
        super().__init__(step, theta, imsets)
        self.space = tabular(step.space)
        self.p, self.log_partition = distribution(theta, self.space.shape, step.support)

    @cached_property
    def moments(self) -> Array:  # type: ignore[override]
        return to_moments(self.p, self.space.shape)

    @cached_property
    def weights(self) -> Array:
        count = len(elementary(self.space, self.step.terms).signs)
        return self.imsets if self.imsets is not None and len(self.imsets) == count else np.zeros(count)

    @cached_property
    def imset_values(self) -> Array:
        return elementary(self.space, self.step.terms).values(self.theta)

    @cached_property
    def _excess(self) -> Array:
        """The gradient in log p. It is formed in the cells, where the small ones keep their digits."""
        excess = self.p - self.step.sample.table
        if self.step.terms.supermodular:
            excess -= elementary(self.space, self.step.terms).matrix.T @ np.maximum(self.weights, 0.0)
        return excess

    def gradient(self) -> Array:
        return to_moments(self._excess, self.space.shape)

    def own_slack(self) -> float:
        return float(np.maximum(self.weights, 0.0) @ self.imset_values) if self.step.terms.supermodular else 0.0

    def loglik(self) -> float:
        seen = self.step.sample.table > 0
        with np.errstate(divide="ignore"):
            return float(self.step.sample.table[seen] @ np.log(self.p[seen]))

    def rarest(self) -> float:
        table = self.step.sample.table
        return max(float(table[table > 0].min()), 1 / max(self.step.sample.n, 1.0))

    def row_values(self) -> Array:
        rows = linear_rows(self.step)
        return super().row_values() if rows.tables is None else rows.tables @ rows.margin(self.p)

    def divergence_to(self, change: Array) -> float:
        energy = to_cells(change, self.space.shape)[self.p > 0]
        p = self.p[self.p > 0]
        energy -= p @ energy
        return float(np.log1p(p @ (np.expm1(energy) - energy)))

    def repaired(self, unknowns: Array) -> Point | None:
        """A broken imset is mended by more of its pair's linear-by-linear term, which changes no other pair's.

        Where another constraint holds that term back, the imsets join the general constraints.
        """
        terms, ones, point = self.step.terms, np.ones(len(self.theta)), super().repaired(unknowns)
        if point is None or not terms.supermodular:
            return point
        imsets, rounding = elementary(self.space, terms), ROUNDING * (1 + np.abs(point.x).sum())
        values = self.imset_values if point.x is self.theta else imsets.values(point.x)
        if values.min(initial=0.0) >= -rounding:
            return point
        lifted = feasible_point(terms, point.x + imsets.lift(values), point.unknowns, ones)
        if lifted is not None and imsets.values(lifted.x).min() >= -rounding:
            return lifted
        near = np.flatnonzero(values <= -_NEARLY_TIGHT * values.min())
        if len(near) * int((~terms.zeros).sum()) > _MOST_ENTRIES:
            return None
        lifted = feasible_point(imsets.among_general(terms, near, rounding / 2), *point, ones)
        return lifted if lifted is not None and imsets.values(lifted.x).min() >= -rounding else None

    def bend(self, shift: Array, held: Array) -> Bend:
        """The least change in the cells, or failing that the least in proportion to p, which spares the rare ones."""
        wanted, held = np.where(held, shift, 0.0), held.copy()
        wanted[0], held[0] = -self._excess.sum() if self.step.side == CANONICAL else 0.0, True
        plain = self._bent(np.zeros(len(self.p)), wanted, held)
        terms, shape = np.flatnonzero(held), self.space.shape
        is_enough = plain.divergence * self.step.sample.n < _NEGLIGIBLE and plain.negative <= NOISE
        is_large = len(terms) > _MOST_HELD or (max(shape) > 2 and len(terms) * len(held) > _MOST_ENTRIES)
        if is_enough or is_large or held.all():
            return plain
        values, vectors = np.linalg.eigh(products(self.p, terms, shape))
        firm, weights = values > ROUNDING * values[-1], np.zeros(len(held))
        weights[terms] = vectors[:, firm] @ (wanted[terms] @ vectors[:, firm] / values[firm])
        return min(plain, self._bent(self.p * to_cells(weights, shape), wanted, held), key=lambda bend: bend.divergence)

    def _bent(self, change: Array, wanted: Array, held: Array) -> Bend:
        """p + change, with whatever that lacks of the wanted shift spread evenly over the cells."""
        shift = np.zeros(len(change))
        if change.any():
            shift = to_moments(change, self.space.shape)
            wanted = np.where(np.abs(wanted - shift) <= EPSILON, shift, wanted)
        change = change + to_cells(np.where(held, wanted - shift, 0.0), self.space.shape) / len(change)
        p, q = self.p, self.p + change
        inside = (p > 0) & (q > 0)
        entropy = q[inside] @ np.log1p(change[inside] / p[inside]) - change[inside].sum()
        stray = np.where(inside, 0.0, np.abs(q))
        divergence = max(float(entropy), 0.0) + float(p[~inside].sum() + REACH * stray.sum())
        doubt = Finding(float(stray.sum()), self.space.cell(int(stray.argmax())) if stray.any() else "")
        return Bend(divergence, np.where(held, wanted, shift), doubt.residual, doubt)
