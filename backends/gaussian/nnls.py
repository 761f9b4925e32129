"""A regression for each variable on its parents, from the statistic (Lodhia, Hütter, Uhler and Zwiernik, Section 5):

minimise  S_cc - 2 b'S_c + b'Sb + sum_p max(L_p b_p, U_p b_p)  for each child c.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posdsl.backends import active_set
from posdsl.backends.gaussian.row_kernels import regress
from posdsl.compiler.families.directed.space import DirectedSpace
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.plan import Candidate, Step
from posdsl.compiler.graphs import to_correlation


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    space, S = step.space, step.matrices[0]
    assert isinstance(space, DirectedSpace)
    deviations, R = np.sqrt(S.diagonal()), to_correlation(S)
    L, U = (packing.unpack(slopes, space.d) / (2 * np.outer(deviations, deviations)) for slopes in step.terms.slopes())
    lo, hi = np.where(space.arcs, R - U, -np.inf), np.where(space.arcs, R - L, np.inf)
    Lambda = np.zeros_like(R)
    for sweep in (1, 2):  # the second starts from fresh factors, should rounding have spoilt the first
        regress(R, lo, hi, Lambda, active_set.workspace(space.d, space.d))
        yield Candidate(space.vector(Lambda * deviations[:, None] / deviations), sweep)
