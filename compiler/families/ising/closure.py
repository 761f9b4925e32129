"""An Ising estimate on the boundary: the limit of theta + t D, as t grows, along a ray D of `faces`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate
from posdsl.compiler.families.base import Arrays, Family
from posdsl.compiler.families.discrete.certificate import Reference
from posdsl.compiler.families.discrete.sums import sums_for
from posdsl.compiler.families.ising import existence
from posdsl.compiler.families.ising.chain import Chain, chain_of
from posdsl.compiler.families.ising.elimination import step_graph
from posdsl.compiler.families.ising.faces import CLOSURE
from posdsl.compiler.families.ising.family import Ising
from posdsl.compiler.families.ising.information import IsingInformation
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL
from posdsl.compiler.passes.snapping import tie_labels
from posdsl.grammar.diagnostics import counted, listing

_FAR = 60.0  # along the least entry of a ray, where what it empties is lost to rounding
_FLAT = 1e-10  # a variance on the support that counts as zero


class _InteriorInformation(IsingInformation):
    @classmethod
    def declines(cls, step: Step) -> str:
        if step.escape is not None or (step.side == CANONICAL and existence.whole_ray(step) is not None):
            return "the estimate is on the boundary"
        return super().declines(step)


class ClosedIsing(Ising):
    """The step's `escape` is the ray. On the cells that it leaves, theta + t D is one distribution for every t."""

    array_ranks: Mapping[str, int] = {**Ising.array_ranks, "base?": 2, "ray?": 2}
    information = _InteriorInformation
    traits = Ising.traits | {CLOSURE}

    def variants(self) -> Sequence[Family]:
        return ()

    def prepare(self, step: Step) -> Step:
        if step.side != CANONICAL:
            return super().prepare(step)
        return replace(step, escape=existence.whole_ray(step))

    def tidy(self, step: Step, x: Array, within: float) -> Array:
        """Far enough along the ray that each infinite parameter has its sign, and so counts as an edge."""
        if step.side != CANONICAL or step.escape is None:
            return super().tidy(step, x, within)
        x, ray = super().tidy(step, _without_constants(step, x), within), step.escape
        return x + max(0.0, float(((np.sign(ray) - x)[ray != 0] / ray[ray != 0]).max())) * ray

    def arrays(self, estimate: Estimate) -> dict[str, Any]:
        arrays, d = super().arrays(estimate), estimate.step.space.d
        if estimate.step.escape is None:
            return arrays
        base, ray = packing.unpack(estimate.theta, d), packing.unpack(estimate.step.escape, d)
        J = np.where(ray != 0, np.copysign(np.inf, ray), base)
        h = J.diagonal().copy()
        np.fill_diagonal(J, 0.0)
        return arrays | {"h": h, "J": J, "base": base, "ray": ray}

    def array_fault(self, name: str, array: Array) -> str:
        return super().array_fault(name, array[~np.isinf(array)] if name in ("h", "J") else array)

    def chain(self, arrays: Arrays) -> Chain:
        if "ray" not in arrays or "base" not in arrays:
            return super().chain(arrays)
        return chain_of(packing.pack(arrays["base"]), len(arrays["h"]), packing.pack(arrays["ray"]))

    def claimed(self, arrays: Arrays) -> Arrays:
        if "ray" not in arrays or "base" not in arrays:
            return arrays
        ray = arrays["ray"]
        J = arrays["base"] + _FAR / np.abs(ray[ray != 0]).min(initial=1.0) * ray
        return {**arrays, "h": J.diagonal(), "J": J - np.diag(J.diagonal())}

    def from_foreign(self, step: Step, x: Array, ours: Callable[[], Estimate], tolerance: float) -> Candidate:
        """Step 2 judges a distribution. So the parameters that its support cannot tell apart are written as ours."""
        candidate = super().from_foreign(step, x, ours, tolerance)
        if step.side == CANONICAL or step.escape is None or not isinstance(candidate.state, Reference):
            return candidate
        graph, x = step_graph(step), x.copy()
        values, vectors = np.linalg.eigh(_covariance(step, graph))
        flat = vectors[:, values <= _FLAT]
        x[graph] -= flat @ ((x - candidate.state.estimate.theta)[graph] @ flat)
        return replace(candidate, x=x)

    def dimension(self, estimate: Estimate) -> int:
        """The parameters that the cells of the support tell apart."""
        if estimate.step.escape is None:
            return super().dimension(estimate)
        free, labels = np.flatnonzero(self.counted(estimate)), tie_labels(estimate.terms, estimate.theta)
        covariance = _covariance(replace(estimate.step, side=CANONICAL, terms=estimate.terms), free)
        basis = np.eye(len(free)) if labels is None else 1.0 * (labels[free, None] == np.unique(labels[free]))
        return int((np.linalg.eigvalsh(basis.T @ covariance @ basis) > _FLAT).sum())

    def notes(self, estimates: Sequence[Estimate]) -> Iterator[str]:
        yield from super().notes(estimates)
        if (step := estimates[0].step).escape is not None:
            infinite = [step.space.entry(CANONICAL, k) for k in np.flatnonzero(step.escape).tolist()]
            yield (
                f"The estimate is on the boundary, with {counted(len(infinite), 'infinite parameter')}: "
                f"{listing(infinite, 12)}. Some patterns that the sample lacks have probability zero, and the "
                "certificate holds on the rest."
            )


def _covariance(step: Step, used: Array) -> Array:
    """Of these terms, under the uniform distribution on the support."""
    sums = sums_for(step, used)
    sums.move_to(np.zeros(step.space.size))
    return sums.derivatives()[1]


def _without_constants(step: Step, x: Array) -> Array:
    """A coupling to a variable that never changes is a field. It moves there, if the terms allow that at no cost."""
    d, terms, on_diagonal = step.space.d, step.terms, packing.diagonal_positions(step.space.d)
    means = step.statistic[on_diagonal]
    if terms.classes or terms.general or not (is_constant := np.abs(means) == 1).any():
        return x
    J = packing.unpack(x, d)
    couplings = (J - np.diag(J.diagonal())) * (is_constant[:, None] | is_constant)
    moved = packing.pack(J - couplings + np.diag(couplings @ np.where(is_constant, means, 0.0)))
    is_held = not (is_constant & (step.escape[on_diagonal] == 0)).any() if step.escape is not None else False
    is_allowed = ((terms.floor <= moved) & (moved <= terms.ceiling)).all() and terms.penalty(moved) <= terms.penalty(x)
    return moved if is_held and is_allowed else x
