"""Figures of a result. matplotlib loads only once one is drawn, and pyplot never does."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from posdsl.grammar.diagnostics import SpecError, suggest
from posdsl.views.edges import Content
from posdsl.views.exports import file_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = ("network", "matrix", "path")  # each is a module here, with a function `draw`
# Without dates, the same result gives the same bytes.
_METADATA: dict[str, Any] = {"png": None, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_DPI, _MOST_PIXELS = 200, 5000  # the second along the longer side


def plot_format(path: str | os.PathLike[str]) -> str:
    return file_format(path, _METADATA, "a plot")


def draw(content: Content, kind: str, ax: Axes | None) -> Figure:
    from matplotlib import rc_context
    from matplotlib.axes import Axes

    if kind not in _KINDS:
        advice = suggest(str(kind), _KINDS) or "Choose network, matrix or path."
        raise SpecError(f"there is no plot of the kind {kind!r}", advice=advice)
    if ax is not None and not isinstance(ax, Axes):
        raise SpecError(f"ax must be one matplotlib Axes, but it is of the type {type(ax).__name__}")
    with rc_context({"text.usetex": False}):  # a name is not TeX
        figure = import_module(f"posdsl.plots.{kind}").draw(content, ax).figure
    while figure.figure is not figure:  # a subfigure cannot be saved
        figure = figure.figure
    return figure


def write(figure: Figure, path: Path) -> None:
    from matplotlib import rc_context

    kind, dpi = plot_format(path), min(_DPI, _MOST_PIXELS / max(figure.get_size_inches()))
    # Many journals refuse the Type 3 fonts that are matplotlib's default.
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "posdsl"}):
        figure.savefig(path, format=kind, dpi=dpi, bbox_inches="tight", pad_inches=0.06, metadata=_METADATA[kind])
