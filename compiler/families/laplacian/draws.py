"""Exact draws from the two distributions that have a given variogram."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.families.laplacian.members import Member
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import MEAN

_AT_A_TIME = 2_000_000  # values that are proposed together


def _member(Gamma: Array) -> Member:
    if not (member := Member(MEAN, packing.pack(Gamma), len(Gamma))).is_definite:
        raise ValueError("Gamma is not strictly conditionally negative definite")
    return member


def _normal(member: Member, n: int, generator: np.random.Generator) -> Array:
    return member.basis.values(member.factor @ generator.standard_normal((member.d - 1, n))).T


def gaussian_on_plane(Gamma: Array, n: int, generator: np.random.Generator) -> Array:
    """Normal rows that add up to zero."""
    rows = _normal(_member(Gamma), n, generator)
    return rows - rows.mean(axis=1, keepdims=True)


def pareto(Gamma: Array, n: int, generator: np.random.Generator) -> Array:
    """Hüsler-Reiss Pareto rows, each of which has an entry above 1.

    Given Y_k > 1, log Y_k is standard exponential, and log Y - log Y_k is normal with the mean -Gamma[k] / 2. A random
    k proposes a row once for each entry that exceeds 1, so it is kept with the inverse of that number.
    """
    member, d = _member(Gamma), len(Gamma)
    rows, count = np.empty((n, d)), 0
    while count < n:
        size = max(1, min((n - count) * d, _AT_A_TIME // d))
        k, normal = generator.integers(d, size=size), _normal(member, size, generator)
        logs = normal - normal[np.arange(size), k, None] - Gamma[k] / 2 + generator.exponential(size=(size, 1))
        kept = logs[generator.random(size) * (logs > 0).sum(axis=1) < 1][: n - count]
        rows[count : count + len(kept)] = np.exp(kept)
        count += len(kept)
    return rows
