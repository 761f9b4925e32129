"""A fit as the content of a result, format 1. Arrays stay arrays until the result is written."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Level, Space
from posdsl.compiler.passes.snapping import tie_labels
from posdsl.fit.fitting import Fit
from posdsl.io.files import Files
from posdsl.runtime.threads import one_thread
from posdsl.version import __version__

FORMAT = 1
_UNEQUAL = 100  # the ratio of variances past which one penalty weight means very different things for different pairs


def whole(number: Level) -> Any:
    return int(number) if isinstance(number, float) and number.is_integer() and abs(number) < 2**53 else number


def conditions(space: Space, step: int, found: Findings) -> list[dict[str, Any]]:
    return [
        {"step": step, "name": name, "residual": finding.residual, "place": finding.place(space)}
        for name, finding in found.conditions.items()
    ]


def _certificate(fit: Fit) -> dict[str, Any]:
    return {
        "passed": fit.passed,
        "tolerance": max(solved.tolerance for solved in fit.steps),
        "conditions": [c for solved in fit.steps for c in conditions(fit.plan.space, solved.step.number, solved.found)],
        "gap": sum(max(solved.found.gap, 0.0) for solved in fit.steps),
    }


def _estimate(fit: Fit) -> dict[str, Any]:
    arrays, levels = fit.family.arrays(fit.estimate), fit.job.dataset.sample.levels
    return arrays | {"levels": [[whole(level) for level in each] for each in levels]} if levels else arrays


def _names(fit: Fit, ends: Array) -> list[list[str]]:
    return np.array(fit.plan.space.variables, dtype=object)[ends.T].tolist()


def _steps(fit: Fit) -> list[dict[str, Any]]:
    return [
        {"name": s.step.side, "backend": s.backend, "iterations": int(s.solution.iterations), "seconds": s.seconds}
        for s in fit.steps
    ]


def _notes(fit: Fit) -> list[str]:
    files = fit.job.outline.program.files
    notes = [*fit.job.dataset.notes, *(files.notes if isinstance(files, Files) else ()), *fit.plan.notes, *fit.notes]
    notes += [note for solved in fit.steps for note in solved.notes]
    return list(dict.fromkeys([*notes, *_on_the_boundary(fit), *_unequal_variances(fit)]))


def _on_the_boundary(fit: Fit) -> Iterator[str]:
    if (support := fit.steps[0].step.support) is not None:
        rest = "the lattice that the sample generates" if fit.plan.canonical.supermodular else "what the sample allows"
        yield (
            f"The estimate is on the boundary: {(~support).sum():,} of {len(support):,} cells have probability zero. "
            f"The rest is {rest}, and the certificate holds there."
        )
    last = fit.steps[-1].step.support
    if last is not None and (emptied := ~last if support is None else support & ~last).any():
        note = f"Step 2 ends on the boundary: it leaves no probability for {emptied.sum():,} of {len(last):,} cells."
        observed = bool(fit.job.dataset.sample.table[emptied].any())
        yield note + " The sample has observations there, so the log-likelihood is -inf." * observed


def _unequal_variances(fit: Fit) -> Iterator[str]:
    if fit.job.dataset.family == "gaussian" and fit.plan.canonical.penalised:
        variances = fit.job.dataset.sample.matrices[0].diagonal()
        if variances.max() > _UNEQUAL * variances.min() > 0:
            yield (
                f"The variances differ by a factor of {variances.max() / variances.min():.3g}, so the penalty falls "
                "very unevenly on the pairs. Consider `statistic correlation`."
            )


def _symmetries(fit: Fit, twins: Array) -> dict[str, Any]:
    """Table 1 of the paired-data paper, summed over any groups. A symmetry is a pair of twin edges."""
    d = fit.plan.space.d
    side = np.zeros(d, dtype=np.int64)
    side[twins[0]], side[twins[1]] = 1, -1
    positions = np.arange(packing.packed_size(d))
    (i, j), twin = packing.ends(positions, d), packing.mirror(positions, twins, d)
    x = fit.estimate.theta.reshape(-1, len(positions))
    both, equal = (x != 0) & (x[:, twin] != 0) & (positions < twin), x == x[:, twin]
    table: dict[str, Any] = {"vertices": int((both & equal)[:, i == j].sum())}
    for name, within in (("inside", (side[i] * side[j] == 1) & (i != j)), ("across", side[i] * side[j] == -1)):
        counts = {"edges": x != 0, "structural": both & ~equal, "parametric": both & equal}
        table[name] = {key: int(marks[:, within].sum()) for key, marks in counts.items()}
    return table


def _ties(fit: Fit) -> list[list[list[str]]]:
    """The classes of non-zero entries that are exactly equal because a constraint or a penalty made them so."""
    theta, space = fit.estimate.theta, fit.plan.space
    labels = tie_labels(fit.plan.canonical, theta)
    if labels is None or space.kind == "table" or fit.job.dataset.sample.groups:
        return []
    tied = np.flatnonzero((np.bincount(labels)[labels] > 1) & (theta != 0))
    classes: dict[int, list[list[str]]] = {}
    for label, pair in zip(labels[tied].tolist(), _names(fit, np.array(packing.ends(tied, space.d))), strict=True):
        classes.setdefault(label, []).append(pair)
    return list(classes.values())


def _extras(fit: Fit) -> dict[str, Any]:
    plan, sample, extras = fit.plan, fit.job.dataset.sample, dict(fit.extras)
    if sample.groups:
        extras["groups"] = {
            name: round(sample.n * share) for name, share in zip(sample.groups, sample.shares, strict=True)
        }
        extras["group_column"] = fit.job.outline.groups
    if plan.flips is not None:
        extras["flipped"] = [name for name, flipped in zip(sample.variables, plan.flips, strict=True) if flipped]
    if plan.twins is not None:
        extras |= {"twins": _names(fit, plan.twins), "symmetries": _symmetries(fit, plan.twins)}
    if ties := _ties(fit):
        extras["ties"] = ties
    return extras


# How to compute each key that every result has, in the order in which they are written.
KEYS: dict[str, Any] = {
    "format": lambda fit: FORMAT,
    "family": lambda fit: fit.job.outline.family,
    "variables": lambda fit: list(fit.plan.space.variables),
    "n": lambda fit: whole(fit.job.dataset.sample.n),
    "parameters": lambda fit: dict(fit.plan.parameters),
    "estimate": _estimate,
    "edges": lambda fit: _names(fit, fit.family.edges(fit.estimate)),
    "loglik": lambda fit: fit.loglik,
    "dimension": lambda fit: fit.dimension,
    "steps": _steps,
    "certificate": _certificate,
    "notes": _notes,
    "spec": lambda fit: fit.job.outline.program.source.text,
    "version": lambda fit: __version__,
}


class LazyContent(dict[str, Any]):
    """Computes each key when it is first asked for, so that a fit pays only for what is looked at."""

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.fit = fit

    def __missing__(self, key: str) -> Any:
        with np.errstate(all="ignore"), one_thread():
            self[key] = KEYS[key](self.fit)
        return self[key]

    def complete(self) -> dict[str, Any]:
        return {key: self[key] for key in KEYS} | _extras(self.fit)
