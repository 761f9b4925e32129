"""The strengths of the edges as a heat map. White is an exact zero, and every edge has at least a tint.

Any graph of the mean side stands above the diagonal.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap

from posdsl.compiler.forms.packing import Array
from posdsl.plots.canvas import GREY, INK, NEGATIVE, POSITIVE, Lettering, group_title, panels
from posdsl.views.edges import Content, capped, is_directed, mean_side, measure, sides, strengths, whole_mean_side

_MOST_WRITTEN = 14  # variables, for numbers in the cells
_MOST_UNSORTED = 20
_MOST_LABELLED = 200
_STOPS = [(0, "#7F3500"), (0.15, NEGATIVE), (0.4999, "#FBE6D6"), (0.5001, "#DAEBF5"), (0.85, POSITIVE), (1, "#003F66")]
COLOURS = LinearSegmentedColormap.from_list("signs", _STOPS).with_extremes(bad="white")


def _clustered(strength: Array) -> Array:
    """An order in which strongly linked variables are neighbours."""
    from scipy.cluster.hierarchy import leaves_list, linkage
    from scipy.spatial.distance import squareform

    if len(strength) <= _MOST_UNSORTED or not strength.any():
        return np.arange(len(strength))
    distances = squareform((1 - strength / strength.max()).round(9), checks=False)
    return leaves_list(linkage(distances, "average", optimal_ordering=len(strength) <= 500))


def _order(content: Content, matrices: dict[str, Array]) -> Array:
    places = {name: v for v, name in enumerate(content["variables"])}
    if is_directed(content):
        return np.array([places[name] for name in content["estimate"]["order"]])
    strength = np.abs(list(matrices.values())).max(axis=0)
    if "twins" not in content:
        return _clustered(strength)
    twins = np.array([[places[name] for name in pair] for pair in content["twins"]]).T
    order = twins[:, _clustered(np.sum([strength[np.ix_(side, side)] for side in twins], axis=0))].ravel()
    return np.append(order, np.setdiff1d(np.arange(len(places)), order))


def _write_numbers(ax: Axes, values: Array, top: float, font: float) -> None:
    for row, column in np.argwhere(values):
        value = values[row, column]
        text = f"{value:.{2 if top < 10 else 1}f}".replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")
        colour = "white" if abs(value) > 0.55 * top else INK
        ax.text(column, row, text, ha="center", va="center", fontsize=font, color=colour)


def draw(content: Content, ax: Axes | None) -> Axes:
    matrices, d = strengths(content), len(content["variables"])
    order, below = _order(content, capped(strengths(sides(content)[0]))), np.tri(d, dtype=bool)
    above = whole_mean_side(content) if "mean_edges" in content else {}
    lettering = Lettering([*content["variables"], *(group_title(content, group) for group in matrices)])
    labels = [lettering.shown(content["variables"][v]) for v in order] if d <= _MOST_LABELLED else []
    side = (
        max(32.0 * d, 130) if d <= _MOST_WRITTEN else float(np.clip(12 * d, 300, max(500, 5 * len(labels))))
    )  # points
    font = min(9.0, 0.8 * side / d)
    margin = max((lettering.width(label, font) for label in labels), default=0.0) + 30
    axes = panels(ax, len(matrices), (side + margin) / 72, (side + margin) / 72, 0.9)
    if ax is not None:
        side = 0.85 * min(axes[0].bbox.size) * 72 / ax.figure.dpi
        font = min(9.0, 0.8 * side / d)
    sizes = np.abs(np.concatenate([matrix[matrix != 0] for matrix in (*matrices.values(), *above.values())]))
    # Among thousands of edges, a few strong ones would leave the rest too pale to see.
    finite = sizes[np.isfinite(sizes)]
    top = float(np.quantile(finite, 0.95 if len(finite) > 2000 else 1.0)) if len(finite) else 1.0
    for each, (group, matrix) in zip(axes, matrices.items(), strict=True):
        values = matrix.T[np.ix_(order, order)]  # a row for each child, as in Lambda
        if above:
            values = np.where(below, values, above[group][np.ix_(order, order)])
        blend = "nearest" if d <= 1000 else "antialiased"
        shades = np.ma.masked_equal(np.clip(values, -top, top), 0)
        image = each.imshow(shades, COLOURS, vmin=-top, vmax=top, interpolation=blend)
        each.imshow(np.ma.masked_equal(np.eye(d, dtype=np.int8), 0), ListedColormap(["#DDDDDD"]), interpolation=blend)
        each.set_xticks(range(len(labels)), labels, rotation=90, **lettering.style(font))
        each.set_yticks(range(len(labels)), labels, **lettering.style(font))
        each.tick_params(length=0)
        each.grid(False)
        each.spines[:].set(color=GREY, linewidth=0.6)
        if d <= _MOST_WRITTEN:
            _write_numbers(each, values, top, min(8.0, side / d / 3.6))
        for boundary in {k * len(content.get("twins", ())) for k in (1, 2)} - {0, d}:
            each.axhline(boundary - 0.5, color=INK, linewidth=0.6)
            each.axvline(boundary - 0.5, color=INK, linewidth=0.6)
        if is_directed(content):
            each.set(xlabel="parent", ylabel="child")
        elif not labels:
            each.set_xlabel(f"{d:,} variables, with linked ones side by side")
        if group:
            each.set_title(lettering.shown(group_title(content, group), 70), **lettering.style(10))
    last = axes[-1]
    bar = last.figure.colorbar(
        image,
        cax=last.inset_axes((1.04, 0.15, min(0.05, 12 / side), 0.7)),
        extend="both" if top < sizes.max(initial=0.0) else "neither",
    )
    shown = f"below: {measure(content)}; above: {measure(mean_side(content))}\n" if above else f"{measure(content)} "
    bar.set_label(f"{shown}(white: no edge)", fontsize=min(10.0, side / 20))
    bar.ax.tick_params(labelsize=min(9.0, side / 20))
    return last
