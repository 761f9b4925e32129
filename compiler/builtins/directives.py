"""What may follow `data`, `statistic` and `select ... by`, and the declaration of levels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from posdsl.compiler.families.base import CONTINUOUS, DISCRETE
from posdsl.compiler.families.catalogue import having
from posdsl.compiler.forms.plan import Selection
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import CRITERIA, DATA, STATISTICS, builtin
from posdsl.compiler.language.values import Levels, Names, Text, Word
from posdsl.grammar.diagnostics import Span, SpecError, listing, suggest

_MISSING = ("drop", "pairwise", "error")


@dataclass(frozen=True)
class Data:
    kind: str = "samples"
    path: Path | None = None
    missing: str = "drop"
    centre: bool = True
    n: float = 0.0
    column: str = ""


@dataclass(frozen=True)
class Statistic:
    name: str
    ddof: int = 0
    repair: bool = False


@dataclass(frozen=True)
class Declared:
    names: Names
    levels: Levels
    span: Span


def _missing_rule(context: Context, missing: str) -> str:
    if missing not in _MISSING:
        advice = suggest(missing, _MISSING) or f"It is one of {listing(_MISSING)}."
        raise SpecError(f"missing cannot be {missing}", advice=advice)
    if missing == "pairwise" and not context.has(CONTINUOUS):
        cause = f"missing = pairwise applies to family {listing(having(CONTINUOUS), joiner='or')} only"
        raise SpecError(cause, advice="Write missing = drop.")
    return missing


@DATA.add()
def samples(context: Context, path: Text, missing: Word = "drop", centre: bool = True) -> Data:
    return Data("samples", context.path(path), _missing_rule(context, missing), centre)


@DATA.add("covariance", families=(CONTINUOUS,))
def covariance_file(context: Context, path: Text, n: float) -> Data:
    if not 1 <= n < math.inf:
        raise SpecError("n, the number of observations, must be at least 1", advice="Give the size of the sample.")
    return Data("covariance", context.path(path), n=n)


@DATA.add()
def counts(context: Context, path: Text, column: Word = "count", missing: Word = "drop") -> Data:
    if not context.has(DISCRETE):
        advice = "Give a Gaussian model one row for each observation."
        raise SpecError("counts apply to the discrete families only", advice=advice)
    return Data("counts", context.path(path), _missing_rule(context, missing), column=column)


@STATISTICS.add()
def covariance(context: Context, ddof: int = 0, repair: bool = False) -> Statistic:
    if ddof < 0:
        raise SpecError("ddof cannot be negative", advice="The sums of squares are divided by n - ddof.")
    return Statistic("covariance", ddof, repair)


for _name in ("correlation", "kendall", "spearman"):

    @STATISTICS.add(_name)
    def _correlation(context: Context, repair: bool = False, *, name: str = _name) -> Statistic:
        return Statistic(name, repair=repair)


@CRITERIA.add()
def ebic(context: Context, gamma: float = 0.5, refit: bool = False) -> Selection:
    if not 0 <= gamma < math.inf:
        raise SpecError("gamma cannot be negative or infinite", advice="0.5 is usual, and 0 gives the BIC.")
    return Selection("", None, "ebic", context.span, gamma, refit)


@CRITERIA.add()
def bic(context: Context, refit: bool = False) -> Selection:
    return Selection("", None, "bic", context.span, refit=refit)


@CRITERIA.add()
def aic(context: Context, refit: bool = False) -> Selection:
    return Selection("", None, "aic", context.span, refit=refit)


@CRITERIA.add()
def cv(context: Context, folds: int = 5, refit: bool = False, seed: int = 0) -> Selection:
    if folds < 2 or seed < 0:
        cause = "cross-validation takes at least 2 folds, and a seed that is not negative"
        raise SpecError(cause, advice="Write cv(folds = 5).")
    return Selection("", None, "cv", context.span, refit=refit, folds=folds, seed=seed)


@builtin(families=(DISCRETE,))
def levels(context: Context, variables: Names, order: Levels) -> Declared:
    if len(set(order)) < max(2, len(order)):
        raise SpecError("levels must be distinct, and at least two", advice="List each once, the lowest first.")
    if context.family and len(order) > context.family.most_levels:
        raise SpecError(f"family {context.family} takes two levels", advice="For more, use family ordinal.")
    return Declared(variables, order, context.span)
