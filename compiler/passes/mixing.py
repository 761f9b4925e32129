"""The rule for mixed convexity, and the two exact rewrites that come before it.

With the canonical constraints as conditions on A theta and the mean constraints on B mu, step 2
moves theta by B'lambda, and so keeps step 1's constraints whatever the data if A B' = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.plan import PENALTY, Term, Terms
from posdsl.compiler.forms.spaces import CANONICAL, MEAN, Space
from posdsl.grammar.diagnostics import Span, SpecError


def drop_implied(space: Space, canonical: Terms, mean: Sequence[Term]) -> tuple[list[Term], list[str]]:
    """The mean constraints without those that plain MTP2 or CIS implies, such as `Sigma >= 0`, and notes on that."""
    if not (reason := space.family.implies_association(space, canonical)):
        return list(mean), []
    kept, lines = [], []
    for term in mean:
        needed = space.family.beyond_association(space, term.expr)
        if term.relation != "<=" or (needed.size and needed.all()):
            kept.append(term)
            continue
        lines.append(term.span.where)
        if needed.any():
            kept.append(replace(term, expr=ex.take(term.expr, np.flatnonzero(needed))))
    return kept, [f"{reason} {space.family.association}, so {line} needs no step of its own." for line in lines[:1]]


def with_symmetry(canonical: Terms, mean: Sequence[Term]) -> list[Term]:
    """Under full symmetry Sigma equals its mirror image, which averages each mean constraint with its twin."""
    if canonical.mirror is None:
        return list(mean)
    moved = np.flatnonzero(canonical.mirror > np.arange(len(canonical.mirror)))
    ties = ex.subtract(ex.coordinates(moved, MEAN), ex.coordinates(canonical.mirror[moved], MEAN))
    return [*mean, Term(ties, "==", canonical.features["ties"])]


def check_mixed_convex(space: Space, canonical: Terms, mean: Sequence[Term]) -> None:
    constraints = [term for term in canonical.sources if term.relation != PENALTY]
    constraints += space.family.restrictions(space, canonical, mean)
    if not constraints:
        return
    (A, a_spans, a_starts), (B, b_spans, b_starts) = _rows(constraints, space.size), _rows(mean, space.size)
    if canonical.mirror is not None:
        B = B + B[:, canonical.mirror]
    moves = (B @ sparse.diags_array(1 / space.weights)).T.tocsr()
    if not (found := _first_overlap(A, moves)):
        return
    row, column = found
    shared = np.intersect1d(A[[row]].indices, B[[column]].indices)[0]
    first = a_spans[int(np.searchsorted(a_starts, row, side="right")) - 1]
    second = b_spans[int(np.searchsorted(b_starts, column, side="right")) - 1]
    theta, mu = (space.symbol(side, shared) for side in (CANONICAL, MEAN))
    is_included = first.source.included or second.source.included
    lines = f"L{first.where[1:]} and {second.where}" if is_included else f"Lines {first.line} and {second.line}"
    raise SpecError(
        "this model is not mixed convex",
        second,
        f"{lines} both restrict {space.place(shared)}, one in {theta} and one in {mu}, "
        "so step 2 could undo step 1.\n"
        f"Constrain each entry on one side only, or turn {first.where} into a penalty.",
        related=[first],
    )


def _first_overlap(A: sparse.csr_array, moves: sparse.csr_array) -> tuple[int, int] | None:
    """An entry of the product that is not zero. It is formed in growing parts, since then it may be dense."""
    start, sizes = 0, abs(moves)
    while start < A.shape[0]:
        part = A[start : 8 * start + 64]
        overlap = (abs(part @ moves) - 1e-10 * (abs(part) @ sizes) > 0).tocoo()
        if overlap.nnz:
            return start + int(overlap.row[0]), int(overlap.col[0])
        start += part.shape[0]
    return None


def _rows(terms: Sequence[Term], size: int) -> tuple[sparse.csr_array, list[Span], np.ndarray]:
    """The linear functions that the terms read, with the span and the first row of each run of them."""
    parts = [(part, term.span) for term in terms for part in ex.linear_parts(term.expr)]
    whole = ex.stack([part for part, _ in parts])
    matrix = replace(whole, vals=np.where(np.isinf(whole.const)[whole.rows], 0.0, whole.vals)).matrix(size)
    return matrix, [span for _, span in parts], np.cumsum([0, *(part.size for part, _ in parts)])
