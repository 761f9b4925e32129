"""The correlation of two normal variables of which one or both are seen only as levels, by maximum likelihood.

With the thresholds fixed, each pair has a likelihood in the one number rho. Its score is brought to zero by Newton's
method inside a bracket. A cell's probability is the integral over rho of the density at its corners (Plackett's
identity), which is taken from rho = 0, or from rho = 1 where that would lose a small probability to rounding.
"""

from __future__ import annotations

import math

import numpy as np

from posdsl.backends.compiled import kernel
from posdsl.compiler.forms.packing import Array

LARGEST = 0.9999  # correlation that is returned; nearer to 1, the statistic would be singular to rounding
_STEP = 1e-6  # a Newton step so small leaves an error of about its square
_MOST_STEPS = 100  # bisection alone needs 40
_SMALLEST_PLAIN = 1e-7  # probability that the integral from 0, with its error of about 1e-15, still gives to 8 digits
_STRONG = 0.9  # correlation, beyond which the integral from 0 would need more nodes
_FAR_TAIL = 30.0  # standard deviations, a little short of where the normal tail underflows
_NEGLIGIBLE = 34.0  # fall in the logarithm of an integrand
_UNDERFLOW = 750.0  # exp of minus this is 0
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_WEAK = 0.4  # correlation, up to which the few nodes reach rounding error
_TWO_PI = 2 * math.pi


@kernel
def polychoric_pairs(ranks: Array, sizes: Array, cuts: Array, pairs: Array) -> tuple[Array, Array]:
    """The correlation of each pair of rows of `ranks`, in which -1 is missing, and whether its table was smoothed.

    Variable i has sizes[i] levels, with the thresholds cuts[i, : sizes[i] + 1] from -inf to inf. A pair in which one
    is constant gets NaN.
    """
    found, smoothed = np.empty(len(pairs)), np.zeros(len(pairs), np.bool_)
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        padded = np.zeros((sizes[i] + 1, sizes[j] + 1))
        for row in range(ranks.shape[1]):
            padded[ranks[i, row] + 1, ranks[j, row] + 1] += 1
        table = np.empty((sizes[i], sizes[j]))
        for a in range(sizes[i]):
            for b in range(sizes[j]):
                table[a, b] = padded[a + 1, b + 1]
        start, smoothed[k] = _prepare(table)
        found[k] = start if math.isnan(start) else _polychoric(table, cuts[i], cuts[j], start)
    return found, smoothed


@kernel
def _prepare(table: Array) -> tuple[float, bool]:
    """The correlation of the ranks, as a start, and whether the table had to be smoothed.

    If no two rows of the data are in opposite orders, or no two in the same order, the likelihood rises all the way to
    1 or -1, however few the rows. The table is then moved towards independence, with its margins kept, until its
    empty cells hold half an observation; but never more than half the way, so that the sign stays.
    """
    height, width = table.shape
    rows, columns, total = np.zeros(height), np.zeros(width), 0.0
    mean_a = mean_b = 0.0
    for a in range(height):
        for b in range(width):
            rows[a] += table[a, b]
            columns[b] += table[a, b]
            total += table[a, b]
            mean_a += a * table[a, b]
            mean_b += b * table[a, b]
    square_a = square_b = product = empty = 0.0
    leftmost, rightmost, rises, falls = width, -1, False, False  # of the cells in the rows above
    for a in range(height):
        first, last = leftmost, rightmost
        for b in range(width):
            if table[a, b] == 0:
                empty += rows[a] * columns[b] / total
                continue
            x, y = a - mean_a / total, b - mean_b / total
            square_a += table[a, b] * x * x
            square_b += table[a, b] * y * y
            product += table[a, b] * x * y
            rises, falls = rises or b > leftmost, falls or b < rightmost
            first, last = min(first, b), max(last, b)
        leftmost, rightmost = first, last
    if not (rises or falls):
        return math.nan, False
    start = product / math.sqrt(square_a * square_b)
    if rises and falls:
        return start, False
    share = min(0.5, 0.5 / empty)
    for a in range(height):
        for b in range(width):
            table[a, b] += share * (rows[a] * columns[b] / total - table[a, b])
    return start, True


@kernel
def _polychoric(table: Array, first: Array, second: Array, start: float) -> float:
    corners = np.zeros((3, table.shape[0] + 1, table.shape[1] + 1))
    rho, low, high = max(-_STRONG, min(_STRONG, start)), -LARGEST, LARGEST
    for _ in range(_MOST_STEPS):
        score, slope = _table_score(table, first, second, rho, abs(rho) > _STRONG, corners)
        if math.isnan(score):
            score, slope = _table_score(table, first, second, rho, True, corners)
        rho, low, high, is_done = _advance(rho, score, slope, low, high)
        if is_done:
            break
    return rho


@kernel
def _advance(rho: float, score: float, slope: float, low: float, high: float) -> tuple[float, float, float, bool]:
    """The next point and the bracket, by Newton's step if that stays inside it, and whether the search is over."""
    if score > 0:
        low = rho
    else:
        high = rho
    if slope < 0 and low <= rho - score / slope <= high:
        return rho - score / slope, low, high, abs(score / slope) < _STEP * (1 - rho * rho)
    return (low + high) / 2, low, high, high - low < _STEP * _STEP


@kernel
def _table_score(
    table: Array, first: Array, second: Array, rho: float, from_end: bool, corners: Array
) -> tuple[float, float]:
    """The first two derivatives of the log-likelihood, or NaN if a cell is too rare for the integral from 0."""
    height, width = table.shape
    rest, sign = 1 - rho * rho, math.copysign(1.0, rho)
    for a in range(1, height):
        for b in range(1, width):
            h, k = first[a], second[b]
            density = math.exp(-(h * h - 2 * rho * h * k + k * k) / (2 * rest)) / (_TWO_PI * math.sqrt(rest))
            corners[0, a, b] = -sign * _to_end(h, sign * k, abs(rho)) if from_end else 0.0
            corners[1, a, b] = density
            corners[2, a, b] = density * (rho * rest + h * k * (1 + rho * rho) - rho * (h * h + k * k)) / (rest * rest)
    if not from_end:
        _add_from_zero(corners[0], first, second, rho)
    score = slope = 0.0
    for a in range(height):
        for b in range(width):
            if table[a, b] == 0:
                continue
            if from_end:
                one, other = sign * second[b], sign * second[b + 1]
                p = _between(max(first[a], min(one, other)), min(first[a + 1], max(one, other)))
            else:
                p = _between(first[a], first[a + 1]) * _between(second[b], second[b + 1])
            p += _across(corners[0], a, b)
            if not from_end and p < _SMALLEST_PLAIN:
                return math.nan, math.nan
            if p < 1e-300:  # an observed cell has become impossible, so the maximum is nearer to 0
                return -sign, 0.0
            ratio = _across(corners[1], a, b) / p
            score += table[a, b] * ratio
            slope += table[a, b] * (_across(corners[2], a, b) / p - ratio * ratio)
    return score, slope


@kernel
def _across(corners: Array, a: int, b: int) -> float:
    return corners[a + 1, b + 1] - corners[a, b + 1] - corners[a + 1, b] + corners[a, b]


@kernel
def _add_from_zero(integrals: Array, first: Array, second: Array, rho: float) -> None:
    """At each inner corner, the integral of the density over correlations sin(t) from 0 to rho."""
    half, is_weak = math.asin(rho) / 2, abs(rho) < _WEAK
    for node in range(len(_FEW_NODES) if is_weak else len(_NODES)):
        r = math.sin(half * (1 + (_FEW_NODES[node] if is_weak else _NODES[node])))
        weight, scale = half * (_FEW_WEIGHTS[node] if is_weak else _WEIGHTS[node]) / _TWO_PI, -0.5 / (1 - r * r)
        for a in range(1, integrals.shape[0] - 1):
            for b in range(1, integrals.shape[1] - 1):
                h, k = first[a], second[b]
                integrals[a, b] += weight * math.exp(scale * (h * h - 2 * r * h * k + k * k))


@kernel
def _to_end(h: float, k: float, rho: float) -> float:
    """The integral of the density at (h, k) over correlations cos(t) from rho to 1, to a small relative error.

    The integrand is exp(-(h - k)² / (2 sin² t) - h k / (1 + cos t)) / 2π. It is summed in panels of log t, which
    narrow where it falls steeply.
    """
    gap, top = (h - k) * (h - k) / 2, math.acos(rho)
    steepness, total = gap / (1 - rho * rho), 0.0
    steepest = min(steepness + abs(h * k) + _NEGLIGIBLE, _UNDERFLOW)
    while top > 1e-14 and steepness < steepest:
        half = 0.5 / (1.5 + steepness / 2 + abs(h * k) * top * top / 4)
        for node in range(len(_FEW_NODES)):
            t = top * math.exp(half * (_FEW_NODES[node] - 1))
            total += half * _FEW_WEIGHTS[node] * t * math.exp(-gap / _square(math.sin(t)) - h * k / (1 + math.cos(t)))
        top *= math.exp(-2 * half)
        steepness = gap / _square(math.sin(top))
    return total / _TWO_PI


@kernel
def _square(x: float) -> float:
    return x * x


@kernel
def _between(low: float, high: float) -> float:
    """The standard normal probability of an interval, from the tail that keeps its digits."""
    if low >= high:
        return 0.0
    if low > 0:
        low, high = -high, -low
    return (math.erfc(-high / math.sqrt(2)) - math.erfc(-low / math.sqrt(2))) / 2


@kernel
def polyserial(scores: Array, ranks: Array, cuts: Array, start: float) -> float:
    """The correlation of standardised `scores` with the normal variable behind `ranks`. Neither has gaps.

    It maximises the sum over rows of log P(cuts[rank] < rho score + sqrt(1 - rho²) Z < cuts[rank + 1]).
    """
    rho, low, high = max(-_STRONG, min(_STRONG, start)), -LARGEST, LARGEST
    for _ in range(_MOST_STEPS):
        score = slope = 0.0
        for row in range(len(scores)):
            first, second = _row_score(scores[row], cuts[ranks[row]], cuts[ranks[row] + 1], rho)
            score += first
            slope += second
        rho, low, high, is_done = _advance(rho, score, slope, low, high)
        if is_done:
            break
    return rho


@kernel
def _row_score(z: float, below: float, above: float, rho: float) -> tuple[float, float]:
    rest = 1 - rho * rho
    spread = math.sqrt(rest)
    lower, upper = (below - rho * z) / spread, (above - rho * z) / spread
    first = second = 0.0
    for cut, u, sign in ((below, lower, -1.0), (above, upper, 1.0)):
        if math.isinf(cut):
            continue
        speed = (rho * cut - z) / (rest * spread)
        turn = cut / (rest * spread) + 3 * rho * speed / rest
        if sign * u < -_FAR_TAIL:  # log P is -u² / 2 - log |u| and a constant, to 1 / u²
            return -(u + 1 / u) * speed, -(1 - 1 / (u * u)) * speed * speed - (u + 1 / u) * turn
        density = sign * math.exp(-u * u / 2) / math.sqrt(_TWO_PI)
        first += density * speed
        second += density * (turn - u * speed * speed)
    p = _between(lower, upper)
    return first / p, second / p - _square(first / p)
