"""Give the variables the structure that the proximal points have exactly: zeros, bounds, ties and ranks."""

from __future__ import annotations

import numpy as np

from posdsl.backends.proximal.pieces import Uses
from posdsl.backends.proximal.program import Program
from posdsl.backends.proximal.scales import Scales, State
from posdsl.compiler.forms.packing import Array, components

_MOST_ROUNDS = 4  # along which a zero passes from some variables of a row to the last


def exact_variables(program: Program, scales: Scales, state: State) -> Array:
    """No variable moves by more than the residuals of a few rows."""
    M, const, w = program.matrix, program.const, state.w.copy()
    lengths, first = np.diff(M.indptr), M.indptr[:-1]

    def copy(rows: Array) -> Array:
        columns = M.indices[first[rows]]
        w[columns] = (state.images[rows] - const[rows]) / M.data[first[rows]]
        return columns

    # Ranks, and ties within a sorted sum, are in the whole of an atom's argument.
    atoms = [(part.piece, at) for part, at in zip(program.parts, program.slices, strict=True) if part.block is not None]
    for piece, at in sorted(atoms, key=lambda atom: atom[0].is_costly):
        if isinstance(piece, Uses) and piece.row.is_structured:
            copy(at.start + np.flatnonzero(lengths[at][: piece.span] == 1))
    is_fixed = np.zeros(len(w), dtype=bool)
    is_fixed[copy(np.flatnonzero(state.held & (lengths == 1))[::-1])] = True  # the box has the last word

    vanishing = np.flatnonzero(state.held & (lengths > 1) & (const == 0) & (state.images == 0))
    pattern = M[vanishing].astype(bool).astype(float)
    for _ in range(_MOST_ROUNDS if len(vanishing) else 0):
        is_open = ~is_fixed | (w != 0)
        last = pattern[pattern @ is_open == 1].indices
        if not len(last := last[~is_fixed[last]]):
            break
        w[last], is_fixed[last] = 0.0, True

    at = first[vanishing[lengths[vanishing] == 2]]
    if len(at := at[M.data[at] == -M.data[at + 1]]):
        labels = components(len(w), M.indices[at + np.arange(2)[:, None]])
        level = np.bincount(labels, w * scales.curvatures) / np.bincount(labels, scales.curvatures)
        level[labels[is_fixed]] = w[is_fixed]
        w = np.where(np.bincount(labels)[labels] > 1, level[labels], w)
    return w + 0.0  # no negative zero
