"""Signs that a column identifies the rows, or that the rows are the variables."""

from __future__ import annotations

import re

import numpy as np

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import Table
from posdsl.reading.cells import is_word, names_features, names_identifiers, quote

TRANSPOSE = "If the variables are in rows, write samples(..., transpose = true)."

_FEWEST_NUMBERED = 12  # rows, before a column is taken for identifiers by its numbers alone
_FEWEST_NAMED = 3  # different numbers, before its name is believed: a column called case may hold 0 and 1
_FEATURE = re.compile(
    r"ENS[A-Z]*[GTP]\d{6}.*|(?i:z?otu|asv|gene|taxon|probe|protein)[ _.-]?\d+|[kdpg]__.+|\d+_(\w_)?at|cg\d{8}"
    r"|ILMN_\d+|[NX][MR]_\d+.*|hsa-.+"
)
_SAMPLE = re.compile(r"(GSM|[SED]R[RSX]|SAMN)\d+.*|(TCGA|GTEX)[-.].+|(?i:sample|patient|subject)[ _.-]?\d+")


def counts_rows(table: Table, name: str) -> bool:
    column = _whole_numbers(table, name)
    return len(column) >= _FEWEST_NUMBERED and bool((np.diff(column) == 1).all())


def identifies_rows(table: Table, name: str) -> bool:
    """Whole numbers under a name such as id; or a first column in which they rise, or are long and all different."""
    is_named = names_identifiers(name)
    if table.is_turned or len(table.names) == 1 or not (is_named or name == table.names[0]):
        return False
    column = _whole_numbers(table, name)
    distinct = len(np.unique(column))
    if is_named and not names_features(name):
        return distinct >= _FEWEST_NAMED and (distinct > _FEWEST_NUMBERED or 2 * distinct > len(column))
    if distinct < len(column) or distinct < (_FEWEST_NAMED if is_named else _FEWEST_NUMBERED):
        return False
    has_fixed_width = column.min() >= 1000 and len(f"{column.min():.0f}") == len(f"{column.max():.0f}")
    return is_named or bool((np.diff(column) > 0).all()) or (has_fixed_width and _stands_alone(table, column.min()))


def orientation(table: Table) -> list[str]:
    """A note where the labels are those of an omics table, which has a row for each gene or taxon."""
    labels = table.row_labels
    if table.is_turned or not table.named:
        return []
    is_listing = len(set(labels)) > max(1, 0.9 * len(labels))
    is_listing = is_listing and all(is_word(cell) or cell.isdigit() for cell in labels)
    if names_features(table.corner) and is_listing:
        sign = f"its first column is called {quote(table.corner)}"
    elif _mostly(_FEATURE, labels):
        sign = f"its rows have names such as {quote(labels[0])}"
    elif _mostly(_SAMPLE, table.names):
        sign = f"its columns have names such as {quote(table.names[-1])}"
    elif is_listing and all(map(is_word, labels)) and _is_series(table.names[-len(labels) - 2 :], len(labels)):
        sign = f"it has a few named rows, and many numbered columns such as {quote(table.names[-1])}"
    else:
        return []
    return [f"Each row of {table.origin} was read as an observation, but {sign}. {TRANSPOSE}"]


def _mostly(pattern: re.Pattern[str], names: tuple[str, ...]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(name)) for name in names[:20]) > len(names[:20])


def _is_series(names: tuple[str, ...], rows: int) -> bool:
    """Whether there are more columns than rows, all called S1, S2, ... or by bare numbers."""
    return len(names) > rows + 1 and all(re.fullmatch(r"[Ss]?_?\d+", name) for name in names[1:])


def _stands_alone(table: Table, least: float) -> bool:
    """Whether the next columns are far smaller, as they are not in a table of large counts."""
    try:
        others = table.numbers([name for name in table.names[1:6] if name not in table.textual])
    except DataError:
        return False
    return bool(others.size) and not (10 * np.abs(others) > least).any()


def _whole_numbers(table: Table, name: str) -> np.ndarray:
    """The column, or nothing unless all its cells are whole numbers."""
    try:
        column = table.numbers([name])[:, 0]
    except DataError:
        return np.empty(0)
    return column if column[0] % 1 == 0 and (column % 1 == 0).all() else np.empty(0)
