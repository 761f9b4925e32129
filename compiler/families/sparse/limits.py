"""Where the sparse path ends: it hands over to the dense one, or refuses if that has no room for the model."""

from __future__ import annotations

from posdsl.compiler.families.sparse.space import sparse_space
from posdsl.compiler.forms.packing import NeedsEveryPair
from posdsl.compiler.forms.plan import Step
from posdsl.grammar.diagnostics import CertificateError

FEWEST_VARIABLES = 1_001  # for routing to choose the sparse path; the dense one is as quick below that
MOST_SPARSE_VARIABLES = 200_000
MOST_PAIRS = 8_000_000  # that are held at once because S or the inverse of K is large there
MOST_IN_BLOCK = 3_000  # variables of a crowded component, which is solved as a dense problem of its own


class TooDense(CertificateError):
    """One fit is out of reach. A selection skips it, and keeps the sparser ones."""


def may_hand_over(step: Step) -> bool:
    return sparse_space(step.space).may_hand_over


def too_dense(step: Step, why: str) -> Exception:
    return NeedsEveryPair(why) if may_hand_over(step) else TooDense(why)


def most_work(step: Step) -> float:
    """For one factorisation, in the units of `Pattern.work`. A fit takes up to a hundred or so.

    Where the dense path can take the model, this is about where it becomes the quicker one.
    """
    return step.space.d**3 / 2_000 + 1e7 if may_hand_over(step) else 3e9


def is_crowded(variables: int, pairs: int) -> bool:
    """Whether so many pairs are in doubt in a connected graph that a dense solver is the quicker one."""
    return pairs > max(150, 4 * variables, variables**3 / 400_000)
