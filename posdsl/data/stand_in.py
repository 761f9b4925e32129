"""A stand-in for the data, with n = 0, against which a spec can be checked."""

from __future__ import annotations

from posdsl.compiler import limits
from posdsl.compiler.families.base import DISCRETE
from posdsl.compiler.forms.plan import Sample
from posdsl.compiler.forms.spaces import Level, label
from posdsl.compiler.language.events import ASSUMED_LEVELS
from posdsl.compiler.language.program import Outline
from posdsl.compiler.language.registry import BUILTINS
from posdsl.compiler.language.statements import declared_levels
from posdsl.data.dataset import Dataset
from posdsl.data.sizes import check_size
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import SpecError


def without_data(outline: Outline) -> Dataset:
    if not (names := outline.variables(None, ())):
        advice = 'Add a line data "file.csv", or list the variables by name: variables [a, b, c]'
        raise SpecError("the spec has neither data nor a list of variables", outline.program.span("family"), advice)
    levels: tuple[tuple[Level, ...], ...] = ()
    if outline.family.has(DISCRETE):
        declared = declared_levels(outline, names)
        levels = tuple(declared[name].levels if name in declared else ASSUMED_LEVELS for name in names)
    groups = _named_groups(outline) if outline.groups else ()
    count = len(groups) or 1
    check_size(outline, len(names), count, levels)
    sample = Sample(names, 0, levels=levels, groups=groups, shares=(1 / count,) * count)
    return Dataset(outline.family, outline.family.stand_in(sample), names)


def _named_groups(outline: Outline) -> tuple[str, ...]:
    """Those that the spec writes out, as in K("a"), and at least two."""
    names = []
    for name, given in map(syntax.as_call, syntax.descend(*outline.program.statements)):
        takes_group = name in BUILTINS and [p.name for p in BUILTINS[name].named] == ["group"]
        if takes_group and given and isinstance(given[0], syntax.String | syntax.Number):
            names.append(given[0].text if isinstance(given[0], syntax.String) else label(given[0].value))
    count = min(max(2, len(set(names))), limits.MOST_GROUPS)
    return tuple(dict.fromkeys([*names, "first", "second"]))[:count]
