"""A last row of totals or means, which is no part of the data."""

from __future__ import annotations

import re

import numpy as np

from posdsl.reading.cells import UNSAVED, number, quote
from posdsl.reading.columns import Floats

_SUMMARIES = frozenset(["total", "totals", "grand total", "sum", "mean", "average"])


def names_summary(label: str) -> bool:
    return label.strip(" :").lower() in _SUMMARIES


def judge_summary(line: str, label: str, cells: list[str], pieces: list[Floats]) -> tuple[bool, str]:
    """Whether to skip a row with such a label, and a note. Each of `pieces` has some of the rows above, as columns."""
    said = f"{line} starts with {quote(label)}"
    if set(cells) - {"", label} == {UNSAVED} or _sums_up(cells, pieces):
        return True, f"{said} and sums up the rows above it, so it was skipped."
    return False, f"{said} but was read as data; delete it if it is not."


def _sums_up(cells: list[str], pieces: list[Floats]) -> bool:
    """Whether the numbers in a row are the totals or the means of their columns, up to rounding."""
    row = np.array([number(cell) for cell in cells], dtype=float)
    given = np.isfinite(row)
    with np.errstate(all="ignore"):
        counts = np.sum([np.isfinite(piece).sum(axis=1) for piece in pieces], axis=0)
        totals = np.sum([np.nansum(piece, axis=1) for piece in pieces], axis=0)
        decimals = np.array([len(re.split("[.,]", f"{cell.strip()}.")[1]) for cell in cells])
        slack = 0.51 * 10.0**-decimals + 1e-9 * np.abs(row)
        is_total = (np.abs(row - totals) <= slack)[given].all()
        is_mean = (np.abs(row - totals / counts) <= slack)[given].all() and decimals[given].any()
    return bool(given.any() and (is_total or is_mean))
