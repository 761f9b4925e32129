"""What an estimate's printed digits leave open."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posdsl.compiler.families.foreign import Claim
from posdsl.compiler.forms.packing import Array

LEAST_DIGITS = 5
_MOST_DIGITS = 12  # beyond this, a number in binary does not show where its decimal digits ended
_LEAST_ON_DIAGONAL = 3  # digits, where a fixed number of decimals has cut small entries shorter than large ones


def _is_multiple(values: Array, unit: Array | float) -> bool:
    counts = values / unit
    return bool((np.abs(counts - np.rint(counts)) <= 1e-15 * np.abs(counts)).all())


def printed_digits(claim: Claim) -> tuple[int, Array] | None:
    """How many digits the claim shows, if five to twelve, and the unit of each entry's last one.

    It may have been printed to so many significant digits, or to a fixed number of decimals.
    """
    values = np.array(claim.arrays)
    if not (shown := values != 0).any():
        return None
    leading = 10.0 ** np.floor(np.log10(np.abs(values[shown])))
    counts = range(1, _MOST_DIGITS + 1)
    digits = next((count for count in counts if _is_multiple(values[shown], leading / 10.0 ** (count - 1))), 0)
    if digits < LEAST_DIGITS:
        return None
    units = np.zeros(values.shape)
    units[shown] = leading / 10.0 ** (digits - 1)
    decimals = (leading.max() / 10.0 ** (count - 1) for count in counts[digits - 1 :])
    fixed = next((unit for unit in decimals if _is_multiple(values, unit)), 0.0)
    if claim.kind in ("K", "Sigma") and values.diagonal(0, 1, 2).min() < fixed * 10 ** (_LEAST_ON_DIAGONAL - 1):
        fixed = 0.0
    return digits, np.maximum(units, fixed)


def nearest_reading(claim: Claim, units: Array, optimum: Claim) -> Claim:
    """Of all the estimates that would be printed as this claim, the nearest to the optimum."""
    values = np.array(claim.arrays)
    return replace(claim, arrays=tuple(np.clip(optimum.arrays, values - units / 2, values + units / 2)))
