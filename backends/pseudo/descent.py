"""The proximal Newton method: minimise the loss's quadratic model under the terms, and search along the way there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from posdsl.backends.gaussian.prox import Prox
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.family import Pseudo
from posdsl.compiler.families.pseudo.sample import parts_of
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step, Terms
from posdsl.compiler.passes.snapping import snap

_MOST_STEPS = 150
_MARGIN = 0.3  # the share of the tolerance at which an answer is offered
_FIRST_REACH = 2.0  # the most that a parameter moves in one step. It doubles whenever it is all that held a step back
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 30  # the share of the predicted fall that a step must reach
_TRUSTED = 1.0  # a change of log-odds, over which the curvature grows too little for a Newton step to overshoot
_SETTLED = 0.02  # a move so short that the estimate is not running away
_SUSPECT = 1e-5  # a residual so small that a long move suggests separation
_LOOK_EVERY = 4  # steps, for a proof of that
_MOST_IDLE = 6  # short moves that halve neither the residual nor their own square

# The minimum of the model at a point, given the candidate there and its residual. None if it cannot be found.
Propose = Callable[[Loss, Candidate, float], Candidate | None]


def descend(step: Step, tolerance: float, start: Candidate | None, propose: Propose) -> Iterator[Candidate]:
    """Ever more accurate answers. Raises if the moves turn out to follow a ray."""
    terms, here, residual = step.terms, _first(step, start), _Residual(step.terms)
    loss = Loss(field_space(step.space), parts_of(step.sample), here.x)
    is_feasible = terms.general is None or (not len(here.unknowns) and terms.general.holds(here.x))
    reach, move, least, idle, offered = _FIRST_REACH, 0.0, np.inf, 0, None
    shortfall = _SETTLED  # from here to the point that the multipliers belong to
    for count in range(1, _MOST_STEPS + 1):
        error = max(residual(loss, here), shortfall if terms.general else 0.0)
        if move > _SETTLED and here.drift is not None:
            if not count % _LOOK_EVERY and (error < _SUSPECT or reach > 8 * _FIRST_REACH):
                step.family.diagnose(step, here)
        else:
            if error <= _MARGIN * tolerance and move**2 <= _MARGIN * tolerance:  # a residual misses rare answers
                yield (offered := here)
            progress = max(error, move**2) or np.inf
            least, idle = (progress, 0) if progress < least / 2 else (least, idle + 1)
        if idle > _MOST_IDLE or (target := propose(loss, here, error)) is None:
            break
        drift = target.x - here.x
        longest = reach / max(float(np.abs(drift).max()), reach)
        loss, unknowns, length = _search(terms, loss, here, target, longest, is_feasible)
        if not length:
            break
        is_feasible, move = is_feasible or length == 1, length * float(np.abs(drift).max())
        shortfall = move * (1 / length - 1)
        reach *= 2 if length == longest < 1 else 1
        here = replace(target, x=loss.x, unknowns=unknowns, iterations=count, drift=drift)
    if here is not offered:
        yield here


class _Residual:
    """The length of a proximal gradient step, where the general terms pull as a candidate's multipliers say."""

    def __init__(self, terms: Terms) -> None:
        self.classes, self.general = terms.merged, terms.general
        self.members = np.bincount(self.classes.labels).astype(float)
        self.prox = Prox(self.classes, self.members)

    def __call__(self, loss: Loss, here: Candidate) -> float:
        gradient, z = loss.gradient, here.x[self.classes.first]
        if self.general and here.multipliers:
            gradient = gradient + self.general.pull(here.multipliers)[: len(gradient)]
        return float(np.abs(self.prox(z - self.classes.total(gradient) / self.members) - z).max())


def _first(step: Step, start: Candidate | None) -> Candidate:
    assert isinstance(step.family, Pseudo)
    ones, count = np.ones(step.space.size), len(step.terms.general.unknowns) if step.terms.general else 0
    if start is None or (len(start.x), len(start.unknowns)) != (len(ones), count):
        start = Candidate(step.family.independence(step), unknowns=np.zeros(count))
    return replace(start, x=snap(step.terms, start.x, ones, 0.0), iterations=0, multipliers=None, drift=None)


def _search(
    terms: Terms, loss: Loss, here: Candidate, target: Candidate, length: float, is_feasible: bool
) -> tuple[Loss, Array, float]:
    """Backtrack until the objective falls, or the step is so short that the model can be trusted.

    From a point that breaks a constraint, even by a solver's error, the objective may have to rise.
    """
    drift, paid, swing = target.x - here.x, terms.penalty(here.x, here.unknowns), None
    predicted = loss.gradient @ drift + terms.penalty(target.x, target.unknowns) - paid
    for _ in range(_MOST_HALVINGS):
        x, unknowns = target.x, target.unknowns
        if length < 1:
            x, unknowns = here.x + length * drift, here.unknowns + length * (unknowns - here.unknowns)
        trial = loss.at(x)
        rise = trial.value - loss.value + terms.penalty(x, unknowns) - paid
        if rise <= _SUFFICIENT * length * predicted or (not is_feasible and rise < np.inf):
            return trial, unknowns, length
        swing = loss.swings(loss.space.spread(drift)).max() if swing is None else swing
        if length * swing <= _TRUSTED:
            return trial, unknowns, length
        length /= 2
    return loss, here.unknowns, 0.0
