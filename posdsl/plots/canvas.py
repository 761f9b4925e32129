"""What the plots share: the figure, the colours, and text that shows any name as it is."""

from __future__ import annotations

import io
import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from posdsl.views.edges import Content

# Okabe and Ito's blue and vermilion, which stay apart under each kind of colour blindness.
POSITIVE, NEGATIVE = "#0072B2", "#D55E00"
INK, GREY = "#222222", "#777777"
_LONGEST = 40  # characters of a name


class NotebookFigure(Figure):
    """Jupyter shows a plain Figure only after pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
        return buffer.getvalue()


def new_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    """The sizes are in inches."""
    figure = NotebookFigure((width, height), facecolor="white", layout=layout)
    FigureCanvasAgg(figure)
    return figure


def grid_shape(count: int) -> tuple[int, int]:
    """Rows and columns for this many panels."""
    columns = count if count <= 3 else int((count - 1) ** 0.5) + 1
    return -(-count // columns), columns


def panels(ax: Axes | None, count: int, width: float, height: float, margin: float = 0.0) -> list[Axes]:
    """Axes of this size in a new figure, which is wider by the margin; or else within the caller's."""
    rows, columns = grid_shape(count)
    if ax is None:
        figure = new_figure(columns * width + margin, rows * height)
        return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    if count == 1:
        return [ax]
    ax.set_axis_off()
    corners = (((k % columns + 0.15) / columns, 1 - (k // columns + 0.9) / rows) for k in range(count))
    return [ax.inset_axes((x, y, 0.68 / columns, 0.78 / rows)) for x, y in corners]


def group_title(content: Content, group: str) -> str:
    return f"{content['group_column']} = {group} (n = {content['groups'][group]:,})" if group else ""


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # the font has been removed since matplotlib listed it
        return frozenset()


def _is_plain(font: Any) -> bool:
    """Last Resort claims every character, and the fonts of TeX and STIX put symbols in the places of letters."""
    is_special = font.name.startswith(("Last Resort", "LastResort", ".", "cm", "STIX"))
    return font.style == "normal" and font.weight in (400, "normal", "regular") and not is_special


class Lettering:
    """The default font, and as many other installed ones as these texts need."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.families = list(rcParams["font.family"])
        wanted = {ord(c) for text in texts for c in text}
        self._missing = wanted - _characters(str(font_manager.findfont(FontProperties())))
        plain = filter(_is_plain, font_manager.fontManager.ttflist) if self._missing else ()
        for font in sorted(plain, key=lambda font: ("Sans" not in font.name, font.name, font.fname)):
            if self._missing and self._missing & _characters(font.fname):
                self.families.append(font.name)
                self._missing -= _characters(str(font_manager.findfont(FontProperties(family=[font.name]))))

    def shown(self, text: str, longest: int = _LONGEST) -> str:
        """A character that no font has appears as its code point, since empty boxes would all look alike."""
        text = " ".join(text.split())
        if len(text) > longest:
            text = f"{text[: longest // 2 - 2]}...{text[1 - longest // 2 :]}"
        return "".join(
            f"<{ord(c):04X}>" if ord(c) in self._missing or unicodedata.category(c) in ("Cc", "Cs") else c for c in text
        )

    def style(self, size: float) -> dict[str, Any]:
        return {"fontfamily": self.families, "fontsize": size, "parse_math": False, "usetex": False}

    def width(self, shown: str, size: float) -> float:
        """In points."""
        font = FontProperties(family=self.families, size=size)
        return float(text_to_path.get_text_width_height_descent(shown, font, ismath=False)[0]) if shown else 0.0
