"""The proximal Newton method: minimise the loss's quadratic model under the terms, and search along the way there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from posdsl.compiler.certificate.optimality import first_order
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
_SUFFICIENT, _SHORTEST = 1e-4, 1e-9  # of the predicted fall, and of a step
_NOISE = 1e-13  # of the objective, below which a fall cannot be seen
_SETTLED = 0.02  # a move so short that the estimate is not running away
_SUSPECT = 1e-5  # a residual so small that a long move suggests separation
_LOOK_EVERY = 4  # steps, for a proof of that
_MOST_IDLE = 6  # short moves that do not halve the residual

# The minimum of the model at a point, given the candidate there and its residual. None if it cannot be found.
Propose = Callable[[Loss, Candidate, float], Candidate | None]


def descend(step: Step, tolerance: float, start: Candidate | None, propose: Propose) -> Iterator[Candidate]:
    """Ever more accurate answers. Raises if the moves turn out to follow a ray."""
    terms, ones, here = step.terms, np.ones(step.space.size), _first(step, start)
    loss = Loss(field_space(step.space), parts_of(step.sample), here.x)
    is_feasible = terms.general is None or (not len(here.unknowns) and terms.general.holds(here.x))
    reach, move, least, idle, offered = _FIRST_REACH, 0.0, np.inf, 0, None
    for count in range(1, _MOST_STEPS + 1):
        error = first_order(terms, here.x, loss.gradient.copy(), ones, ones, here).worst
        if move > _SETTLED and here.drift is not None:
            if not count % _LOOK_EVERY and (error < _SUSPECT or reach > 8 * _FIRST_REACH):
                step.family.diagnose(step, here)
        else:
            if error <= _MARGIN * tolerance:
                yield (offered := here)
            least, idle = (error, 0) if error < least / 2 else (least, idle + 1)
        if idle > _MOST_IDLE or (target := propose(loss, here, error)) is None:
            break
        drift = target.x - here.x
        longest = min(1.0, reach / max(np.abs(drift).max(), _SHORTEST))
        loss, unknowns, length = _search(terms, loss, here, target, longest, is_feasible)
        if not length:
            break
        is_feasible, move = is_feasible or length == 1, length * float(np.abs(drift).max())
        reach *= 2 if length == longest < 1 else 1
        here = replace(target, x=loss.x, unknowns=unknowns, iterations=count, drift=drift)
    if here is not offered:
        yield here


def _first(step: Step, start: Candidate | None) -> Candidate:
    assert isinstance(step.family, Pseudo)
    ones, count = np.ones(step.space.size), len(step.terms.general.unknowns) if step.terms.general else 0
    if start is None or (len(start.x), len(start.unknowns)) != (len(ones), count):
        start = Candidate(step.family.independence(step), unknowns=np.zeros(count))
    return replace(start, x=snap(step.terms, start.x, ones, 0.0), iterations=0, drift=None)


def _search(
    terms: Terms, loss: Loss, here: Candidate, target: Candidate, length: float, is_feasible: bool
) -> tuple[Loss, Array, float]:
    """Backtrack until the objective falls. From a point that breaks a constraint it may have to rise."""
    drift, paid = target.x - here.x, terms.penalty(here.x, here.unknowns)
    predicted = loss.gradient @ drift + terms.penalty(target.x, target.unknowns) - paid
    noise = _NOISE * (loss.value + abs(paid))
    is_safe = not is_feasible or np.abs(drift).max() * len(loss.slopes) < _SETTLED
    while length > _SHORTEST:
        x, unknowns = target.x, target.unknowns
        if length < 1:
            x, unknowns = here.x + length * drift, here.unknowns + length * (unknowns - here.unknowns)
        trial = loss.at(x)
        rise = trial.value - loss.value + terms.penalty(x, unknowns) - paid
        if rise <= _SUFFICIENT * length * predicted + noise or (is_safe and rise < np.inf):
            return trial, unknowns, length
        length /= 2
    return loss, here.unknowns, 0.0
