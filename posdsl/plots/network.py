"""The graph of a result. The data coordinates are points, so labels that are apart in the layout are so on paper."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch

from posdsl.compiler.families.catalogue import family_of
from posdsl.compiler.forms.packing import Array
from posdsl.plots import curves, layout
from posdsl.plots.canvas import GREY, INK, NEGATIVE, POSITIVE, Lettering, grid_shape, group_title, new_figure
from posdsl.views.edges import Content, capped, edge_ends, is_directed, is_mean_side, measure, sides, strengths

_MOST_LABELLED = 600  # variables; more are drawn as dots
_MOST_DRAWN = 2000  # edges
_PLAIN, _FLIPPED = "#F6F6F6", "#F7EE9E"
_TIE: dict[str, Any] = {"markerfacecolor": "white", "markeredgecolor": INK, "linestyle": "none"}

Ties = dict[frozenset[int], int]


@dataclass(frozen=True, eq=False)
class _Scene:
    """What the panels of all groups share. `top` is the largest strength, and `heaviest` the width of its line."""

    lettering: Lettering
    font: float
    labels: list[str]
    points: Array
    sizes: Array
    flipped: Array
    directed: bool
    ends: Array
    lines: list[Array]
    top: float
    heaviest: float

    def widths(self, values: Any) -> Array:
        return self.heaviest * (0.08 + 0.92 * np.abs(values) / self.top)


def _indices(content: Content, pairs: list[list[str]]) -> Array:
    return edge_ends({"variables": content["variables"], "edges": pairs})


def _depths(ends: Array, content: Content) -> Array:
    """The length of the longest directed path to each variable."""
    rank = {name: k for k, name in enumerate(content["estimate"]["order"])}
    depths = np.zeros(len(rank), dtype=np.int64)
    for parent, child in sorted(ends.T.tolist(), key=lambda arc: rank[content["variables"][arc[1]]]):
        depths[child] = max(depths[child], depths[parent] + 1)
    return depths


def _scene(content: Content, matrices: dict[str, Array]) -> _Scene:
    names, ends, d = content["variables"], edge_ends(content), len(content["variables"])
    lettering = Lettering([*names, *(group_title(content, group) for group in matrices)])
    font = 9.0 if d <= 40 else 7.0 if d <= 200 else 6.0
    labels = [lettering.shown(name) if d <= _MOST_LABELLED else "" for name in names]
    sizes = np.array([[max(lettering.width(label, font) + 0.9 * font, 1.6 * font), 1.6 * font] for label in labels])
    sizes = sizes if d <= _MOST_LABELLED else np.full((d, 2), 4.0)
    largest = np.abs([matrix[tuple(ends)] for matrix in matrices.values()]).max(axis=0)
    strength = np.zeros((d, d))
    strength[tuple(ends)] = strength[tuple(ends[::-1])] = np.maximum(largest, 1e-12)
    if "twins" in content:
        twins = _indices(content, content["twins"])
        sizes[twins] = sizes[twins].max(axis=0)
        points = layout.mirrored_layout(strength, sizes, twins)
    else:
        points = layout.free_layout(strength, sizes, _depths(ends, content) if is_directed(content) else None)
    ends = ends[:, np.argsort(largest.round(9), kind="stable")[-_MOST_DRAWN:]]  # the strongest on top
    on_arcs = 0 < len(content.get("twins", ())) <= layout.MOST_ON_ARC
    lines = curves.routes(
        layout.inner_ends(points, sizes) if on_arcs else points, points, sizes, ends, is_directed(content)
    )
    flipped, top = np.isin(names, content.get("flipped", [])), float(largest.max(initial=0.0)) or 1.0
    return _Scene(lettering, font, labels, points, sizes, flipped, is_directed(content), ends, lines, top, font / 2)


def _ties(content: Content, group: str) -> Ties:
    """For each tied entry, 0 if it is tied to its twin alone, and else the number of its class."""
    twins, twin = _indices(content, content.get("twins", [])), np.arange(len(content["variables"]))
    twin[twins[0]], twin[twins[1]] = twins[1], twins[0]
    if group and not is_mean_side(
        content
    ):  # a result with groups lists no ties, but those between twins show in K, or J
        K = content["estimate"][family_of(content).claim_kinds[0]][group]
        equal = np.argwhere(np.triu((K != 0) & (K[np.ix_(twin, twin)] == K))).tolist()
        return {frozenset(entry): 0 for entry in equal if set(entry) != set(twin[entry])}
    found: Ties = {}
    count = 0
    for tie in content.get("ties", ()):
        entries = [frozenset(entry) for entry in _indices(content, tie).T.tolist()]
        by_twins = len(entries) == 2 and entries[1] == set(twin[list(entries[0])])
        count += not by_twins
        found |= dict.fromkeys(entries, 0 if by_twins else count)
    return found


def _badge(ax: Axes, spot: Array, number: int, size: float) -> None:
    box = {"boxstyle": "circle,pad=0.18", "facecolor": "white", "edgecolor": INK, "linewidth": size / 12}
    ax.text(spot[0], spot[1], str(number), fontsize=size, color=INK, ha="center", va="center", bbox=box, zorder=6)


def _draw_edges(ax: Axes, scene: _Scene, matrix: Array, ties: Ties, shift: Array, scale: float) -> None:
    values = matrix[tuple(scene.ends)]
    if not len(present := np.flatnonzero(values)):
        return
    values, lines = values[present], [scene.lines[k] + shift for k in present]
    widths, faintest = scene.widths(values), 0.5 if len(values) <= 300 else 0.1
    colours = to_rgba_array([POSITIVE if value > 0 else NEGATIVE for value in values])
    # Tints, not transparency, keep the head and the shaft of an arrow one colour.
    depth = np.minimum(1, faintest + np.abs(values) / min(0.7 * scene.top, np.quantile(np.abs(values), 0.97)))
    colours[:, :3] = 1 - (1 - colours[:, :3]) * depth[:, None]
    if scene.directed:
        shafts, heads = zip(*map(curves.arrow, lines, widths), strict=True)
        lines = list(shafts)
        ax.add_collection(PolyCollection(heads, facecolors=colours, linewidths=0, zorder=2, gid="arrows"))
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=widths * scale, zorder=1, gid="edges"))
    numbers = [ties.get(frozenset(entry)) for entry in scene.ends.T[present].tolist()]
    marked, diamonds = [k for k, number in enumerate(numbers) if number is not None], []
    for k, spot in zip(marked, curves.mark_spots(lines, marked, scene.points + shift, scene.sizes), strict=True):
        if number := numbers[k]:
            _badge(ax, spot, number, 0.7 * scene.font * scale)
        else:
            diamonds.append(spot)
    if diamonds:
        size = scene.font * scale
        ax.plot(
            *np.array(diamonds).T, "D", markersize=size / 2, markeredgewidth=size / 11, zorder=3, gid="ties", **_TIE
        )


def _draw_labels(ax: Axes, scene: _Scene, ties: Ties, shift: Array, scale: float) -> None:
    style = scene.lettering.style(scene.font * scale)
    style.update(ha="center", va="center_baseline", color=INK)
    for v, (point, size) in enumerate(zip(scene.points + shift, scene.sizes, strict=True)):
        tie = ties.get(frozenset([v]))
        box = FancyBboxPatch(
            tuple(point - size / 2),
            size[0],
            size[1],
            boxstyle=f"round,pad=0,rounding_size={0.35 * size[1]}",
            facecolor=_FLIPPED if scene.flipped[v] else _PLAIN,
            edgecolor=INK if tie == 0 else GREY,
            linewidth=scale * scene.font * (0.15 if tie == 0 else 0.06),
            zorder=4,
        )
        ax.add_artist(box)
        if scene.labels[v]:
            ax.text(point[0], point[1], scene.labels[v], zorder=5, gid=f"label-{v}", **style)
        if tie:
            _badge(ax, point + size / 2, tie, 0.7 * scene.font * scale)


def _keys(scene: _Scene, matrices: dict[str, Array], ties: list[Ties], scale: float) -> list[tuple[Artist, str]]:
    """The entries of the legend, for what the plot shows and nothing else."""
    values = np.concatenate([matrix[tuple(scene.ends)] for matrix in matrices.values()])
    keys: list[tuple[Artist, str]] = []
    for sign, colour in ((1, POSITIVE), (-1, NEGATIVE)):
        largest = (sign * values[np.isfinite(values)]).max(initial=0.0)
        samples = {float(f"{largest * share:.{digits}g}") for share, digits in ((1, 2), (0.3, 1))} - {0.0}
        for sample in sorted(samples.union(sign * values[sign * values == np.inf]), reverse=True):
            width = scene.widths(scene.top if sample == np.inf else sample)
            line = Line2D([], [], color=colour, linewidth=scale * float(width))
            line.set_solid_capstyle("butt")
            keys.append((line, f"{sign * sample:+g}".replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")))
    tied = {(len(entry), bool(number)) for each in ties for entry, number in each.items()}
    if (2, False) in tied:
        keys.append((Line2D([], [], markersize=4.5 * scale, marker="D", **_TIE), "edge tied to its twin"))
    if (1, False) in tied:
        keys.append((Patch(facecolor=_PLAIN, edgecolor=INK, linewidth=1.3 * scale), "vertex tied to its twin"))
    if any(numbered for _, numbered in tied):
        keys.append((Line2D([], [], markersize=8 * scale, marker="o", **_TIE), "same number: tied"))
    if scene.flipped.any():
        keys.append((Patch(facecolor=_FLIPPED, edgecolor=GREY, linewidth=0.5 * scale), "flipped"))
    return keys


@dataclass(frozen=True, eq=False)
class _Page:
    """One graph, with a panel for each group and a legend. `paint(ax, scale)` draws it."""

    width: float
    height: float
    paint: Callable[[Axes, float], None]


def draw(content: Content, ax: Axes | None) -> Axes:
    """Any graph of the mean side stands beside the other."""
    pages = [_page(side) for side in sides(content)]
    width, height = sum(page.width for page in pages), max(page.height for page in pages)
    if ax is None:
        ax, scale = new_figure(width / 72, height / 72, "none").add_axes((0, 0, 1, 1)), 1.0
    else:
        room = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) * 72 / ax.figure.dpi
        scale = float(min(room[0] / width, room[1] / height))
    ax.set_axis_off()
    if len(pages) == 1:
        pages[0].paint(ax, scale)
        return ax
    ax.set(xlim=(0, width), ylim=(0, height), aspect="equal")
    for page, left in zip(pages, (0.0, pages[0].width), strict=True):
        own = ax.inset_axes((left / width, 0, page.width / width, page.height / height))
        own.set_axis_off()
        page.paint(own, scale)
    return ax


def _page(content: Content) -> _Page:
    matrices = capped(whole := strengths(content))
    scene, ties = _scene(content, matrices), [_ties(content, group) for group in matrices]
    reach = np.vstack([scene.points - scene.sizes / 2, scene.points + scene.sizes / 2, *scene.lines])
    low, high = reach.min(axis=0) - 8, reach.max(axis=0) + 8
    text = float(np.clip((high - low)[0] / 80, 9, 12))  # the legend grows with a figure that will be shrunk to a page
    titles = [scene.lettering.shown(group_title(content, group), 70) for group in matrices]
    (rows, columns), cell = grid_shape(len(matrices)), high - low
    if "groups" in content:
        cell = np.array([max(cell[0], *(scene.lettering.width(t, text) for t in titles)) + 20, cell[1] + 3 * text])
    count = max(1, len(_keys(scene, whole, ties, 1.0)))
    across = count if count <= 5 and not any(ties) else -(-count // 2)
    footer = text * (2.4 + 1.6 * -(-count // across))
    width = max(columns * cell[0], text * (8 * across + 12 * any(ties)), 16 * text)
    height = rows * cell[1] + footer

    def paint(ax: Axes, scale: float) -> None:
        for k, (matrix, tied, title) in enumerate(zip(matrices.values(), ties, titles, strict=True)):
            middle, floor = (k % columns - (columns - 1) / 2) * cell[0], (rows - 1 - k // columns) * cell[1]
            shift = np.array([middle - (low[0] + high[0]) / 2, floor - low[1]])
            if "twins" in content:
                ax.plot(
                    [middle] * 2, [floor, high[1] + shift[1]], ":", color="#BBBBBB", linewidth=0.7 * scale, zorder=0
                )
            _draw_edges(ax, scene, matrix, tied, shift, scale)
            _draw_labels(ax, scene, tied, shift, scale)
            if title:
                ax.text(
                    middle, high[1] + shift[1] + 4, title, ha="center", color=INK, **scene.lettering.style(text * scale)
                )
        ax.set(xlim=(-width / 2, width / 2), ylim=(-footer, height - footer), aspect="equal")
        keys, total = _keys(scene, whole, ties, scale), len(content["edges"])
        heading = measure(content) if total else "no edges"
        heading += f" (the strongest {_MOST_DRAWN:,} of {total:,} edges)" * (total > _MOST_DRAWN)
        ax.legend(
            [handle for handle, _ in keys] or [Line2D([], [], linestyle="none")],
            [label for _, label in keys] or [""],
            title=heading,
            loc="upper center",
            bbox_to_anchor=(0.5, footer / height),
            ncols=across,
            frameon=False,
            fontsize=text * scale,
            title_fontsize=text * scale,
            columnspacing=1.4,
            handletextpad=0.5,
            borderaxespad=0.1,
        )

    return _Page(width, height, paint)
