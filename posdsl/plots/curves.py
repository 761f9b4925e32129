"""The course of each edge of a network: straight, or bent so as not to seem to end at a label that it passes."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from posdsl.compiler.forms.packing import Array

_BENDS = (0.0, 0.1, -0.1, 0.18, -0.18, 0.27, -0.27, 0.38, -0.38, 0.5, -0.5)  # as shares of the edge's length
_MOST_ROUTED = 40_000  # edges times labels; past that, the weaker edges stay straight
_STEPS = 41


def _curve(start: Array, end: Array, bend: float, t: Array) -> Array:
    """Points on a quadratic Bezier curve."""
    normal = (end - start)[::-1] * [-1, 1]
    return start + t[:, None] * (end - start) + (2 * t * (1 - t) * bend)[:, None] * normal


def _within(curve: Array, points: Array, sizes: Array, margin: float) -> Array:
    """For each point of the curve and each label, whether the one is in the other."""
    return (np.abs(curve[:, None] - points) < sizes / 2 + margin).all(axis=2)


def routes(anchors: Array, points: Array, sizes: Array, ends: Array, trimmed: bool) -> list[Array]:
    """A line between anchors for each edge, given weakest first. Trimmed, it stops at the label of its head."""
    lines, t = [], np.linspace(0, 1, _STEPS)
    for k, (i, j) in enumerate(ends.T):
        routed = (ends.shape[1] - k) * len(points) <= _MOST_ROUTED
        best, least, start, end = 0.0, np.inf, anchors[i], anchors[j]
        span = np.linalg.norm(end - start) / sizes[i, 1]  # a long detour costs more than a short one
        # Bending first away from x = 0, and else upwards, gives twin edges mirrored courses.
        outward = round((start[1] - end[1]) * (start[0] + end[0]), 6) or end[0] - start[0]
        for bend in np.copysign(1.0, outward) * np.array(_BENDS if routed else ()):
            crossed = _within(_curve(start, end, bend, t), points, sizes, 2.0).sum(axis=0) > 0
            crossed[[i, j]] = False
            if (cost := crossed.sum() + 1.2 * abs(bend) + 0.15 * abs(bend) * span) < least:
                best, least = bend, cost
            if not crossed.any():
                break
        last = 1.0
        if trimmed:
            fine = np.linspace(0, 1, 400)
            last = fine[_within(_curve(start, end, best, fine), points[[j]], sizes[[j]], 0.5).argmax()]
        lines.append(_curve(start, end, best, last * (t if best else t[[0, -1]])))
    return lines


def arrow(line: Array, width: float) -> tuple[Array, Array]:
    """The shaft of a line, and the three corners of a head at its end."""
    length, tip = 4.5 + 1.2 * width, line[-1]
    shaft = line[:-1][np.linalg.norm(line[:-1] - tip, axis=1) > length]
    back = (shaft[-1] if len(shaft) else line[0]) - tip
    back /= max(float(np.linalg.norm(back)), 1e-9)
    base, side = tip + length * back, (1.7 + 0.7 * width) * back[::-1] * [-1, 1]
    return np.vstack([shaft, tip + 0.9 * length * back]), np.array([tip, base + side, base - side])


def _along(line: Array, shares: Array) -> Array:
    return np.column_stack([np.interp(shares, np.linspace(0, 1, len(line)), line[:, k]) for k in (0, 1)])


def mark_spots(lines: list[Array], marked: list[int], points: Array, sizes: Array) -> list[Array]:
    """For each marked line a place near its middle, clear of labels and of other lines where it can be."""
    if not marked:
        return []
    shares, count = 0.5 + np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) * 0.07, 2 * _STEPS
    tree, found = KDTree(np.vstack([_along(line, np.linspace(0, 1, count)) for line in lines])), []
    for k in marked:
        spots = _along(lines[k], shares)
        crossing = np.array([len({dot // count for dot in near} - {k}) for near in tree.query_ball_point(spots, 5.0)])
        found.append(spots[(crossing + 100 * _within(spots, points, sizes, 3.0).any(axis=1)).argmin()])
    return found
