"""From a duality gap to a bound on the error, where the smooth part is -log det X + tr(SX).

That function is self-concordant. So with |D|_X the Frobenius norm of X^(-1/2) D X^(-1/2), a feasible X within a gap e
of the minimum has a distance r = |X - X*|_X* from the optimum with r - log(1 + r) <= e. Every variance of a linear
combination is then right to a factor of 1 +- r, and every correlation and partial correlation to 2r / (1 - r).
This norm sees what residuals entry by entry miss where columns are nearly collinear.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dspmv

from posdsl.compiler import lapack
from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.certificate.rounding import EPSILON
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

_CLOSE_ENOUGH = 1e-5  # a cheap bound on a norm that is below this is not worth a product of matrices to sharpen
_CLOSE_ENOUGH_EACH = 2e-8  # nor is one below this for each variable, since the norm adds up over all the entries
_SHARP = 0.05  # up to this norm, the norm alone bounds a divergence to within a few per cent


class Metric:
    """The norm |X^(1/2) D X^(1/2)|_F. With X the inverse of an estimate, it is that estimate's own norm of a move."""

    def __init__(self, x: Array, inverse: Array, d: int) -> None:
        on_diagonal = packing.diagonal_positions(d)
        self.x, self.d, self.scale = x, d, np.sqrt(inverse[on_diagonal])
        self.inflations = x[on_diagonal] * inverse[on_diagonal]

    @property
    def rounding(self) -> float:
        """About the most that a computed inverse is off by, in this norm."""
        return EPSILON * math.sqrt(self.d) * float(self.inflations.sum())

    def _standardised(self, packed: Array, power: int) -> Array:
        matrix = packing.unpack(packed, self.d)
        matrix *= self.scale**power
        matrix *= self.scale[:, None] ** power
        return matrix

    def norm(self, difference: Array) -> float:
        """An upper bound. The largest eigenvalue of X is at most its trace, and its largest absolute row sum."""
        relative = packing.pack_outer(self.scale)
        np.divide(difference, relative, out=relative)
        size = math.sqrt(2 * (relative @ relative))
        del relative
        if not size * self.inflations.sum() > _CLOSE_ENOUGH / 100:
            return size * float(self.inflations.sum())
        row_sums = dspmv(self.d, 1.0, np.abs(self.x), self.scale, lower=True) * self.scale
        if (bound := size * float(row_sums.max())) < max(_CLOSE_ENOUGH, _CLOSE_ENOUGH_EACH * self.d):
            return bound
        product = self._standardised(self.x, 1) @ self._standardised(difference, -1)
        return math.sqrt(abs(np.einsum("ij,ji->", product, product)) + self.rounding * np.vdot(product, product))

    def divergence(self, difference: Array, norm: float) -> float:
        """tr(XV) - log det XV - d at V = inverse + difference, given its norm. Infinite unless V is definite."""
        if norm + self.rounding < _SHARP:
            return rise(norm + self.rounding)
        if not math.isfinite(norm) or self.rounding > 1:
            return math.inf
        factor, failed = lapack.dpotrf(self._standardised(self.x, 1), lower=True)
        if failed:
            return math.inf
        shifts = np.linalg.eigvalsh(factor.T @ self._standardised(difference, -1) @ factor)
        shifts += np.copysign(self.rounding, shifts)
        return float((shifts - np.log1p(shifts)).sum()) if shifts[0] > -1 else math.inf


def rise(norm: float) -> float:
    """The most that -log det lies above its tangent, at this distance: at least -r - log(1 - r)."""
    return norm**2 / (2 * (1 - norm)) if norm < 1 else math.inf


def distance(gap: float) -> float:
    """At least the r with r - log(1 + r) = gap."""
    return gap + math.sqrt(gap * (gap + 2))


def correlation_error(norm: float) -> float:
    """How far a correlation or a partial correlation can move with the matrix."""
    return 2 * norm / (1 - norm) if norm < 0.5 else math.inf


@dataclass(frozen=True)
class Proof:
    """The gap's two parts, at a feasible point within `move` of the estimate. `share` is the least group's."""

    slack: float
    divergence: float
    move: float
    share: float
    d: int

    @property
    def gap(self) -> float:
        return self.slack + self.divergence

    @property
    def error(self) -> float:
        if not self.move < 1:
            return math.inf
        reach = distance(self.gap / self.share)
        return correlation_error(reach + (1 + reach) * self.move / (1 - self.move))

    @property
    def residual(self) -> float:
        """On the scale of the tolerance t.

        The parts that are of second order in the residuals may come to t for each variable, and the slack, which is of
        first order, to 10 t. However many variables there are, the whole must stay below sqrt(t) / 10.
        """
        curved = self.divergence + self.move**2
        return max(curved / self.d, self.slack / (10 * self.d), (10 * (curved + self.slack)) ** 2)

    def enter(self, found: Findings, excess: float = 0.0) -> None:
        """`excess` bounds the estimate's own objective, where it is not the feasible point."""
        gap = max(self.gap, excess) if math.isfinite(self.gap) else excess
        found.prove(gap, self.error, self.residual, "far from feasible" if self.move**2 > self.gap else "")
