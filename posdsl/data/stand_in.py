"""A stand-in for the data, with n = 0, against which a spec can be checked."""

from __future__ import annotations

import math

import numpy as np

from posdsl.compiler import limits
from posdsl.compiler.forms.plan import Sample
from posdsl.compiler.forms.spaces import label
from posdsl.compiler.language.events import ASSUMED_LEVELS
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.statements import declared_levels
from posdsl.data.dataset import Dataset
from posdsl.data.sizes import check_size
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import SpecError


def without_data(outline: Outline) -> Dataset:
    if not (names := outline.variables(None, ())):
        advice = 'Add a line data "file.csv", or list the variables by name: variables [a, b, c]'
        raise SpecError("the spec has neither data nor a list of variables", outline.program.span("family"), advice)
    sample = (_gaussian if outline.family == "gaussian" else _discrete)(outline, names)
    return Dataset(outline.family, sample, names)


def _gaussian(outline: Outline, names: tuple[str, ...]) -> Sample:
    """No entry of S is zero, so that a spec may divide by it, and a bound drawn from it is not taken for a sign."""
    groups = _named_groups(outline) if outline.groups else ()
    d, count = len(names), len(groups) or 1
    check_size(outline, d, count)
    S = np.full((d, d), 0.5)
    np.fill_diagonal(S, 1.0)
    return Sample(names, 0, (S,) * count, groups=groups, shares=(1 / count,) * count)


def _discrete(outline: Outline, names: tuple[str, ...]) -> Sample:
    declared, d = declared_levels(outline, names), len(names)
    levels = tuple(declared[name].levels if name in declared else ASSUMED_LEVELS for name in names)
    check_size(outline, d, levels=levels)
    if outline.family == "ising":
        return Sample(names, 0, (np.zeros((d, d)),), levels=levels)
    cells = math.prod(map(len, levels))
    return Sample(names, 0, table=np.full(cells, 1 / cells), levels=levels)


def _named_groups(outline: Outline) -> tuple[str, ...]:
    """Those that the spec writes out, as in K("a"), and at least two."""
    names = []
    for name, given in map(syntax.as_call, syntax.descend(*outline.program.statements)):
        if name in ("K", "Sigma", "S") and given and isinstance(given[0], syntax.String | syntax.Number):
            names.append(given[0].text if isinstance(given[0], syntax.String) else label(given[0].value))
    count = min(max(2, len(set(names))), limits.MOST_GROUPS)
    return tuple(dict.fromkeys([*names, "first", "second"]))[:count]
