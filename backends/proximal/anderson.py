"""Anderson's acceleration of a fixed-point iteration (type II)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from posdsl.compiler.forms.packing import Array

_LONG = 4_000  # entries. The history of a longer vector is kept in single precision, which halves the traffic
_FURTHEST = 1e3  # about the most moves that one leap may stand for. A residual that stays the same would allow any


class Anderson:
    """Keeps how the last few moves changed the residual and the image, and mixes them to cancel the residual."""

    def __init__(self, size: int, memory: int) -> None:
        precision, self.ridge = (np.float32, 1e-6) if size > _LONG else (np.float64, 1e-10)
        self.images, self.residuals = np.empty((2, memory, size), precision)
        self.gram, self.overlaps = np.zeros((memory, memory)), np.zeros(memory)
        self.count = 0
        self.last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        self.count, self.last = 0, None

    def skip(self) -> None:
        """The map has changed a little, so the next move says nothing of it."""
        self.last = None

    def next(self, image: Array, residual: Array, length: float) -> Array:
        """The point to try next. `length` is that of the residual. Both arrays are kept, and must not be written to."""
        last, self.last = self.last, (image, residual)
        memory, precision = len(self.gram), self.images.dtype
        if last is not None:
            slot, self.count = self.count % memory, self.count + 1
            np.subtract(image, last[0], out=self.images[slot], casting="same_kind")
            np.subtract(residual, last[1], out=self.residuals[slot], casting="same_kind")
        if not (used := min(self.count, memory)):
            return image
        history = self.residuals[:used]
        if last is not None:
            self.gram[slot, :used] = self.gram[:used, slot] = history @ history[slot]
        overlaps, gram = history @ residual.astype(precision, copy=False), self.gram[:used, :used]
        _, weights, failed = lapack.dposv(
            gram + np.diag(self.ridge * gram.diagonal() + (length / _FURTHEST) ** 2), overlaps
        )
        if failed:
            self.forget()
            return image
        return image - weights.astype(precision) @ self.images[:used]
