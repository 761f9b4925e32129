"""The linear equations that general penalties have made an estimate meet, beyond zeros and ties of single entries.

A penalty holds an estimate at a kink: where an element of its argument is zero, as a second difference may be, or
where two elements have the same size, as under SLOPE. Each such equation takes a parameter away.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from posdsl.compiler.atoms import Curvature
from posdsl.compiler.certificate.estimate import FURTHEST_SNAP, Estimate
from posdsl.compiler.forms.general import Block
from posdsl.compiler.forms.packing import Array

_PROBE = 1e-6  # of an element: how far ties are pulled apart, to see whether the atom bends there
_BEND = 1e-4  # of that move: far above the second difference of a smooth atom, and far below that at a kink


def kink_equations(estimate: Estimate) -> tuple[sparse.csr_array, Array]:
    """A and b with A (theta, unknowns) + b = 0. Equations that read only coordinates which are zero are left out."""
    general, family = estimate.terms.general, estimate.step.family
    assert general is not None
    v = general.extend(estimate.theta, estimate.unknowns)
    natural = general.extend_sizes(family.sizes(estimate.step, estimate.theta))
    is_free = np.append(family.counted(estimate), np.ones(len(general.unknowns)))
    matrices, constants = [sparse.csr_array((0, len(is_free)))], [np.empty(0)]
    for block in general.blocks:
        if block.atom.curvature is not Curvature.SUBLINEAR:
            continue
        linear, U, units = block.matrix[:, : len(is_free)], block.argument(v), block.units(natural)
        is_plain = (np.diff(linear.indptr) == np.diff(block.matrix.indptr)) & (abs(linear) @ is_free > 0)
        is_paid = is_plain.reshape(U.shape) & (general.cost[block.outputs] > 0)[:, None]
        is_zero = np.abs(U) <= FURTHEST_SNAP * units
        picks = sparse.eye_array(U.size, format="csr")[np.flatnonzero(is_paid & is_zero)]
        ties = _ties(block, U, is_paid & ~is_zero, estimate.within * units)
        for combination in (picks, ties):
            matrices.append(combination @ linear)
            constants.append(combination @ block.const)
    A = sparse.vstack(matrices, format="csr")
    kept = np.flatnonzero(abs(A) @ is_free > 0)
    return A[kept], np.concatenate(constants)[kept]


def _ties(block: Block, U: Array, may_tie: Array, reach: Array) -> sparse.csr_array:
    """A row |u_i| - |u_j| for each two neighbours in size that are equal, in each argument where the atom bends."""
    sizes = np.where(may_tie, np.abs(U), np.nan)
    order = np.argsort(sizes, axis=1, kind="stable") + U.shape[1] * np.arange(len(U))[:, None]
    first, second, sizes = order[:, :-1].ravel(), order[:, 1:].ravel(), sizes.ravel()
    is_tied = sizes[second] - sizes[first] <= np.broadcast_to(reach, U.shape).ravel()[first]
    rows = _differences(U, first[is_tied], second[is_tied])
    is_real = abs(rows @ block.matrix).sum(axis=1) > 0  # and not one entry twice, as in a symmetric matrix
    first, second = first[is_tied][is_real], second[is_tied][is_real]
    bends = _bends(block, U, np.union1d(first, second))[first // U.shape[1]] if len(first) else np.zeros(0, dtype=bool)
    return _differences(U, first[bends], second[bends])


def _differences(U: Array, first: Array, second: Array) -> sparse.csr_array:
    signs, rows = np.sign(U).ravel(), np.tile(np.arange(len(first)), 2)
    entries = np.append(signs[first], -signs[second]), (rows, np.append(first, second))
    return sparse.csr_array(entries, shape=(len(first), U.size))


def _bends(block: Block, U: Array, tied: Array) -> Array:
    """For each argument, whether the atom has a kink as these elements are pulled apart."""
    move = np.zeros(U.shape)
    move.flat[tied] = _PROBE * U.flat[tied] * np.random.default_rng(0).uniform(-1, 1, len(tied))
    value = block.atom.value
    slope = np.abs(value(U)) / np.maximum(np.abs(U).sum(axis=1), 1e-300)  # the atom's weight on a typical element
    return value(U + move) + value(U - move) - 2 * value(U) > _BEND * slope * np.abs(move).sum(axis=1)
