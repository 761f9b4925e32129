"""Refuse a model that is too large, before anything of its size is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.forms.spaces import Level
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.registry import TABLES
from posdsl.grammar.diagnostics import SpecError

_BITS = math.log2(limits.MOST_CELLS)


def check_size(outline: Outline, d: int, groups: int = 1, levels: Sequence[Sequence[Level]] = ()) -> None:
    """Until their `levels` are known, discrete variables count as binary."""
    span = outline.program.span("variables") or outline.program.span("family")
    if outline.family in TABLES:
        sizes = sorted(max(2, len(each)) for each in levels) or [2] * d
        if (fitting := int((np.cumsum(np.log2(sizes)) <= _BITS + 1e-9).sum())) < d:
            cells = f"{math.prod(sizes):,}" if d < 40 else f"at least 2^{d}"
            advice = f"{fitting} of these variables would fit; choose them with a `variables` line."
            advice += " For pairwise interactions only, use family ising." * (sizes[-1] == 2)
            raise SpecError(f"the table has {cells} cells, and the limit is {limits.MOST_CELLS:,}", span, advice)
    most = limits.MOST_SPINS if outline.family == "ising" else int(limits.MOST_VARIABLES / math.sqrt(groups))
    if d > most:
        within = f" for {groups} groups" * (groups > 1)
        advice = f"Choose at most {most:,} with a `variables` line."
        raise SpecError(f"the model has {d:,} variables, and the limit{within} is {most:,}", span, advice)
