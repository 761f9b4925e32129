"""A result as HTML, for Jupyter."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

from posdsl.views import summary
from posdsl.views.edges import Content, sides


def _text(text: str) -> str:
    # Jupyter typesets what stands between two dollars, unless they are in different elements.
    return html.escape(text).replace("$", "<span>$</span>")


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), align: str = "right") -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        styled = (f'<{tag} style="text-align:{align if k else "left"}">{_text(c)}</{tag}>' for k, c in enumerate(cells))
        return f"<tr>{''.join(styled)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"


def as_html(content: Content) -> str:
    parts = [f"<p><strong>{_text(summary.title(content))}</strong></p>", _table(summary.facts(content), align="left")]
    if content["certificate"]["passed"]:
        for side in sides(content):
            parts.append(f"<p>{_text(summary.edges_heading(side))}</p>")
            if side["edges"]:
                parts.append(_table(summary.strongest(side), ["edge", *summary.strength_headings(side)]))
        if reason := summary.without_errors(content):
            parts.append(f"<p>{_text(reason)}</p>")
        if "symmetries" in content:
            header, *rows = summary.symmetry_table(content)
            parts += ["<p>Symmetries between twins:</p>", _table(rows, header)]
        parts.append(f"<p>{_text(summary.goodness(content))}</p>")
    if proved := summary.accuracy(content):
        parts.append(f"<p><strong>Accuracy</strong> {_text(proved)}</p>")
    parts.append(f"<p><strong>Certificate</strong> {_text(summary.verdict(content))}</p>")
    if content["notes"]:
        parts.append(f"<ul>{''.join(f'<li>{_text(note)}</li>' for note in content['notes'])}</ul>")
    return '<div class="posdsl-result tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"
