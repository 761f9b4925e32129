"""Where the labels of a network go. Lengths are in points, and nothing is random.

`strength` is a symmetric matrix of absolute strengths, and `sizes` holds the width and height of each label.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from posdsl.compiler.forms.packing import Array

_MOST_REFINED = 1000  # variables in a component; a larger one keeps its classical scaling
_PIVOTS = 100
MOST_ON_ARC = 12  # pairs of twins
_MOST_LAYERS = 16
_GOLDEN = np.pi * (3 - np.sqrt(5))


def _spiral(count: int) -> Array:
    """Distinct small offsets, which part the points that the graph does not tell apart."""
    k = np.arange(1, count + 1)
    return np.sqrt(k / count)[:, None] * np.column_stack([np.cos(k * _GOLDEN), np.sin(k * _GOLDEN)])


def edge_lengths(strength: Array) -> csr_array:
    """A strong edge is short: the more so the denser the graph, where the strengths are all the shape there is."""
    lengths = csr_array(strength)
    degree = lengths.nnz / lengths.shape[0]
    shortest, longest = (0.2, 8.0) if lengths.shape[0] > 100 and degree > 8 else (0.9, np.clip(0.4 * degree, 1.4, 3.5))
    ratios = np.quantile(lengths.data, 0.9) / lengths.data
    lengths.data = (ratios ** (1.0 if shortest < 0.5 else 0.5)).clip(shortest, longest).round(6)
    return lengths


def classical(lengths: csr_array) -> Array:
    """Classical scaling from the distances to some pivots (Brandes and Pich 2006)."""
    pivots = np.unique(np.linspace(0, lengths.shape[0] - 1, _PIVOTS).astype(int))
    distances = dijkstra(lengths, indices=pivots).T
    centred = distances**2 - (distances**2).mean(axis=0)
    vectors, values, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    points = vectors[:, :2] * np.sqrt(values[:2])
    points *= np.where(_spiral(len(points))[:, 0] @ points < 0, -1, 1)  # a singular vector has no sign of its own
    return points * distances.mean() / cdist(points, points[pivots]).mean() + 0.05 * _spiral(len(points))


def _relaxed(points: Array, distances: Array, free: slice) -> tuple[float, Array]:
    """Stress majorisation (Gansner, Koren and North 2004), moving the free coordinates only."""
    weights = np.divide(1.0, distances**2, out=np.zeros_like(distances), where=distances > 0)
    inverse, points = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1.0), points.copy()
    wanted = weights * distances
    for _ in range(120):
        pulls = wanted / np.maximum(cdist(points, points), 1e-9)
        points[:, free] = (inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points))[:, free]
    return round(float((weights * (cdist(points, points) - distances) ** 2).sum()), 6), points


def _component(strength: Array, depths: Array | None) -> Array:
    """In units of a strong edge."""
    count = len(strength)
    if count <= 2:
        return np.column_stack([np.arange(count), np.zeros(count)] if depths is None else [np.zeros(count), -depths])
    lengths = edge_lengths(strength)
    starts = [classical(lengths)]
    if count > _MOST_REFINED:
        return starts[0]
    if count <= 60:
        starts += [np.roll(_spiral(count), shift, axis=0) * np.sqrt(count) for shift in range(min(count, 8))]
    if depths is not None:
        starts = [np.column_stack([start[:, 0], -0.8 * depths]) for start in starts]
    distances, free = dijkstra(lengths), slice(None if depths is None else 1)
    distances *= 1.0 if depths is None else max(1.0, 0.6 * depths.max() / distances.max())
    points = min((_relaxed(start, distances, free) for start in starts), key=lambda found: found[0])[1]
    if depths is None:  # lay the long axis flat
        (a, b), (_, c) = np.cov(points.T)
        angle = np.arctan2(round(2 * b, 9), round(a - c, 9)) / 2
        points = points @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return points


def _separated(points: Array, sizes: Array, sideways: bool) -> Array:
    """Push apart the boxes that overlap, and widen the whole for as long as that is not enough."""
    points, nudge = points.astype(float), 0.3 * _spiral(len(points)) * [1, not sideways]
    points += nudge
    for attempt in range(1, 3000):
        i, j = KDTree(points / sizes.max(axis=0)).query_pairs(1.0, p=np.inf, output_type="ndarray").T
        apart = points[i] - points[j]
        overlap = (sizes[i] + sizes[j]) / 2 - np.abs(apart)
        if not (clash := (overlap > 0).all(axis=1)).any():
            break
        i, j, apart, overlap = i[clash], j[clash], apart[clash], overlap[clash]
        axis = np.zeros(len(i), dtype=int) if sideways else overlap.argmin(axis=1)
        pushes = (np.where(apart < 0, -0.5, 0.5) * (overlap + 0.4))[np.arange(len(i)), axis]
        np.add.at(points, (i, axis), pushes)
        np.add.at(points, (j, axis), -pushes)
        if attempt % 25 == 0:
            points *= 1.04
    return points


def free_layout(strength: Array, sizes: Array, depths: Array | None = None, aspect: float = 1.3) -> Array:
    """Each component by itself, in rows from the largest down. With depths, parents stand above their children."""
    count, labels = connected_components(csr_array(strength), directed=False)
    padded = sizes + sizes[:, 1].max() * (0.7 if len(sizes) <= 60 else 0.3)
    unit = np.sqrt(padded.prod(axis=1).mean()) * (1.0 + 3.5 / len(sizes) ** 0.45)
    layers = depths if depths is not None and depths.max() < _MOST_LAYERS else None
    parts = []
    for members in sorted((np.flatnonzero(labels == k) for k in range(count)), key=lambda each: -len(each)):
        points = unit * _component(strength[np.ix_(members, members)], None if layers is None else layers[members])
        boxes = padded[members] + sizes[0, 1] * (0.7 if 20 < len(members) <= 100 else 0.0)  # room to see the edges
        if len(members) > 20:  # the length of the paths says little about the room that the labels need
            points -= np.median(points, axis=0)
            points *= (np.linalg.norm(points, axis=1, keepdims=True) + 0.5 * unit) ** -0.25  # draw the stragglers in
            points *= np.sqrt(2.4 * boxes.prod(axis=1).sum() / (12 * points.var(axis=0).mean()))
        if layers is not None:
            points[:, 1] = -layers[members] * padded[0, 1] * (2.0 if layers.max() < 8 else 1.4)
        points = _separated(points, boxes, layers is not None)
        points -= (points - padded[members] / 2).min(axis=0)
        parts.append((members, points, (points + padded[members] / 2).max(axis=0)))
    width = max(max(box[0] for *_, box in parts), np.sqrt(aspect * sum(box.prod() for *_, box in parts)))
    rows: list[list[tuple[Array, Array, Array]]] = [[]]
    for part in parts:
        if rows[-1] and sum(box[0] for *_, box in [*rows[-1], part]) > width:
            rows.append([])
        rows[-1].append(part)
    placed, top = np.empty((len(sizes), 2)), 0.0
    for row in rows:
        left, height = -sum(box[0] for *_, box in row) / 2, max(box[1] for *_, box in row)
        for members, points, box in row:
            placed[members] = points + np.array([left, top - (height + box[1]) / 2])
            left += box[0]
        top -= height
    return placed


def inner_ends(points: Array, sizes: Array) -> Array:
    """Chords between these points of the labels on two arcs pass under no other label."""
    return points - np.sign(points) * (sizes[:, :1] / 2 - 2) * [1, 0]


def mirrored_layout(strength: Array, sizes: Array, twins: Array) -> Array:
    """Twins, whose labels have one size, face each other across x = 0. The other variables stand on that line."""
    left, right = twins
    folded = sum(strength[np.ix_(a, b)] for a in twins for b in twins) * (1 - np.eye(len(left)))
    boxes, height = sizes[left], sizes[:, 1].max()
    if len(left) <= MOST_ON_ARC:
        rank = np.argsort(np.argsort(-free_layout(folded, boxes)[:, 0], kind="stable"))
        y = (len(left) - 1) / 2 - rank
        half = np.column_stack([-np.sqrt((len(left) / 2) ** 2 - y**2) * 1.15, y]) * height * (1.6 + 6 / len(left))
        half[:, 0] -= boxes[:, 0] / 2  # the inner ends of the labels lie on the arc
    else:
        half = free_layout(folded, boxes, aspect=0.6)
        across = strength[np.ix_(left, right)].sum(axis=1) + strength[np.ix_(right, left)].sum(axis=1)
        half[:, 0] *= -1 if across @ (half[:, 0] - half[:, 0].mean()) < 0 else 1  # keep the edges across short
    alone = np.setdiff1d(np.arange(len(sizes)), twins)
    half[:, 0] -= (half[:, 0] + boxes[:, 0] / 2).max() + sizes[alone, 0].max(initial=0.0) / 2 + 2.2 * height
    points = np.zeros((len(sizes), 2))
    points[left], points[right] = half, half * [-1, 1]
    points[alone, 1] = half[:, 1].max() + 2.5 * height * (1 - np.arange(len(alone))) - 0.9 * height
    return points
