"""Find values, such as -99, that are probably undeclared codes for a missing value."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import Level, label
from posdsl.grammar.diagnostics import listing, spell

_POSITIVE = [7.0, 8.0, 9.0, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_POSITIVE += [float(digit * width) for digit in "6789" for width in range(2, 11)]
_POSITIVE += [float("9" * width + last) for last in "5678" for width in range(1, 10)]
_NEGATIVE = [-code for code in (*_POSITIVE, 1, 2, 3, 4, 5, 6, 9.99, 100, 1000)]
_CODES = {*_POSITIVE, *_NEGATIVE}
_CODES |= {float(np.float32(code)) for code in _CODES if code % 1}  # as a column of single precision holds them
_NO_ANSWER = re.compile(
    r"\W*(?:missing|refus(?:ed|al)|(?:don.?t|do not) know|dk|no (?:answer|response)|not (?:applicable|asked|answered)"
    r"|inapplicable|n/?a|prefer not to \w+|skipped)\W*",
    re.IGNORECASE,
)
_AT_ONCE = 1_000_000  # cells that are sorted together
_FEWEST = 6  # other values, to judge a code against
_TAIL = 10  # values whose span shows how thin a column's tail is. Fewer would raise more alarms on skewed counts.

Suspects = dict[str, dict[float, int]]  # for each column, how often each code occurs


def in_numbers(values: Array, names: Sequence[str]) -> Suspects:
    """A code is the least or the greatest value of its column, so that most columns need not be sorted."""
    ends = zip(np.fmin.reduce(values).tolist(), np.fmax.reduce(values).tolist(), strict=True)
    columns, found = np.flatnonzero([not _CODES.isdisjoint(pair) for pair in ends]), {}
    for some in np.array_split(columns, 1 + len(columns) * len(values) // _AT_ONCE):
        ordered = np.sort(values[:, some].T, axis=1)
        steps = np.diff(ordered, axis=1)
        is_scale = ((steps == 0) | (steps == 1) | np.isnan(steps)).all(axis=1)  # with no gap for a code to lie beyond
        for j, column in zip(some[~is_scale], ordered[~is_scale], strict=True):
            found[names[j]] = _apart(*np.unique(column[~np.isnan(column)], return_counts=True))
    return found


def in_levels(levels: Sequence[Level], counts: Array) -> dict[float, int]:
    """The codes among the levels of a discrete variable, which are seen `counts` times."""
    if not all(isinstance(level, float) for level in levels):
        return {}
    return _apart(np.array(levels)[counts > 0], counts[counts > 0])


def in_labelled(column: Array, labels: Mapping[float, str]) -> dict[float, int]:
    """The values that the file labels as Refused or the like without declaring them, and those that stand apart."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    found = _apart(values, counts)
    for code, count in zip(values.tolist(), counts.tolist(), strict=True):
        if _NO_ANSWER.fullmatch(labels.get(code, "")):
            found[code] = count
    return found


def warning(suspects: Suspects) -> list[str]:
    columns = [spell(name) for name, codes in suspects.items() if codes]
    if not columns:
        return []
    codes = sorted({code for each in suspects.values() for code in each})
    cells = sum(count for each in suspects.values() for count in each.values())
    subject = f"The value {label(codes[0])} looks like a code"
    if len(codes) > 1:
        subject = f"The values {listing(map(label, codes))} look like codes"
    where = f"{'1 cell' if cells == 1 else f'{cells:,} cells'} of {listing(columns, 6)}"
    return [f"{subject} for a missing answer, but counted as data in {where}. If so, {remedy(codes)}."]


def remedy(codes: Iterable[Level]) -> str:
    written = (f'"{code}"' if isinstance(code, str) else label(code) for code in codes)
    return f"write na = [{', '.join(written)}] in the data line"


def _apart(values: Array, counts: Array) -> dict[float, int]:
    """Those of the sorted, distinct values that look like codes, and lie beyond a gap at either end."""
    if np.array_equal(values, -values[::-1]):  # a scale such as -2, -1, 1, 2
        return {}
    low, high = 0, len(values)
    for _ in range(2):  # a code at one end can hide one at the other
        high -= _beyond_gap(values[low:high], counts[low:high], 1.0)
        low += _beyond_gap(-values[low:high][::-1], counts[low:high][::-1], -1.0)
    ends = [*range(low), *range(high, len(values))]
    return {float(f"{values[k]:.7g}") if values[k] % 1 else float(values[k]): int(counts[k]) for k in ends}


def _beyond_gap(values: Array, counts: Array, sign: float) -> int:
    """How many of the greatest values are codes with a gap under them that the tail of the rest does not explain."""
    found = 0
    for size in range(1, len(values) - 1):
        code, rest, often = values[-size], values[:-size], counts[:-size]
        if sign * code not in _CODES or often.sum() < _FEWEST:
            break
        if abs(code) < 10 and counts[-size:].sum() > often.sum():  # most of a short scale is no code
            break
        gap, step = code - rest[-1], np.diff(rest).min()
        inward = np.searchsorted(np.cumsum(often[::-1]), min(_TAIL, max(4, often.sum() // 4)))
        tail = rest[-1] - rest[::-1][inward]
        is_only_negative = sign < 0 and code >= 7 and rest[-1] <= 0 and often.sum() >= 2 * _TAIL
        if gap > 2 * tail + step or (gap > rest[-1] - rest[0] and len(rest) > 2) or is_only_negative:
            found = size
    return found
