"""Where the sparse path ends: it hands over to the dense one, or refuses if that has no room for the model."""

from __future__ import annotations

from posdsl.compiler.forms.packing import NeedsEveryPair
from posdsl.compiler.limits import MOST_VARIABLES
from posdsl.grammar.diagnostics import CertificateError

FEWEST_VARIABLES = 1_001  # for routing to choose the sparse path; the dense one is as quick below that
MOST_SPARSE_VARIABLES = 200_000
MOST_PAIRS = 8_000_000  # that are held at once because S or the inverse of K is large there


class TooDense(CertificateError):
    """One fit is out of reach. A selection skips it, and keeps the sparser ones."""


def too_dense(d: int, why: str) -> Exception:
    return NeedsEveryPair(why) if d <= MOST_VARIABLES else TooDense(why)


def most_work(d: int) -> float:
    """For one factorisation, in the units of `Pattern.work`. A fit takes up to a hundred.

    Where the dense path could take the model, this is about where it becomes the quicker one.
    """
    return max(d**3 / 2_000, 3e7) if d <= MOST_VARIABLES else 3e9
