"""The spec's unknowns: their names, and the step that each belongs to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import ATOM, FREE, UNKNOWN, Expr
from posdsl.compiler.forms.packing import Array, components
from posdsl.compiler.forms.plan import PENALTY, Term, Unknown
from posdsl.compiler.language.context import Context
from posdsl.grammar.diagnostics import SpecError

NAMELESS = "unknown"


def name_unknown(context: Context, name: str, value: Any, is_top: bool) -> None:
    """A `let` names the last unknown if it stands for that one, or for it scaled or masked."""
    last = context.unknowns[-1]
    if last.name != NAMELESS or not isinstance(value, Expr) or value.atoms or value.shape != last.expr.shape:
        return
    if ((value.cols >= last.start) & (value.cols < last.start + last.count)).all():
        context.unknowns[-1] = replace(last, name=name, expr=value, is_top=is_top)


def with_distinct_names(unknowns: Sequence[Unknown]) -> tuple[Unknown, ...]:
    """Loops and definitions repeat a name, so they give t, t#2, t#3. A `let` outside them keeps its own."""
    counts: Counter[tuple[str, str | None]] = Counter()
    owners: dict[str, bool] = {}  # whether each name is that of a shared unknown
    named = []
    for unknown in sorted(unknowns, key=lambda unknown: not unknown.is_top):
        is_shared = unknown.group is None
        while True:
            counts[unknown.name, unknown.group] += 1
            count = counts[unknown.name, unknown.group]
            name = unknown.name if count == 1 else f"{unknown.name}#{count}"
            if owners.setdefault(name, is_shared) == is_shared:
                break
        named.append(replace(unknown, name=name))
    return tuple(named)


def _read_by(term: Term, starts: Array) -> Array:
    """Which unknowns the term reads. The hidden part of `latent` is none of them: it is always in step 1."""
    exprs = [term.expr, *(use.argument for use in ex.atoms_under(term.expr))]
    cols = np.concatenate([expr.cols[expr.vals != 0] for expr in exprs])
    places = np.searchsorted(starts.ravel(), cols[(cols >= UNKNOWN) & (cols < ATOM)], side="right")
    return np.unique(places[places % 2 == 1] // 2)


def assign_to_steps(unknowns: Sequence[Unknown], canonical: list[Term], mean: list[Term], free: Sequence[Term]) -> None:
    """Add each term that reads unknowns alone to the step whose parameters they meet, or else to step 1."""
    if not unknowns:
        canonical += free
        return
    starts = np.array([(unknown.start, unknown.start + unknown.count) for unknown in unknowns])
    reads = {term: _read_by(term, starts) for term in (*canonical, *mean, *free)}
    links = [np.array([read, np.full(len(read), read[0])]) for read in reads.values() if len(read)]
    labels = components(len(unknowns), np.hstack([np.empty((2, 0), dtype=np.int64), *links]))
    in_first, in_second = (
        {labels[reads[t][0]]: t for t in reversed(side) if len(reads[t])} for side in (canonical, mean)
    )
    for label in sorted(in_first.keys() & in_second.keys()):
        first, second = in_first[label], in_second[label]
        raise SpecError(
            f"this model is not mixed convex: {unknowns[reads[second][0]].name} would belong to both steps",
            second.span,
            f"It meets the parameters of step 1 in {first.span.where}, and those of step 2 in {second.span.where}.\n"
            "Step 2 starts once step 1 is over, so give each step an unknown of its own.",
            related=[first.span],
        )
    for term in free:
        assert term.expr.side == FREE
        meets = in_second.get(labels[reads[term][0]]) if len(reads[term]) else None
        if meets and term.relation == PENALTY:
            advice = f"Its unknown belongs to step 2 by {meets.span.where}, and a penalty to step 1. Bound it instead."
            raise SpecError("a penalty cannot fall on the mean side", term.span, advice, related=[meets.span])
        (mean if meets else canonical).append(term)
