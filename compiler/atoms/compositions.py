"""An atom of absolute values, as one atom. It then has one proximal map, which makes its ties exact."""

from __future__ import annotations

from posdsl.compiler.atoms.base import Atom, Monotonicity
from posdsl.compiler.atoms.piecewise import Abs, Max, MaxAbs
from posdsl.compiler.atoms.sorted_sums import Slope, SumLargest


def composed(outer: Atom, inner: Atom, width: int) -> Atom | None:
    """The atom that is `outer` of `inner` of each of so many elements, if there is one."""
    if not isinstance(inner, Abs):
        return None
    if isinstance(outer, Max):
        return MaxAbs()
    if isinstance(outer, SumLargest):
        return Slope((1.0,) * outer.k + (0.0,) * (width - outer.k))
    return outer if outer.monotonicity is Monotonicity.IN_SIZE else None
