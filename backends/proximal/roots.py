"""Many equations in one positive unknown each, solved at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from posdsl.compiler.forms.packing import Array

_MOST_STEPS = 60  # Newton's method needs a few. The rest are for a poor guess, and for an equation with no root
_WIDEN = 16.0  # the factor by which a guess moves while the root is bracketed on one side only
_ROUNDING = 4e-15


def falling_root(function: Callable[[Array], tuple[Array, Array, Array]], guess: Array, wanted: Array) -> Array:
    """The positive roots of falling functions, by Newton's method within a bracket. Only those `wanted` move.

    `function` gives the values, the rates at which they fall, and the sizes of their summands.
    Its last call is at the point that is returned.
    """
    x, low, high, going = guess, np.zeros(len(guess)), np.full(len(guess), np.inf), wanted.copy()
    for _ in range(_MOST_STEPS):
        value, rate, size = function(x)
        low, high = np.where(value > 0, x, low), np.where(value > 0, high, x)
        going &= (np.abs(value) > _ROUNDING * np.maximum(size, rate * x)) & (high - low > _ROUNDING * low)
        if not going.any():
            return x
        newton = x + value / np.where(rate > 0, rate, np.nan)
        between = np.where(high == np.inf, _WIDEN * low, np.where(low > 0, np.sqrt(low * high), high / _WIDEN))
        x = np.where(going, np.where((low < newton) & (newton < high), newton, between), x)
    function(x)
    return x
