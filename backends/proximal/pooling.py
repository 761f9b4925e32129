"""The loops of the proximal maps that tie elements together. Each pool of tied elements has a level and a mass."""

from __future__ import annotations

import numpy as np

from posdsl.backends.compiled import kernel
from posdsl.compiler.forms.packing import Array


@kernel
def pool(values: Array, order: Array, t: Array, weights: Array, labels: Array) -> tuple[Array, Array]:
    """The falling fit to each row, in its falling `order`, less t weights: adjacent violators are pooled."""
    levels, masses, top = np.empty(values.size), np.empty(values.size), 0
    for row in range(len(values)):
        first = top
        for k in range(len(weights)):
            level, mass = values[row, order[row, k]] - t[row] * weights[k], 1.0
            while top > first and levels[top - 1] <= level:
                top -= 1
                level = (level * mass + levels[top] * masses[top]) / (mass + masses[top])
                mass += masses[top]
            levels[top], masses[top] = level, mass
            top += 1
        k = 0
        for label in range(first, top):
            for _ in range(int(masses[label])):
                labels[row, order[row, k]] = label
                k += 1
    return levels[:top], masses[:top]


@kernel
def divide(
    values: Array, mass: Array, order: Array, t: Array, weights: Array, positive: bool, labels: Array
) -> tuple[Array, Array]:
    """The same where each element has a mass, so that the order of the fit is not known beforehand.

    Try one level for a whole set. Those that would rise from it are the k that pull hardest, for the k at which their
    pulls most exceed the k first weights. They and the rest are then fitted apart. If `positive`, a set that stays
    below zero is not divided further.
    """
    levels, masses, count = np.empty(values.size), np.empty(values.size), 0
    ends = np.empty(len(weights) + 1, np.int64)
    for row in range(len(values)):
        start, depth, ends[0] = 0, 0, len(weights)
        while depth >= 0:
            members, moment, total = order[row, start : ends[depth]], 0.0, 0.0
            for k, i in enumerate(members):
                moment += mass[row, i] * values[row, i] - t[row] * weights[start + k]
                total += mass[row, i]
            level, cut = max(moment / total, 0.0) if positive else moment / total, 0
            if len(members) > 1:
                pulls = mass[row][members] * (level - values[row][members])
                ranks = np.argsort(pulls, kind="mergesort")
                members[:] = members[ranks]
                gain = best = 0.0
                for k in range(len(members) - 1):
                    gain -= pulls[ranks[k]] + t[row] * weights[start + k]
                    if gain > best:
                        best, cut = gain, k + 1
            if cut:
                depth += 1
                ends[depth] = start + cut
                continue
            for i in members:
                labels[row, i] = count
            levels[count], masses[count] = level, total
            count, start, depth = count + 1, ends[depth], depth - 1
    return levels[:count], masses[:count]


@kernel
def fuse(values: Array, mass: Array, weights: Array, fitted: Array, flows: Array) -> None:
    """Minimise sum mass (fitted - values)^2 / 2 + sum weights[k] |fitted[k] - fitted[k + 1]|. The last weight is zero.

    A run of equal values grows while some level keeps every flow along it within its weight (the taut string).
    `flows[k]` is the multiplier of the k-th difference.
    """
    start, inflow = 0, 0.0
    while start < len(values):
        moment, total, low, high, lowest, highest = inflow, 0.0, -np.inf, np.inf, start, start
        level, end, outflow = 0.0, start, 0.0
        for k in range(start, len(values)):
            moment, total = moment + mass[k] * values[k], total + mass[k]
            below, above = (moment - weights[k]) / total, (moment + weights[k]) / total
            if below > high:
                level, end, outflow = high, highest, -weights[highest]
                break
            if above < low:
                level, end, outflow = low, lowest, weights[lowest]
                break
            if weights[k] == 0:
                level, end = below, k
                break
            if below >= low:
                low, lowest = below, k
            if above <= high:
                high, highest = above, k
        for k in range(start, end + 1):
            inflow += mass[k] * (values[k] - level)
            fitted[k], flows[k] = level, inflow
        start, inflow, flows[end] = end + 1, outflow, outflow
