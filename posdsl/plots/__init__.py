"""Figures of a result. matplotlib loads only once one is drawn, and pyplot never does."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from posdsl.grammar.diagnostics import SpecError, suggest
from posdsl.results.sparse import is_sparse
from posdsl.views.edges import Content
from posdsl.views.exports import file_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = ("network", "matrix", "path")  # each is a module here, with a function `draw`
# Without dates, the same result gives the same bytes.
_METADATA: dict[str, Any] = {"png": None, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_DPI, _MOST_PIXELS = 200, 5000  # the second along the longer side
_drawing = threading.RLock()


@contextmanager
def _settings(wanted: dict[Any, Any]) -> Iterator[None]:
    """matplotlib's settings belong to the whole process, so one thread draws at a time.

    Only these keys are put back: `rc_context` would also undo what other threads have set meanwhile.
    """
    from matplotlib import rcParams

    with _drawing:
        before = {key: rcParams[key] for key in wanted if rcParams[key] != wanted[key]}
        try:
            rcParams.update(wanted)
            yield
        finally:
            rcParams.update(before)


def plot_format(path: str | os.PathLike[str]) -> str:
    return file_format(path, _METADATA, "a plot")


def draw(content: Content, kind: str, ax: Axes | None) -> Figure:
    from matplotlib.axes import Axes

    if kind not in _KINDS:
        advice = suggest(str(kind), _KINDS) or "Choose network, matrix or path."
        raise SpecError(f"there is no plot of the kind {kind!r}", advice=advice)
    if ax is not None and not isinstance(ax, Axes):
        raise SpecError(f"ax must be one matplotlib Axes, but it is of the type {type(ax).__name__}")
    with _settings({"text.usetex": False}):  # a name is not TeX
        if is_sparse(content["estimate"]) and kind != "path":
            figure = getattr(import_module("posdsl.plots.large"), kind)(content, ax).figure
        else:
            figure = import_module(f"posdsl.plots.{kind}").draw(content, ax).figure
    while figure.figure is not figure:  # a subfigure cannot be saved
        figure = figure.figure
    return figure


def write(figure: Figure, path: Path) -> None:
    kind, dpi = plot_format(path), min(_DPI, _MOST_PIXELS / max(figure.get_size_inches()))
    # Many journals refuse the Type 3 fonts that are matplotlib's default.
    with _settings({"pdf.fonttype": 42, "svg.hashsalt": "posdsl"}):
        figure.savefig(path, format=kind, dpi=dpi, bbox_inches="tight", pad_inches=0.06, metadata=_METADATA[kind])
