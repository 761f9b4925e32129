"""The search for a CIS ordering (Lodhia, Hütter, Uhler and Zwiernik)."""

from __future__ import annotations

import numpy as np

from posdsl.compiler import graphs
from posdsl.compiler.certificate.verdicts import EXHAUSTION, proved
from posdsl.compiler.families.gaussian.existence import is_regular
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Choices, SearchRequest, Step
from posdsl.grammar.diagnostics import CertificateError, NoEstimateError, PosdslError, spell

_ROUNDING = 1e-10
# Backtracking costs an inverse each time. The limit is a few seconds, and covers every subset of 15 variables.
_OVERHEAD = 500_000  # operations that take as long as the Python around one inverse
_MOST_WORK = 2**15 * (_OVERHEAD + 15**3)


def default_epsilon(n: float) -> float:
    """It tends to zero, but more slowly than the standard errors, which is what consistency needs."""
    return float(n**-0.25)


def weakest_coefficients(K: Array) -> tuple[Array, Array]:
    """For each variable, its smallest coefficient in the regression on the others, and on which one."""
    coefficients = -K / K.diagonal()[:, None]
    np.fill_diagonal(coefficients, np.inf)
    return coefficients.min(axis=1), coefficients.argmin(axis=1)


def marginalise(K: Array, v: int) -> Array:
    """The precision matrix without one variable."""
    rest = np.delete(np.arange(len(K)), v)
    return K[np.ix_(rest, rest)] - np.outer(K[rest, v], K[v, rest]) / K[v, v]


def find_ordering(step: Step, request: SearchRequest) -> tuple[Choices, str, dict[str, object]]:
    """Peel off, again and again, a variable whose regression on the rest has no coefficient below -epsilon."""
    sample = step.sample
    epsilon = default_epsilon(sample.n) if request.epsilon is None else request.epsilon
    if not is_regular(sample.matrices[0]):
        step.family.prepare(step)
        cause = (
            "no CIS ordering was found, and the question is open: the statistic is singular, and the search inverts it"
        )
        advice = "Use fewer variables than rows, or give the ordering: cis([a, b, c])."
        raise CertificateError(cause, request.span, advice)
    search = _Backtracking(graphs.to_correlation(sample.matrices[0]), epsilon)
    if (order := search.run()) is None:
        raise _blocked(search, [spell(name) for name in sample.variables], request)
    how = "by backtracking" if search.dead_ends else "greedily"
    note = f"The ordering was found {how}, with epsilon = {epsilon:.3g}; the search was not exhaustive."
    return Choices(order=order), note, {"exhaustive": False, "epsilon": epsilon}


class _Backtracking:
    """Depth first, and the variable whose smallest coefficient is largest first, so that the first try is greedy.

    `dead_ends` are sets of variables that have been shown to have no ordering. With an epsilon of zero one is enough,
    since then any variable that may come last will do (Theorem 6.2).
    """

    def __init__(self, R: Array, epsilon: float) -> None:
        self.R, self.epsilon, self.is_complete = R, epsilon, True
        self.dead_ends: dict[tuple[int, ...], None] = {}

    def precision(self, left: tuple[int, ...]) -> Array:
        return np.linalg.inv(self.R[np.ix_(left, left)])

    def _options(self, K: Array) -> list[int]:
        """The places of the variables that may come last, with the best at the end. Later ones win ties."""
        weakest = weakest_coefficients(K)[0]
        best = len(K) - 1 - int((weakest >= weakest.max() - _ROUNDING)[::-1].argmax())
        allowed = [k for k in np.argsort(weakest).tolist() if k != best and weakest[k] >= -self.epsilon - _ROUNDING]
        if weakest[best] < -self.epsilon - _ROUNDING:
            return allowed
        return [*allowed, best] if self.epsilon else [best]

    def run(self) -> tuple[int, ...] | None:
        left, work = tuple(range(len(self.R))), 0
        K: Array | None = self.precision(left)
        trail: list[tuple[tuple[int, ...], list[int]]] = []
        while len(left) > 1:
            if not trail or trail[-1][0] != left:
                assert K is not None
                trail.append((left, self._options(K)))
            options = trail[-1][1]
            while options and left[: options[-1]] + left[options[-1] + 1 :] in self.dead_ends:
                options.pop()
            if options:
                K = marginalise(self.precision(left) if K is None else K, options[-1])
                left = left[: options[-1]] + left[options[-1] + 1 :]
                continue
            self.dead_ends[trail.pop()[0]] = None
            if not trail:
                return None
            left, K = trail[-1][0], None
            if len(trail[-1][1]) > 1 and (work := work + _OVERHEAD + len(left) ** 3) > _MOST_WORK:
                self.is_complete = False
                return None
        return (*left, *(variables[options[-1]] for variables, options in reversed(trail)))


def _blocked(search: _Backtracking, names: list[str], request: SearchRequest) -> PosdslError:
    """The error lists what stopped the greedy try."""
    epsilon, left = search.epsilon, next(iter(search.dead_ends))
    weakest, culprits = weakest_coefficients(search.precision(left))
    what = f"a standardised coefficient below -epsilon = {-epsilon:.3g}" if epsilon else "a negative coefficient"
    lines = [
        f"  {names[left[v]]} has {weakest[v]:.3g} on {names[left[culprits[v]]]}" for v in np.argsort(-weakest)[:10]
    ]
    lines.append(
        f"Raise epsilon to {-weakest.max() * 1.005:.3g} or more, or leave out a variable that blocks the rest."
    )
    blocked, advice = f"each of these {len(left)} variables has {what} on another", "\n".join(lines)
    if not search.is_complete:
        cause = f"none found: the search for a CIS ordering gave up after {len(search.dead_ends):,} dead ends"
        return CertificateError(f"{cause}, so the question is open. In the first, {blocked}", request.span, advice)
    if epsilon and len(left) < len(names):
        blocked = f"every way to begin from the end fails. In the first, {blocked}"
    statement = (
        "In each of these sets, every variable that may come last leaves another of them. One holds all the variables."
    )
    if not epsilon:
        statement = (
            "Each set has an ordering only if the one before it has, and in the first no variable may come last."
        )
    error = NoEstimateError(f"a CIS ordering does not exist: {blocked}", request.span, advice)
    return proved(
        error, EXHAUSTION, statement, sets=[[names[v] for v in each] for each in search.dead_ends], epsilon=epsilon
    )
