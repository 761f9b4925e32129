"""Zeros, signs and lasso-type penalties, on either side (Lauritzen and Zwiernik 2022, Sections 7 and 8):

    minimise  -log det K + tr(SK) + sum_ij max(L_ij K_ij, U_ij K_ij).

Under full paired symmetry the same problem is solved for the mean of the data and their mirror image.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from posdsl.backends import active_set
from posdsl.backends.gaussian import row_kernels
from posdsl.backends.gaussian.closed_forms import decomposable
from posdsl.backends.gaussian.rows import Ascent
from posdsl.compiler.families.gaussian.regressions import inverse_if_definite
from posdsl.compiler.families.gaussian.space import GaussianSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.forms.spaces import CANONICAL

_MATRICES_IN_USE = 16  # at most, by a fit and its certificate
_LONG_ROWS = 200  # variables, from which the length of a row's change is well above the residual that it leaves
_LARGE = 1_000  # variables, from which a certificate that fails costs several sweeps


@dataclass(eq=False)
class _Dense:
    """The sweeps for a nearly dense K, with the interface of `Ascent`."""

    K: Array
    below: Array
    above: Array
    sweeps: int = 0
    stalled: bool = False

    def __post_init__(self) -> None:
        self.V = np.zeros_like(self.K)

    def tighten(self, accuracy: float) -> None:
        work, change = active_set.workspace(len(self.K), len(self.K)), np.inf
        mark, marked = np.inf, self.sweeps
        while change > accuracy and not self.stalled:
            change = row_kernels.dense_sweep(self.K, self.V, self.below, self.above, accuracy / 2, work)
            self.sweeps += 1
            if change < mark / 2:
                mark, marked = change, self.sweeps
            self.stalled = not change >= 0 or self.sweeps > marked + 40

    def estimate(self) -> Array:
        forbidden = (self.V != 0) | (self.above & (self.K > 0)) | (self.below & (self.K < 0))
        return packing.pack(np.where(forbidden, 0.0, self.K))


class _Group:
    """The problem of one group, split into what is known at once and what is still being swept."""

    def __init__(self, S: Array, L: Array, U: Array, side: str, start: tuple[Array, Array] | None) -> None:
        d = self.d = len(S)
        self.diagonal = diagonal = packing.diagonal_positions(d)
        self.known: Array | None = None
        self.parts: list[Ascent] = []
        self.dense: _Dense | None = None
        variances = S.diagonal() + U[diagonal]
        if not (variances > 0).all():
            raise ArithmeticError("a variance is not positive")
        self.variances, scale = variances, 1 / np.sqrt(variances)
        if self._closed_form(S, L, U) or self._nearly_dense(S, L, U, side):
            return
        labels = row_kernels.screen(S, L, U, diagonal)
        warm = start and [
            packing.unpack(start[0], d) * scale * scale[:, None],
            packing.unpack(start[1], d) / scale / scale[:, None],
        ]
        for root in np.flatnonzero(np.bincount(labels) > 1):
            members = np.flatnonzero(labels == root)
            ascent = Ascent(S, members, scale[members])
            ascent.fill_box(L, U)
            if warm:
                block = (slice(None), slice(None)) if len(members) == d else np.ix_(members, members)
                ascent.start_warm(np.ascontiguousarray(warm[0][block]), warm[1][block])
            else:
                ascent.start_cold()
            self.parts.append(ascent)

    def _closed_form(self, S: Array, L: Array, U: Array) -> bool:
        if self.d > 1 and L[1] != U[1] and not L[1] == -U[1] == -np.inf:
            return False
        zeros, free = np.isneginf(L) & np.isposinf(U), L == U
        free[self.diagonal] = True
        if not (zeros | free).all():
            return False
        shifted = S + packing.unpack(np.where(zeros, 0.0, U / 2), self.d)
        edges = packing.unpack(~zeros, self.d)
        np.fill_diagonal(shifted, self.variances)
        np.fill_diagonal(edges, False)
        K = decomposable(shifted, edges)
        self.known = None if K is None else packing.pack(K)
        return K is not None

    def _nearly_dense(self, S: Array, L: Array, U: Array, side: str) -> bool:
        """A row costs the cube of its degree in one form, and of its number of zeros in the other."""
        if self.d < 40 or (side == CANONICAL and (L == U).mean() < 0.5):
            return False
        below, above = np.isneginf(L), np.isposinf(U)
        if ((L != 0) & ~below).any() or ((U != 0) & ~above).any() or (K := inverse_if_definite(S)) is None:
            return False
        below[self.diagonal] = False
        x = packing.pack(K)
        if ((below & (x < 0)) | (above & (x > 0))).mean() > 0.35 or (K.diagonal() * S.diagonal()).max() > 1e6:
            return False
        self.dense = _Dense(K, packing.unpack(below, self.d), packing.unpack(above, self.d))
        return True

    @property
    def sweepers(self) -> list[Ascent | _Dense]:
        return [self.dense] if self.dense else [*self.parts]

    def estimate(self) -> Array:
        if self.known is not None:
            return self.known
        if self.dense:
            return self.dense.estimate()
        x = np.zeros(packing.packed_size(self.d))
        x[self.diagonal] = 1 / self.variances
        for ascent in self.parts:
            row_kernels.add_precision(ascent.rows, ascent.members, ascent.scale, self.diagonal, x)
        return x


def solve_block(S: Array, L: Array, U: Array, accuracy: float) -> Array:
    """The packed K of one problem, from packed slopes that count each pair twice. It is not certified."""
    group = _Group(S, L, U, CANONICAL, None)
    for sweeper in group.sweepers:
        sweeper.tighten(accuracy)
    return group.estimate()


def _problems(step: Step) -> list[tuple[Array, Array, Array]]:
    """S, L and U of each group."""
    space, mirror = step.space, step.terms.mirror
    assert isinstance(space, GaussianSpace)
    matrices, (L, U) = step.matrices, step.terms.slopes()
    if mirror is not None:
        packed = packing.by_block(packing.pack, matrices)
        matrices, L, U = space.matrices((packed + packed[mirror]) / 2), (L + L[mirror]) / 2, (U + U[mirror]) / 2
    parts = zip(matrices, space.blocks(L), space.blocks(U), space.shares, strict=True)
    return [(S, L, U) if share == 1 else (S, L / share, U / share) for S, L, U, share in parts]


def _groups(step: Step, start: Candidate | None) -> list[_Group]:
    starts: list[tuple[Array, Array] | None] = [None] * len(step.space.shares)
    if start is not None and start.other is not None:
        starts = list(zip(step.space.blocks(start.other), step.space.blocks(start.x), strict=True))
    return [_Group(*problem, step.side, warm) for problem, warm in zip(_problems(step), starts, strict=True)]


def _drop_boxes(groups: list[_Group]) -> None:
    for group in groups:
        for ascent in group.parts:
            ascent.drop_box()


def _fill_boxes(groups: list[_Group], step: Step) -> None:
    for group, (_, L, U) in zip(groups, _problems(step), strict=True):
        for ascent in group.parts:
            ascent.fill_box(L, U)


def _keep_memory(d: int) -> None:
    """glibc hands freed memory back to the system unless it has seen a larger block freed, up to 32 MB.

    A fit of a few hundred variables would then spend a tenth of its time faulting the same pages in again.
    """
    np.empty(min(_MATRICES_IN_USE * d * d, 4_000_000))


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    _keep_memory(step.space.d)
    try:
        groups = _groups(step, start)
    except ArithmeticError:
        return
    sweepers = [sweeper for group in groups for sweeper in group.sweepers]
    accuracy = tolerance if _LONG_ROWS <= step.space.d < _LARGE else tolerance / 2
    while True:
        for sweeper in sweepers:
            sweeper.tighten(accuracy)
        x = packing.by_block(_Group.estimate, groups)
        sweeps = max((sweeper.sweeps for sweeper in sweepers), default=0)
        _drop_boxes(groups)  # the certificate can use their memory, and is seldom in vain
        yield Candidate(x, sweeps)
        accuracy /= 10
        if not sweepers or accuracy < 1e-15 or any(sweeper.stalled for sweeper in sweepers):
            break
        _fill_boxes(groups, step)
    from posdsl.backends.gaussian import newton

    del groups, sweepers  # row sweeps stall as correlations approach 1, and Newton's method does not
    yield from newton.finish(step, x, tolerance, sweeps)
