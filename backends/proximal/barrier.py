"""The determinants as the smooth function that they are, for Newton's method once their matrices are definite.

A proximal map loses digits in step with its metric and with the condition of its matrix. The true gradient and
Hessian do not depend on a metric, so nearly collinear columns converge as others do.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.backends.proximal.frames import Turning, layout_of
from posdsl.backends.proximal.pieces import Image, Stiffness
from posdsl.compiler import lapack
from posdsl.compiler.forms.packing import Array


class Barrier:
    """The sum of -share log det X, where the rows hold each X as the frame of eigenvalues packs it."""

    def __init__(self, shares: Array, size: int) -> None:
        self.shares, self.shape = shares, (len(shares), size // len(shares))
        self.layout = layout_of(self.shape[1])

    def _factors(self, rows: Array) -> list[Array] | None:
        found = [lapack.dpotrf(X, lower=True) for X in self.layout.unpack(rows.reshape(self.shape))]
        return None if any(failed for _, failed in found) else [factor for factor, _ in found]

    def contains(self, rows: Array) -> bool:
        return self._factors(rows) is not None

    def at(self, rows: Array) -> tuple[Image, Array]:
        """The rows themselves, with the Hessian as their stiffness; and the gradient, which is NaN outside."""
        W = np.full((len(self.shares), self.layout.order, self.layout.order), np.nan)
        for inverse, factor in zip(W, self._factors(rows) or (), strict=False):
            lower = lapack.dpotri(factor, lower=True)[0]
            inverse[:] = lower + np.tril(lower, -1).T
        shares = self.shares[:, None]

        def stiffness() -> Stiffness:
            usual = float(np.mean(self.shares * np.einsum("gii->g", W) ** 2)) / self.layout.order**2
            turning = Turning(lambda D: -shares * self.layout.pack(W @ self.layout.unpack(D) @ W), -usual)
            return Stiffness(np.zeros(len(rows)), sparse.csr_array((0, len(rows))), np.empty(0), turning, self.shape)

        return Image(rows, stiffness), -(shares * self.layout.pack(W)).ravel()
