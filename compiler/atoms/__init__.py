"""The convex functions that expressions are built from: one class each, behind the interface in `base`."""

from posdsl.compiler.atoms.base import Atom, Curvature, Monotonicity, Sign, Sublinear
from posdsl.compiler.atoms.norms import Norm, SumSquares
from posdsl.compiler.atoms.piecewise import Abs, Max, MaxAbs, Pos
from posdsl.compiler.atoms.sorted_sums import Slope, SumLargest
from posdsl.compiler.atoms.spectral import LambdaMax, Nuclear, Semidefinite, Spectral

__all__ = [
    "Abs",
    "Atom",
    "Curvature",
    "LambdaMax",
    "Max",
    "MaxAbs",
    "Monotonicity",
    "Norm",
    "Nuclear",
    "Pos",
    "Semidefinite",
    "Sign",
    "Slope",
    "Spectral",
    "Sublinear",
    "SumLargest",
    "SumSquares",
]
