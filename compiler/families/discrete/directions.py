"""The directions in which the parameter of step 1 can move for ever at no cost, as linear constraints."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler.forms.plan import Terms, far_slopes
from posdsl.compiler.forms.spaces import Space


def free_directions(space: Space, terms: Terms) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Rows E and G such that theta can fall along e for ever, at no cost, if E e = 0 and G e <= 0."""
    classes, unit = terms.merged, sparse.eye_array(space.size, format="csr")
    no_fall, no_rise = (slopes[classes.labels] != 0 for slopes in far_slopes(*classes.box))
    no_fall[space.structural_zeros()] = no_rise[space.structural_zeros()] = False  # a constant only normalises
    leaders, fused = classes.first[classes.labels], classes.first[classes.fused]
    tied = np.flatnonzero(leaders != np.arange(space.size))
    E = [unit[np.flatnonzero(no_fall & no_rise)], unit[tied] - unit[leaders[tied]], unit[fused[0]] - unit[fused[1]]]
    G = [unit[np.flatnonzero(no_fall & ~no_rise)], -unit[np.flatnonzero(no_rise & ~no_fall)]]
    if general := terms.general:  # whatever a general term reads is held still, unless it is a plain inequality
        is_plain = ~general.equal & (np.diff(general.A[:, space.size :].indptr) == 0)
        E += [general.A[~is_plain][:, : space.size], *(block.matrix[:, : space.size] for block in general.blocks)]
        G.append(-general.A[is_plain][:, : space.size])
    return sparse.vstack(E).tocsr(), sparse.vstack(G).tocsr()


def are_all_directions(terms: Terms) -> bool:
    """Whether no other direction is without cost: nothing pays a reward, and no atom's argument can grow for free."""
    if (terms.lower > 0).any() or (terms.upper < 0).any():
        return False
    if not (general := terms.general):
        return True
    with_atoms = np.flatnonzero(np.diff(general.A[:, general.size :].indptr))
    are_norms = all(block.atom.vanishes == "==" for block in general.blocks)
    return are_norms and not len(general.unknowns) and not general.A[with_atoms][:, : general.size].nnz
