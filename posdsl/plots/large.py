"""The network and the matrix of a result whose K is sparse, in time and memory that follow its edges.

No label could be read at this size, so variables are dots, and the drawing is pixels even in a vector format.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from posdsl.compiler.forms.packing import Array
from posdsl.plots import layout
from posdsl.plots.canvas import GREY, NEGATIVE, POSITIVE, panels
from posdsl.plots.matrix import COLOURS
from posdsl.views.edges import Content, measure, strengths

_SIDE = 9.0  # inches
_MOST_DRAWN = 100_000  # edges
_FEWEST_LAID_OUT = 12  # variables in a component; a smaller one is drawn on a circle
_THIN = 25  # the ratio of length to width from which a component is a thread, and is wound into a spiral
_CELLS = 600  # along a side of the matrix


def _wound(along: Array) -> Array:
    """Points in this order along a spiral, whose turns are two steps apart."""
    angles = np.sqrt(2 * np.pi * (np.argsort(np.argsort(along, kind="stable")) + 1))
    return (angles / np.pi)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def _component(strength: sparse.csr_array, start: int, end: int) -> Array:
    """Within a square whose area grows with the number of variables."""
    if (count := end - start) < _FEWEST_LAID_OUT:
        angles = 2 * np.pi * np.arange(count) / count
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        points = layout.classical(layout.edge_lengths(strength[start:end, start:end]))
        if points[:, 0].std() > _THIN * points[:, 1].std():
            points = _wound(points[:, 0])
    points = points - points.min(axis=0)
    return points * np.sqrt(count) / points.max()


def _layout(strength: sparse.csr_array) -> Array:
    """The components in rows, from the largest down. A variable without edges gets no place."""
    labels = connected_components(strength, directed=False)[1]
    sizes = np.bincount(labels)
    order = np.lexsort((labels, -sizes[labels]))
    strength, sizes = strength[order][:, order], -np.sort(-sizes[sizes > 1])
    ends, points = np.cumsum(sizes), np.full((len(order), 2), np.nan)
    width = np.sqrt(((np.sqrt(sizes) + 1) ** 2).sum())
    left = top = height = 0.0
    for start, end in zip(ends - sizes, ends, strict=True):
        own = _component(strength, start, end)
        box = own.max(axis=0) + 1
        if left and left + box[0] > width:
            left, top, height = 0.0, top + height, 0.0
        points[order[start:end]] = own + np.array([left, top])
        left, height = left + box[0], max(height, box[1])
    return points * [1, -1]


def network(content: Content, ax: Axes | None) -> Axes:
    matrix = strengths(content)[""]
    points, edges = _layout(abs(matrix)), sparse.triu(matrix, format="coo")
    ax, placed = panels(ax, 1, _SIDE, _SIDE)[0], ~np.isnan(points[:, 0])
    drawn = np.argsort(np.abs(edges.data), kind="stable")[-_MOST_DRAWN:]  # the strongest on top
    values, unit = edges.data[drawn], min(2.0, 80 / np.sqrt(max(placed.sum(), 1)))  # points
    shares = np.abs(values) / np.abs(values).max(initial=1e-300)
    colours = to_rgba_array([NEGATIVE, POSITIVE])[1 * (values > 0)]
    lines = np.stack([points[edges.row[drawn]], points[edges.col[drawn]]], axis=1)
    widths = unit * (0.2 + 1.3 * shares)
    ax.add_collection(LineCollection(list(lines), colors=colours, linewidths=widths, rasterized=True, gid="edges"))
    ax.plot(*points[placed].T, "o", color=GREY, markersize=1.8 * unit, markeredgewidth=0, zorder=0, rasterized=True)
    ax.set_aspect("equal")
    ax.set_axis_off()
    heading = f"{measure(content)}: {edges.nnz:,} edges among {placed.sum():,} variables"
    if edges.nnz > _MOST_DRAWN:
        heading += f", of which the strongest {_MOST_DRAWN:,} are drawn"
    if not placed.all():
        heading += f"\n{(~placed).sum():,} variables without edges are left out"
    signs = {"positive": (POSITIVE, values > 0), "negative": (NEGATIVE, values < 0)}
    keys = [Line2D([], [], color=colour, label=name) for name, (colour, marks) in signs.items() if marks.any()]
    keys = keys or [Line2D([], [], linestyle="none", label=" ")]
    ax.legend(handles=keys, title=heading, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    return ax


def matrix(content: Content, ax: Axes | None) -> Axes:
    """Each cell covers several variables, and shows the strongest edge among them."""
    values, d = sparse.csr_array(strengths(content)[""]), len(content["variables"])
    step = -(-d // _CELLS)
    cells, edges = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(values), True)) // step, values.tocoo()
    image, weakest_first = np.zeros((cells.max() + 1,) * 2), np.argsort(np.abs(edges.data), kind="stable")
    image[cells[edges.row[weakest_first]], cells[edges.col[weakest_first]]] = edges.data[weakest_first]
    ax, top = panels(ax, 1, _SIDE, _SIDE, 0.9)[0], float(np.abs(image).max()) or 1.0
    shown = ax.imshow(np.ma.masked_equal(image, 0), COLOURS, vmin=-top, vmax=top, interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    ax.set_xlabel(
        f"{d:,} variables, with linked ones side by side; a cell shows the strongest of {step} by {step} pairs"
    )
    ax.spines[:].set(color=GREY, linewidth=0.6)
    bar = ax.figure.colorbar(shown, cax=ax.inset_axes((1.04, 0.15, 0.02, 0.7)))
    bar.set_label(f"{measure(content)} (white: no edge)")
    return ax
