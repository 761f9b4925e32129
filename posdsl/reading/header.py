"""Whether the first row of a table names its columns, and how many further rows describe them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from posdsl.grammar.diagnostics import DataError, listing
from posdsl.reading.cells import (
    UNSAVED,
    Quoted,
    clean,
    is_index,
    is_missing,
    is_number,
    is_word,
    names_identifiers,
    number,
    reach,
)
from posdsl.reading.columns import Floats
from posdsl.reading.options import Codes, Options

_PAIRS = [("yes", "no"), ("y", "n"), ("true", "false"), ("t", "f")]
_OPPOSITE = {a: b for pair in _PAIRS for a, b in (pair, pair[::-1])}
_MOST_FURTHER = 3  # rows of header under the names
_SURVEY_WORDS = frozenset(["Response", "Open-Ended Response"])  # SurveyMonkey's second row
_FEWEST_IDENTIFIERS = 12  # different whole numbers in no order, before they are taken for row names
# How many times the range of the other rows a first row must lie beyond it. Less would stop more files whose first
# observation is merely extreme. Identifiers are seldom fractions, so those must lie further out.
_FAR_WHOLE, _FAR_FRACTION = 1.0, 10.0
_UNLIKELY = 1e-5  # the chance of a row of whole numbers, below which it is not taken for one more row of fractions

Cells = Sequence[str]


def has_header(first: Cells, below: Sequence[Cells], options: Options) -> bool:
    if options.header is not None:
        return options.header
    numerals = {name for name in options.mentioned if is_number(name)}
    if numerals and numerals <= set(map(clean, first)):
        return True
    if options.na.words:
        first, *below = ([cell if not options.na.has(cell) else "NA" for cell in row] for row in (first, *below))
    return _is_set_off(first, below) or _has_corner(first, below) or _is_unlike(first, below)


def refuse_far_row(values: Floats, place: str) -> None:
    """Stop where the first row, which was read as data, may as well be a header of numeric identifiers."""
    first, rest = values[0], values[1:]
    usable = np.isfinite(first) & np.isfinite(rest[:100]).any(axis=0)
    if len(rest) < 3 or not usable.any() or (usable.sum() > 1 and 2 * len(set(first[usable])) <= usable.sum()):
        return
    first, low, high = first[usable], np.fmin.reduce(rest)[usable], np.fmax.reduce(rest)[usable]
    is_whole = not (first % 1).any()
    # Few rows give a narrow range, and few columns are more easily all extreme at once.
    factor = (_FAR_WHOLE if is_whole else _FAR_FRACTION) * (1 + 10 / len(rest)) * (1 + 4 / len(first) ** 2)
    with np.errstate(all="ignore"):
        is_far = np.maximum(first - high, low - first) > factor * (high - low)
        some = rest[:1000, usable]
        chance = np.prod((1 + (some % 1 == 0).sum(axis=0)) / (1 + np.isfinite(some).sum(axis=0)))
    if 2 * is_far.sum() > len(first) or (is_whole and chance < _UNLIKELY and len(first) > 2):
        shown = listing((f"{value:.10g}" for value in first), 4)
        advice = "Write samples(..., header = true) if it names the columns, or header = false if it is data."
        raise DataError(f"this line ({shown}) is far from all the others, as a header is", advice=advice, place=place)


def further_headers(below: Sequence[Cells], na: Codes) -> int:
    """How many rows under the names hold the questions, units or internal codes that survey tools add."""
    for i, row in enumerate(below[:_MOST_FURTHER]):
        if any(cell.startswith('{"ImportId"') for cell in row):  # Qualtrics ends its header so
            return i + 1
    count = 0
    while count < min(_MOST_FURTHER, len(below)) and not any(is_number(c) or c == UNSAVED for c in below[count]):
        count += 1
    return next((i for i in range(count) if not _describes(below[i], below[count:], na)), count)


def _describes(row: Cells, data: Sequence[Cells], na: Codes) -> bool:
    """Whether a row without numbers has words above the numeric columns, and none that is also an answer."""
    columns = [[cells[j].strip() for cells in data if j < len(cells)] for j in range(len(row))]
    words = {j: cell.strip() for j, cell in enumerate(row) if is_word(cell)}
    if any(word in columns[j] or na.has(word) for j, word in words.items()):
        return False
    numeric = [j for j, column in enumerate(columns) if _is_numeric(column)]
    above = [words[j] for j in numeric if j in words]
    if _SURVEY_WORDS.intersection(above):
        return True
    # One word throughout is an answer such as "refused", and a short word or two may be slips.
    is_varied = len(set(above)) > 2 or (len(set(above)) == len(above) and any(" " in word for word in above))
    return is_varied and 2 * len(above) > len(numeric)


def _is_set_off(first: Cells, below: Sequence[Cells]) -> bool:
    """Whether the numbers of the first row are in quotes, and those under them are not."""
    numbered = [j for j, cell in enumerate(first) if is_number(cell)]
    if not numbered or not all(isinstance(first[j], Quoted) for j in numbered):
        return False
    if any("," in first[j] for j in numbered):  # a decimal comma needs its quotes
        return False
    under = [row[j] for row in below[:10] for j in numbered if j < len(row) and is_number(row[j])]
    return bool(under) and not any(isinstance(cell, Quoted) and "," not in cell for cell in under)


def _has_corner(first: Cells, below: Sequence[Cells]) -> bool:
    """Whether the first cell is blank or a word such as id, above row names and beside different names."""
    corner, others = clean(first[0]), [cell.strip() for cell in first[1 : reach(first)]]
    labels = [row[0].strip() for row in below]
    if (corner and not names_identifiers(corner)) or len(labels) < 2 or any(map(is_missing, labels + others)):
        return False
    if len(set(labels)) < len(labels) or 2 * len(set(others)) <= len(others):
        return False
    if corner:  # a label among its like, as id_1 above id_2, is no corner
        return not any(map(str.isdigit, corner)) and corner not in labels
    if all(map(str.isdigit, labels + others)):
        is_sorted = len(labels) > 4 and all(int(a) < int(b) for a, b in pairwise(labels))
        return is_sorted or len(labels) >= _FEWEST_IDENTIFIERS
    return all(map(is_word, labels))


def _is_unlike(first: Cells, below: Sequence[Cells]) -> bool:
    """Compare each cell with the column under it. Names are unlike their columns, and data are like them."""
    names = answers = others = 0
    numbered = []
    for j, cell in enumerate(first):
        if is_number(cell):
            numbered.append(j)
        elif not is_missing(cell):
            column = [row[j].strip() for row in below if j < len(row)]
            if _is_numeric(column):
                names += 1
            elif cell.strip() in column or _OPPOSITE.get(cell.strip().lower()) in [c.lower() for c in column]:
                answers += 1
            else:
                others += 1
    if not numbered:
        return names > 0 or (others > 0 and others >= answers)
    labels = [number(first[j]) or 0.0 for j in numbered]
    is_whole = all(label.is_integer() for label in labels)
    is_rising = all(a < b for a, b in pairwise(labels))
    if names:
        return names > len(labels) or (is_whole and is_rising and numbered[0] > 0 and len(labels) > 1)
    if not first[0].strip() and len(below) > 1 and is_index([row[0] for row in below]):
        return True
    values = [value for row in below for j in numbered if j < len(row) and (value := number(row[j])) is not None]
    return is_whole and is_rising and len(below) >= 3 and _are_labels(labels, values)


def is_one_short(first: Cells, below: Sequence[Cells], header: bool | None) -> bool:
    """Whether the first row is a header that leaves out a first column of row names, as R's write.table does."""
    if header is False:
        return False
    if not below or 2 * sum(reach(row) == len(first) + 1 for row in below) <= len(below):
        return False
    names = [row[0].strip() for row in below]
    if all(map(is_number, first)) and not (header or isinstance(first[0], Quoted) or all(map(is_word, names))):
        return False
    return len(set(names)) == len(names) and all(name.isdigit() or not is_number(name) for name in names)


def _is_numeric(column: Sequence[str]) -> bool:
    """Judged by the first few values, so that a row of units or one bad cell does not decide."""
    seen = []
    for cell in column:
        if not is_missing(cell):
            seen.append(is_word(cell))
            if len(seen) == 5:
                break
    return bool(seen) and 2 * sum(seen) <= len(seen)


def _are_labels(labels: list[float], values: list[float]) -> bool:
    """Whether rising whole numbers, such as years or 0, 1, 2, are out of place among the values under them."""
    if len(labels) < 2 or not values:
        return False
    if sum(value.is_integer() for value in values) < 0.2 * len(values):
        return True
    if len(labels) < 3:
        return False
    is_run = labels[-1] - labels[0] == len(labels) - 1
    return labels[0] > 2 * max(map(abs, values)) or (
        is_run and not min(values) <= labels[0] <= labels[-1] <= max(values)
    )
