"""Identities between atoms, by which a term takes the form that is solved best."""

from __future__ import annotations

import math

import numpy as np

from posdsl.compiler.atoms.base import Atom, Monotonicity
from posdsl.compiler.atoms.piecewise import Abs, Max, MaxAbs
from posdsl.compiler.atoms.sorted_sums import Slope, SumLargest
from posdsl.compiler.atoms.spectral import LambdaMax, Semidefinite
from posdsl.compiler.forms.packing import Array


def composed(outer: Atom, inner: Atom, width: int) -> Atom | None:
    """The atom that is `outer` of `inner` of each of so many elements, if there is one.

    It has one proximal map, which makes its ties exact.
    """
    if not isinstance(inner, Abs):
        return None
    if isinstance(outer, Max):
        return MaxAbs()
    if isinstance(outer, SumLargest):
        return Slope((1.0,) * outer.k + (0.0,) * (width - outer.k))
    return outer if outer.monotonicity is Monotonicity.IN_SIZE else None


def bounding_cone(atom: Atom, width: int) -> tuple[Atom, Array] | None:
    """A cone and an e, if f(u) <= b just where b e - u is in that cone. There each variable may have its own unit."""
    return (Semidefinite(), np.eye(math.isqrt(width)).ravel()) if isinstance(atom, LambdaMax) else None
