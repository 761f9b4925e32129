"""The short summary that `posdsl fit` prints."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np

from posdsl.compiler.families.catalogue import family_of
from posdsl.grammar.diagnostics import counted, listing, width
from posdsl.views.edges import Content, edge_ends, is_directed, measure, strengths

_STRONGEST = 10
_SIDES = {"canonical": "step 1", "mean": "step 2"}


def columns(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Indented lines, with the first `left` columns aligned left and the others right."""
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]

    def padded(k: int, cell: str) -> str:
        return cell + " " * (widths[k] - width(cell)) if k < left else " " * (widths[k] - width(cell)) + cell

    return ["  " + "  ".join(padded(k, cell) for k, cell in enumerate(row)).rstrip() for row in rows]


def title(content: Content) -> str:
    name = family_of(content).title
    name = name if content["certificate"]["passed"] else f"NOT CERTIFIED. {name}"
    return f"{name}: {counted(len(content['variables']), 'variable')}, n = {content['n']:,}"


def facts(content: Content) -> list[tuple[str, str]]:
    """What was fitted and how, as labels with their text."""
    estimate, found = content["estimate"], []
    if "groups" in content:
        found.append(("groups", listing(f"{name} (n = {size:,})" for name, size in content["groups"].items())))
    codings: dict[str, list[str]] = {}
    for name, levels in zip(content["variables"], estimate.get("levels", ()), strict=False):
        codings.setdefault(family_of(content).coding(levels), []).append(name)
    found += [
        ("coding", coding + f" ({listing(names, 5)})" * (len(codings) > 1))
        for coding, names in list(codings.items())[:8]
    ]
    how = {
        path["param"]: f" (by {path['criterion']}, of {len(path['path'])} values)"
        for path in content.get("selection", ())
    }
    found += [("param", f"{name} = {value:.6g}{how.get(name, '')}") for name, value in content["parameters"].items()]
    if "order" in estimate:
        found.append(("order", ", ".join(estimate["order"][:40]) + ", ..." * (len(estimate["order"]) > 40)))
    if "flipped" in content:
        found.append(("flipped", listing(content["flipped"], 40) or "none"))
    for step in content["steps"]:
        found.append((_SIDES[step["name"]], f"{step['name']} side, by {step['backend']}"))
    return found


def strongest(content: Content, most: int = _STRONGEST) -> list[list[str]]:
    """The strongest edges, each with its strength in every group."""
    ends, link = tuple(edge_ends(content)), " -> " if is_directed(content) else " -- "
    values = np.array([matrix[ends] for matrix in strengths(content).values()])
    order = np.argsort(-np.abs(values).max(axis=0).round(9), kind="stable")[:most]
    return [[link.join(content["edges"][k]), *(f"{value:.3f}" for value in values[:, k])] for k in order]


def symmetry_table(content: Content) -> list[list[str]]:
    counts, kinds = content["symmetries"], ("edges", "structural", "parametric")
    rows = [[name, *(str(counts[name][kind]) for kind in kinds)] for name in ("inside", "across")]
    return [["", *kinds], *rows, ["vertices", "", "", str(counts["vertices"])]]


def verdict(content: Content) -> str:
    certificate = content["certificate"]
    worst = max(certificate["conditions"], key=lambda condition: np.nan_to_num(condition["residual"], nan=np.inf))
    if certificate["passed"]:
        return f"passed: largest KKT residual {worst['residual']:.0e}, tolerance {certificate['tolerance']:g}"
    fault = f"{worst['name']} in step {worst['step']} has a residual of {worst['residual']:.1e}"
    return f"FAILED: {fault}; this is no estimate"


def edges_heading(content: Content) -> str:
    if not (count := len(content["edges"])):
        return "No edges."
    return f"{counted(count, 'edge')}{f'; the {_STRONGEST} strongest' * (count > _STRONGEST)}, by {measure(content)}:"


def goodness(content: Content) -> str:
    return f"Log-likelihood {content['loglik']:.3f}, with {counted(content['dimension'], 'free parameter')}"


def summary(content: Content) -> str:
    """Of an attempt that failed its certificate, it shows no number that could pass for an estimate."""
    lines = [title(content)]
    for label, text in facts(content):
        lines += textwrap.wrap(text, 100, initial_indent=f"  {label:<9}", subsequent_indent=" " * 11)
    lines.append("")
    if content["certificate"]["passed"]:
        lines.append(edges_heading(content))
        if content["edges"]:
            header = [["", *content["groups"]]] if "groups" in content else []
            lines += columns(header + strongest(content))
        if "symmetries" in content:
            lines += ["", "Symmetries between twins:", *columns(symmetry_table(content))]
        lines += ["", goodness(content)]
    return "\n".join([*lines, f"Certificate {verdict(content)}"])
