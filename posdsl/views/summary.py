"""The short summary that `posdsl fit` prints."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from posdsl.compiler.certificate.findings import error_in_words
from posdsl.compiler.families.base import EXACT, PSEUDO, SURROGATE
from posdsl.compiler.families.catalogue import family_of
from posdsl.grammar.diagnostics import counted, listing, width
from posdsl.views.edges import (
    Content,
    edge_ends,
    intervals,
    is_directed,
    is_mean_side,
    measure,
    sides,
    strengths,
    whole_mean_side,
)

_STRONGEST = 10
_STEPS = {
    "canonical": ("step 1", "canonical side"),
    "mean": ("step 2", "mean side"),
    "likelihood": ("step 3", "maximum likelihood"),
}
_MAXIMISED = {EXACT: "Log-likelihood", PSEUDO: "Log pseudo-likelihood", SURROGATE: "Surrogate log-likelihood"}
_MOST_UNKNOWNS = 8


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
    found += _further_parameters(content)
    for k, step in enumerate(content["steps"]):
        label, what = _STEPS[step["name"]]
        is_refit = k > 0 and step["name"] == "canonical"
        found.append(
            ("refit", f"without the penalties, by {step['backend']}")
            if is_refit
            else (label, f"{what}, by {step['backend']}")
        )
    return found


def _further_parameters(content: Content) -> list[tuple[str, str]]:
    """The rank of the hidden part, and the unknowns that are single numbers. A failed attempt shows neither."""
    if not content["certificate"]["passed"]:
        return []

    def each(values: Any) -> list[tuple[str, Any]]:
        return (
            [(f" in {group}", value) for group, value in values.items()] if isinstance(values, dict) else [("", values)]
        )

    ranks = [f"rank {rank}{where}" for where, rank in each(content["rank"])] if "rank" in content else []
    numbers = [
        ("unknown", f"{name} = {value:.6g}{where}")
        for name, values in content.get("unknowns", {}).items()
        for where, value in each(values)
        if not np.ndim(value)
    ]
    return ([("hidden", listing(ranks))] if ranks else []) + numbers[:_MOST_UNKNOWNS]


def strongest(content: Content, most: int = _STRONGEST) -> list[list[str]]:
    """The strongest edges, each with its strength in every group."""
    ends, link = tuple(edge_ends(content)), " -> " if is_directed(content) else " -- "
    values = np.array([matrix[ends] for matrix in strengths(content).values()])
    order = np.argsort(-np.abs(values).max(axis=0).round(9), kind="stable")[:most]
    if errors := list(intervals(content).values()):
        values = np.vstack([part for own, rows in zip(values, errors, strict=True) for part in (own, rows.T)])
    return [[link.join(content["edges"][k]), *(f"{value:.3f}" for value in values[:, k])] for k in order]


def strength_headings(content: Content) -> list[str]:
    """Of the columns of `strongest`, after the first."""
    further = ["s.e.", "lower", "upper"] if intervals(content) else []
    return [heading for group in content.get("groups", ["strength"]) for heading in (group, *further)]


def without_errors(content: Content) -> str:
    """Why there are no standard errors, if they were asked for."""
    if not (reason := content.get("intervals", {}).get("reason")):
        return ""
    return f"There are no standard errors, because {reason}. For intervals, use `posdsl bootstrap`."


def symmetry_table(content: Content) -> list[list[str]]:
    counts, kinds = content["symmetries"], ("edges", "structural", "parametric")
    rows = [[name, *(str(counts[name][kind]) for kind in kinds)] for name in ("inside", "across")]
    return [["", *kinds], *rows, ["vertices", "", "", str(counts["vertices"])]]


def verdict(content: Content) -> str:
    certificate = content["certificate"]
    worst = max(certificate["conditions"], key=lambda condition: np.nan_to_num(condition["residual"], nan=np.inf))
    if certificate["passed"]:
        local = " for a local maximum" if certificate.get("optimum") == "local" else ""
        return f"passed{local}: largest KKT residual {worst['residual']:.0e}, tolerance {certificate['tolerance']:g}"
    fault = f"{worst['name']} in step {worst['step']} has a residual of {worst['residual']:.1e}"
    return f"FAILED: {fault}; this is no estimate"


def accuracy(content: Content) -> str:
    """The proven bound in words, if there is one."""
    certificate = content["certificate"]
    if not certificate["passed"] or not certificate.get("error", np.inf) < np.inf:
        return ""
    return error_in_words(certificate.get("error_of", "the estimate"), certificate["error"])


def edges_heading(content: Content) -> str:
    count, side = len(content["edges"]), " on the mean side" if is_mean_side(content) else ""
    if side and np.count_nonzero(np.any(list(whole_mean_side(content).values()), axis=0)) > 2 * count:
        side += ", among the pairs that the spec restricts"
    if not count:
        return f"No edges{side}."
    shown = f"; the {_STRONGEST} strongest" if count > _STRONGEST else ""
    errors = f", with {100 * content['intervals']['level']:g}% intervals" if intervals(content) else ""
    return f"{counted(count, 'edge')}{side}{shown}, by {measure(content)}{errors}:"


def goodness(content: Content) -> str:
    maximised = _MAXIMISED[content.get("likelihood", EXACT)]
    return f"{maximised} {content['loglik']:.3f}, with {counted(content['dimension'], 'free parameter')}"


def summary(content: Content) -> str:
    """Of an attempt that failed its certificate, it shows no number that could pass for an estimate."""
    lines = [title(content)]
    for label, text in facts(content):
        lines += textwrap.wrap(text, 100, initial_indent=f"  {label:<9}", subsequent_indent=" " * 11)
    lines.append("")
    if content["certificate"]["passed"]:
        for side in sides(content):
            header = [["", *strength_headings(side)]] if "groups" in side or intervals(side) else []
            lines += [edges_heading(side), *(columns(header + strongest(side)) if side["edges"] else ()), ""]
        if "symmetries" in content:
            lines += ["Symmetries between twins:", *columns(symmetry_table(content)), ""]
        lines += [*textwrap.wrap(without_errors(content), 100), goodness(content)]
    if proved := accuracy(content):
        lines.append(f"Accuracy: {proved}")
    return "\n".join([*lines, f"Certificate {verdict(content)}"])
