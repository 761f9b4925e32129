"""The criterion and the number of edges along the grid of each select line."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from posdsl.compiler.forms.packing import Array
from posdsl.grammar.diagnostics import SpecError
from posdsl.plots.canvas import GREY, INK, NEGATIVE, POSITIVE, Lettering, panels
from posdsl.views.edges import Content


def _criterion(selection: dict[str, Any]) -> str:
    name = "cross-validated deviance" if selection["criterion"] == "cv" else selection["criterion"].upper()
    details = [f"\N{GREEK SMALL LETTER GAMMA} = {selection['gamma']:g}"] if "gamma" in selection else []
    details += ["refitted"] * selection["refit"]
    return f"{name} ({', '.join(details)})" if details else name


def _is_geometric(values: Array) -> bool:
    """Whether the grid is spread more evenly on a logarithmic axis."""
    if len(values) < 3 or values.min() <= 0 or values.max() < 8 * values.min():
        return False
    linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (values, np.log(values)))
    return bool(logarithmic < linear)


def _draw_one(ax: Axes, selection: dict[str, Any], lettering: Lettering) -> None:
    table = np.array([[point[key] for key in ("value", "score", "edges")] for point in selection["path"]], dtype=float)
    values, scores, edges = table.reshape(-1, 3).T
    name, chosen, finite = lettering.shown(selection["param"]), selection["chosen"], np.isfinite(values)
    if _is_geometric(values[finite]):
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(values[finite])) < 3 else (1,)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    keys = ax.plot(values[finite], scores[finite], "o-", color=POSITIVE, markersize=3.5, label="criterion", gid="score")
    counts = ax.inset_axes((0, 0, 1, 1), sharex=ax)  # twinx would not follow an axes that is itself an inset
    keys += counts.plot(values[finite], edges[finite], "--", color=GREY, linewidth=1.1, label="edges", gid="edges")
    at, label = finite & (values == chosen), f"chosen: {chosen:.4g}"
    keys += ax.plot(values[at], scores[at], "o", color=NEGATIVE, markersize=8, label=label, gid="chosen")
    if (skipped := values[finite & np.isnan(scores)]).size:
        low = np.full(len(skipped), 0.03)
        keys += ax.plot(
            skipped, low, "x", color=INK, transform=ax.get_xaxis_transform(), label="skipped", gid="skipped"
        )
    if not finite.all():
        limit = ", ".join(f"{score:.6g} at {value:g}" for value, score in table[~finite, :2])
        name += f" (not shown: {limit})"
    counts.patch.set_visible(False)
    counts.xaxis.set_visible(False)
    counts.yaxis.tick_right()
    counts.yaxis.set_label_position("right")
    counts.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    counts.set_ylim(bottom=0)
    counts.set_ylabel("edges", color=GREY)
    counts.tick_params(axis="y", colors=GREY)
    counts.grid(False)
    ax.set_xlabel(name, **lettering.style(10))
    ax.set_ylabel(_criterion(selection), color=POSITIVE)
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ax.legend(
        handles=keys,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(keys),
        frameon=False,
        fontsize=8.5,
        columnspacing=1.0,
        handletextpad=0.4,
    )


def draw(content: Content, ax: Axes | None) -> Axes:
    if not (selections := content.get("selection")):
        advice = "Add a line such as `select rho by ebic` to the spec, and do not set that param in the call."
        raise SpecError("this result has no path to draw, since no param was selected", advice=advice)
    lettering = Lettering(selection["param"] for selection in selections)
    axes = panels(ax, len(selections), 5.2, 3.5)
    for each, selection in zip(axes, selections, strict=True):
        _draw_one(each, selection, lettering)
    return axes[0]
