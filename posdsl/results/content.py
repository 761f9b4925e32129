"""A fit as the content of a result, format 1. Arrays stay arrays until the result is written."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import Findings, total_error
from posdsl.compiler.families.base import PAIRWISE
from posdsl.compiler.families.hidden import hidden_ranks
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Level, Space
from posdsl.compiler.passes.snapping import tie_labels
from posdsl.fit.fitting import Fit
from posdsl.fit.selection import is_brief
from posdsl.io.files import DiskFiles
from posdsl.results.unknowns import unknown_keys
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.threads import one_thread
from posdsl.version import __version__

FORMAT = 1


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
        "optimum": fit.optimum,
        "tolerance": max(estimate.tolerance for estimate in fit.steps),
        "conditions": [
            c for estimate in fit.steps for c in conditions(fit.plan.space, estimate.step.number, estimate.found)
        ],
        "gap": sum(max(estimate.found.gap, 0.0) for estimate in fit.steps),
        "error": total_error([estimate.found for estimate in fit.steps]),
        "error_of": fit.estimate.found.error_of or fit.family.error_of,
    }


def _estimate(fit: Fit) -> dict[str, Any]:
    arrays, levels = fit.family.arrays(fit.estimate), fit.job.dataset.sample.levels
    return arrays | {"levels": [[whole(level) for level in each] for each in levels]} if levels else arrays


def _names(fit: Fit, ends: Array) -> list[list[str]]:
    return np.array(fit.plan.space.variables, dtype=object)[ends.T].tolist()


def _steps(fit: Fit) -> list[dict[str, Any]]:
    return [
        {"name": s.step.name, "backend": s.backend, "iterations": int(s.candidate.iterations), "seconds": s.seconds}
        for s in fit.history
    ]


def _notes(fit: Fit) -> list[str]:
    files = fit.job.outline.program.files
    notes = [
        *fit.job.dataset.notes,
        *(files.notes if isinstance(files, DiskFiles) else ()),
        *fit.plan.notes,
        *fit.notes,
    ]
    notes += [note for estimate in fit.steps for note in estimate.notes]
    return list(dict.fromkeys([*notes, *fit.family.notes(fit.steps)]))


def _symmetries(fit: Fit, twins: Array) -> dict[str, Any]:
    """Table 1 of the paired-data paper, summed over any groups. A symmetry is a pair of twin edges."""
    d = fit.plan.space.d
    side = np.zeros(d, dtype=np.int64)
    side[twins[0]], side[twins[1]] = 1, -1
    positions = np.arange(packing.packed_size(d))
    (i, j), twin = packing.ends(positions, d), packing.mirror(positions, twins, d)
    x = fit.plan.space.blocks(fit.estimate.theta)[:, : len(positions)]
    both, equal = (x != 0) & (x[:, twin] != 0) & (positions < twin), x == x[:, twin]
    table: dict[str, Any] = {"vertices": fit.plan.space.tied_vertices(fit.estimate.theta, twins)}
    for name, within in (("inside", (side[i] * side[j] == 1) & (i != j)), ("across", side[i] * side[j] == -1)):
        counts = {"edges": x != 0, "structural": both & ~equal, "parametric": both & equal}
        table[name] = {key: int(marks[:, within].sum()) for key, marks in counts.items()}
    return table


def _ties(fit: Fit) -> list[list[list[str]]]:
    """The classes of non-zero entries that are exactly equal because a constraint or a penalty made them so."""
    theta, space = fit.estimate.theta, fit.plan.space
    labels = tie_labels(fit.plan.canonical, theta)
    if labels is None or not fit.family.has(PAIRWISE) or fit.job.dataset.sample.groups:
        return []
    tied = np.flatnonzero((np.bincount(labels)[labels] > 1) & (theta != 0))
    tied = tied[tied < packing.packed_size(space.d)]  # any further coordinates are no entries of the matrix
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
    if (statistic := fit.job.dataset.statistic).own:
        extras["statistic"] = statistic.name
    if plan.flips is not None:
        extras["flipped"] = [name for name, flipped in zip(sample.variables, plan.flips, strict=True) if flipped]
    if plan.twins is not None:
        extras |= {"twins": _names(fit, plan.twins), "symmetries": _symmetries(fit, plan.twins)}
    if (ends := fit.mean_edges) is not None:
        extras["mean_edges"] = _names(fit, ends)
    if ties := _ties(fit):
        extras["ties"] = ties
    if ranks := hidden_ranks(fit.estimate):
        extras["rank"] = dict(zip(sample.groups, ranks, strict=True)) if sample.groups else ranks[0]
    return extras | unknown_keys(fit)


# How to compute each key that every result has, in the order in which they are written.
KEYS: dict[str, Any] = {
    "format": lambda fit: FORMAT,
    "family": lambda fit: fit.family.name,
    "variables": lambda fit: list(fit.plan.space.variables),
    "n": lambda fit: whole(fit.job.dataset.sample.n),
    "parameters": lambda fit: dict(fit.plan.parameters),
    "estimate": _estimate,
    "edges": lambda fit: _names(fit, fit.family.edges(fit.estimate)),
    "likelihood": lambda fit: fit.likelihood,
    "loglik": lambda fit: fit.loglik,
    "dimension": lambda fit: fit.dimension,
    "steps": _steps,
    "certificate": _certificate,
    "notes": _notes,
    "spec": lambda fit: fit.job.outline.program.source.text,
    "version": lambda fit: __version__,
}


def _is_brief(content: LazyContent, key: str = "") -> bool:
    return is_brief(content.fit.job)


class LazyContent(dict[str, Any]):
    """Computes each key when it is first asked for, so that a fit pays only for what is looked at."""

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.fit = fit

    @partial(interruptible, unless=_is_brief)
    def __missing__(self, key: str) -> Any:
        with np.errstate(all="ignore"), one_thread():
            self[key] = KEYS[key](self.fit)
        return self[key]

    @partial(interruptible, unless=_is_brief)
    def complete(self) -> dict[str, Any]:
        return {key: self[key] for key in KEYS} | _extras(self.fit)
