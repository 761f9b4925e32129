"""Whether the first row of a table names its columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from posdsl.reading.cells import is_index, is_missing, is_number, is_word, number, reach

_PAIRS = [("yes", "no"), ("y", "n"), ("true", "false"), ("t", "f")]
_OPPOSITE = {a: b for pair in _PAIRS for a, b in (pair, pair[::-1])}


def is_header(first: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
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


def is_one_short(first: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the header leaves out a first column of row names, as R's write.table does."""
    if not below or 2 * sum(reach(row) == len(first) + 1 for row in below) <= len(below):
        return False
    names = [row[0].strip() for row in below]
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
