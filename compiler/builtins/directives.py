"""What may follow `data`, `statistic` and `select ... by`, and the declaration of levels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from posdsl.compiler.families.base import CONTINUOUS, DISCRETE
from posdsl.compiler.families.catalogue import having
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Selection
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import CRITERIA, DATA, STATISTICS, builtin
from posdsl.compiler.language.values import Label, Levels, Names, Text, Word
from posdsl.grammar.diagnostics import Span, SpecError, listing, suggest

_MISSING = ("drop", "pairwise", "error")


@dataclass(frozen=True)
class Data:
    """A family's own kind of matrix comes with `check(matrix, variables)`, which raises if it is not of that kind."""

    kind: str = "samples"
    path: Path | None = None
    missing: str = "drop"
    centre: bool = True
    n: float = 0.0
    column: str = ""
    na: Levels = ()
    header: bool | None = None
    transpose: bool = False
    skip: int = 0
    sheet: Label | None = None
    check: Callable[[Array, Sequence[str]], None] | None = None

    @property
    def is_matrix(self) -> bool:
        return self.kind == "covariance" or self.check is not None


@dataclass(frozen=True)
class Statistic:
    """A family's own statistic comes with `own(rows, variables)`: the matrix, how many rows count in n, and notes."""

    name: str
    ddof: int = 0
    repair: bool = False
    own: Callable[[Array, Sequence[str]], tuple[Array, int, list[str]]] | None = None

    @property
    def is_moment(self) -> bool:
        """Whether it is made of sums of products, so that a covariance matrix can stand for the rows."""
        return self.name in ("covariance", "correlation")

    @property
    def takes_words(self) -> bool:
        """Whether a column of answers in words is a variable, where their order is known."""
        return self.name == "polychoric"


@dataclass(frozen=True)
class Declared:
    names: Names
    levels: Levels
    span: Span


def _layout(skip: int, sheet: Label | None) -> dict[str, Any]:
    if skip < 0:
        raise SpecError("skip cannot be negative", advice="It is the number of lines above the header.")
    if isinstance(sheet, float) and not (sheet >= 1 and sheet.is_integer()):
        raise SpecError("sheets are counted from 1", advice='Give its name, as in sheet = "Wave 2", or its place.')
    return {"skip": skip, "sheet": sheet}


def _missing_rule(context: Context, missing: str) -> str:
    if missing not in _MISSING:
        advice = suggest(missing, _MISSING) or f"It is one of {listing(_MISSING)}."
        raise SpecError(f"missing cannot be {missing}", advice=advice)
    if missing == "pairwise" and not context.has(CONTINUOUS):
        cause = f"missing = pairwise applies to family {listing(having(CONTINUOUS), joiner='or')} only"
        raise SpecError(cause, advice="Write missing = drop.")
    return missing


@DATA.add()
def samples(
    context: Context,
    path: Text,
    missing: Word = "drop",
    centre: bool = True,
    na: Levels = (),
    header: bool | None = None,
    transpose: bool = False,
    skip: int = 0,
    sheet: Label | None = None,
) -> Data:
    """A table with one observation in each row. `missing` is `drop`, `pairwise` or `error`, and `centre = false` takes
    the mean to be zero. `na` lists further codes for a missing value. `header` says whether the first line has the
    names, `transpose = true` that the variables are in rows, `skip` how many lines to leave out above the header, and
    `sheet` which sheet of a workbook, or object of an R file, to read.
    """
    data = Data("samples", context.path(path), _missing_rule(context, missing), centre)
    return replace(data, na=na, header=header, transpose=transpose, **_layout(skip, sheet))


@DATA.add("covariance", families=(CONTINUOUS,))
def covariance_file(context: Context, path: Text, n: float) -> Data:
    """A covariance or correlation matrix of n observations, whole or as one triangle."""
    if not 1 <= n < math.inf:
        raise SpecError("n, the number of observations, must be at least 1", advice="Give the size of the sample.")
    return Data("covariance", context.path(path), n=n)


@DATA.add()
def counts(
    context: Context,
    path: Text,
    column: Word = "count",
    missing: Word = "drop",
    na: Levels = (),
    header: bool | None = None,
    skip: int = 0,
    sheet: Label | None = None,
) -> Data:
    """A table with a row for each cell, and in `column` how often it was seen. The other arguments are those of
    `samples`; a count is never taken for one of the codes in `na`.
    """
    if not context.has(DISCRETE):
        advice = "Give a Gaussian model one row for each observation."
        raise SpecError("counts apply to the discrete families only", advice=advice)
    data = Data("counts", context.path(path), _missing_rule(context, missing), column=column)
    return replace(data, na=na, header=header, **_layout(skip, sheet))


@STATISTICS.add()
def covariance(context: Context, ddof: int = 0, repair: bool = False) -> Statistic:
    """The sample covariance, with the sums of products divided by n - ddof. Here and in every statistic,
    `repair = true` raises the eigenvalues of a matrix that is not positive definite.
    """
    if ddof < 0:
        raise SpecError("ddof cannot be negative", advice="The sums of squares are divided by n - ddof.")
    return Statistic("covariance", ddof, repair)


@STATISTICS.add()
def correlation(context: Context, repair: bool = False) -> Statistic:
    """Pearson's correlations."""
    return Statistic("correlation", repair=repair)


@STATISTICS.add()
def kendall(context: Context, repair: bool = False) -> Statistic:
    """sin(π τ / 2) of Kendall's tau-b, which estimates the correlations of a Gaussian copula."""
    return Statistic("kendall", repair=repair)


@STATISTICS.add()
def spearman(context: Context, repair: bool = False) -> Statistic:
    """2 sin(π r / 6) of Spearman's rank correlation r, which estimates the correlations of a Gaussian copula."""
    return Statistic("spearman", repair=repair)


@STATISTICS.add()
def polychoric(context: Context, repair: bool = False) -> Statistic:
    """The correlations of normal variables behind ordered items: thresholds from each margin, then each pair's
    maximum likelihood. A column with more than 10 levels gets polyserial or Pearson correlations.
    """
    return Statistic("polychoric", repair=repair)


@CRITERIA.add()
def ebic(context: Context, gamma: float = 0.5, refit: bool = False) -> Selection:
    """The extended BIC: each parameter costs log n + 4 gamma log d. `refit = true` scores each graph by its
    unpenalised fit.
    """
    if not 0 <= gamma < math.inf:
        raise SpecError("gamma cannot be negative or infinite", advice="0.5 is usual, and 0 gives the BIC.")
    return Selection("", None, "ebic", context.span, gamma, refit)


@CRITERIA.add()
def bic(context: Context, refit: bool = False) -> Selection:
    """The Bayesian information criterion: each parameter costs log n."""
    return Selection("", None, "bic", context.span, refit=refit)


@CRITERIA.add()
def aic(context: Context, refit: bool = False) -> Selection:
    """Akaike's information criterion: each parameter costs 2."""
    return Selection("", None, "aic", context.span, refit=refit)


@CRITERIA.add()
def cv(context: Context, folds: int = 5, refit: bool = False, seed: int = 0) -> Selection:
    """Cross-validation: the log-likelihood of held-out rows, summed over folds that `seed` draws."""
    if folds < 2 or seed < 0:
        cause = "cross-validation takes at least 2 folds, and a seed that is not negative"
        raise SpecError(cause, advice="Write cv(folds = 5).")
    return Selection("", None, "cv", context.span, refit=refit, folds=folds, seed=seed)


@builtin()
def levels(context: Context, variables: Names, order: Levels) -> Declared:
    """The levels of these variables, from lowest to highest: in a discrete family, or for `statistic polychoric`."""
    if not context.has(DISCRETE) and not context.takes_words:
        advice = f"It belongs to family {listing(having(DISCRETE), joiner='or')}, or goes with `statistic polychoric`."
        raise SpecError(f"levels has no meaning in family {context.family}", advice=advice)
    if len(set(order)) < max(2, len(order)):
        raise SpecError("levels must be distinct, and at least two", advice="List each once, the lowest first.")
    if context.family and context.has(DISCRETE) and len(order) > context.family.most_levels:
        raise SpecError(f"family {context.family} takes two levels", advice="For more, use family ordinal.")
    return Declared(variables, order, context.span)
