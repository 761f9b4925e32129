"""A small dense quadratic program with kinks, by a primal-dual interior point method.

    minimise  g'x + x'Qx / 2 + sum_i width_i max(r_i, 0),  where r = C x + c,  subject to  E x = e.

An infinite width makes r_i <= 0 a constraint. At the optimum, with multipliers 0 <= y <= width and r = above - below,

    Q x + g + C'y + E'w = 0,   below y = 0,   above (width - y) = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from posdsl.compiler.forms.packing import Array

_MOST_STEPS = 80
_INSIDE = 0.99  # of the way to the boundary
_SOLVED = 1e-12  # the barrier: the caller's next step, on the face that this one finds, supplies the last digits


@dataclass(frozen=True)
class QuadraticProgram:
    """The rows of C are those of `thin`, then those of `thick`. The rows of E are independent."""

    Q: Array
    g: Array
    thin: sparse.csr_array
    thick: Array
    c: Array
    width: Array
    E: Array
    e: Array

    def times(self, x: Array) -> Array:
        return np.append(self.thin @ x, self.thick @ x)

    def transposed(self, y: Array) -> Array:
        return self.thin.T @ y[: self.thin.shape[0]] + y[self.thin.shape[0] :] @ self.thick

    def stiffened(self, D: Array) -> Array:
        """Q + C' diag(D) C."""
        first, second = np.split(D, [self.thin.shape[0]])
        return self.Q + (self.thin.T * first) @ self.thin + (self.thick.T * second) @ self.thick


def minimise(program: QuadraticProgram) -> tuple[Array, Array, Array]:
    """x and y; and for each row, 0 if it is on its kink, or else the sign of r."""
    is_capped, E = np.isfinite(program.width), program.E
    x, w, y = np.zeros(len(program.g)), np.zeros(len(E)), np.minimum(program.width / 2, 1.0)
    rest = np.where(is_capped, program.width - y, 1.0)
    below, above = np.maximum(-program.c, 0.0) + 0.1, is_capped * (np.maximum(program.c, 0.0) + 0.1)
    for _ in range(_MOST_STEPS):
        unbalanced = program.Q @ x + program.g + program.transposed(y) + w @ E
        unmet, barrier = program.times(x) + program.c + below - above, (below @ y + above @ rest) / len(y)
        if max(barrier, np.abs(unmet).max()) < _SOLVED:
            break
        D = 1 / (below / y + above / rest)
        try:
            factor = cho_factor(program.stiffened(D), check_finite=False)
        except np.linalg.LinAlgError:
            break
        across = cho_solve(factor, E.T, check_finite=False)
        first, second = -below * y, -above * rest  # the changes that are wanted in these products
        for is_trial in (True, False):  # Mehrotra's predictor and corrector
            shift = unmet + first / y - second / rest
            dx = cho_solve(factor, -unbalanced - program.transposed(D * shift), check_finite=False)
            dw = np.linalg.solve(E @ across, E @ (x + dx) - program.e)
            dx -= across @ dw
            dy = D * (program.times(dx) + shift)
            moves = [dy, -dy * is_capped, (first - below * dy) / y, (second + above * dy) / rest]
            falls = [
                -move / np.where(value > 0, value, 1.0)
                for move, value in zip(moves, (y, rest, below, above), strict=True)
            ]
            length = min(1.0, _INSIDE / max(np.max(falls), 1e-300))
            if is_trial:
                aim = barrier * max(1 - length, 0.01) ** 2
                first, second = first + aim - dy * moves[2], is_capped * (second + aim + dy * moves[3])
        x, w = x + length * dx, w + length * dw
        y, rest, below, above = (
            value + length * move for value, move in zip((y, rest, below, above), moves, strict=True)
        )
    return x, y, np.where(below > y, -1, np.where(above > rest, 1, 0))
