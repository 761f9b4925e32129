"""A result as JSON, and back. JSON has no infinity, so one is written as the text "inf"."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from posdsl.compiler.families.base import DISCRETE, EXACT, GROUPED, PSEUDO, SURROGATE, Family
from posdsl.compiler.families.catalogue import FAMILIES, family_of, with_variants
from posdsl.compiler.limits import MOST_VARIABLES
from posdsl.grammar.diagnostics import DataError
from posdsl.reading import read_text
from posdsl.results import sparse
from posdsl.results.content import FORMAT
from posdsl.results.unknowns import restored

# Format 1. A key that ends in ? may be absent, * stands for any key, and a tuple offers a choice of types.
_KINDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}
_PAIR, _NONE = [str, str], type(None)
_COUNTS = {"edges": int, "structural": int, "parametric": int}
_POINT = {
    "value": float,
    "score": (float, _NONE),
    "loglik": (float, _NONE),
    "dimension": (int, _NONE),
    "edges": (int, _NONE),
    "skipped": (str, _NONE),
}
_INTERVALS = [[[float, float, float]]]  # by group and edge: the standard error, and the two ends
_FORM = {
    "family": str,
    "variables": [str],
    "n": float,
    "parameters": {"*": float},
    "estimate": {"order?": [str], "levels?": [[(str, float)]]},
    "edges": [_PAIR],
    "likelihood?": str,
    "loglik": float,
    "dimension": int,
    "steps": [{"name": str, "backend": str, "iterations": int, "seconds": float}],
    "certificate": {
        "passed": bool,
        "optimum?": str,
        "tolerance": float,
        "conditions": [{"step": int, "name": str, "residual": float, "place": str}],
        "gap": float,
        "error?": float,
        "error_of?": str,
    },
    "notes": [str],
    "spec": str,
    "version": str,
    "groups?": {"*": int},
    "group_column?": str,
    "flipped?": [str],
    "twins?": [_PAIR],
    "symmetries?": {"vertices": int, "inside": _COUNTS, "across": _COUNTS},
    "ties?": [[_PAIR]],
    "mean_edges?": [_PAIR],
    "intervals?": {"level": float, "reason?": str, "edges?": _INTERVALS, "mean_edges?": _INTERVALS},
    "search?": {"exhaustive": bool},
    "selection?": [{"param": str, "criterion": str, "refit": bool, "chosen": float, "path": [_POINT], "gamma?": float}],
}


def plain(value: Any) -> Any:
    """A copy made of what JSON holds."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, str) else plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(content: dict[str, Any]) -> str:
    """One key on each line."""
    content = sparse.as_written(content)
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in plain(content).items())
    return "{\n" + ",\n".join(lines) + "\n}"


def write_result(content: dict[str, Any], path: Path) -> None:
    path.write_text(to_json(content) + "\n", encoding="utf-8")


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    advice = "A result file is what `posdsl fit --out` writes."
    try:
        content = json.loads(read_text(Path(path)))
    except json.JSONDecodeError as error:
        raise DataError(
            f"this is not JSON: {error.msg}", advice=advice, place=f"{path}:{error.lineno}:{error.colno}"
        ) from None
    except (RecursionError, ValueError):  # nested too deeply, or a number of thousands of digits
        content = None
    if not isinstance(content, dict) or type(content.get("format")) is not int:
        raise DataError("this is not a result file", advice=advice, place=str(path))
    if content["format"] not in (FORMAT, sparse.SPARSE_FORMAT):
        cause = f"this result has format {content['format']}, and this version of posdsl reads formats 1 and 2"
        raise DataError(cause, advice="Upgrade posdsl.", place=str(path))
    try:
        return _restore(content)
    except ValueError as fault:
        raise DataError(
            f"this result file is damaged: {fault}", advice="Fit the spec again.", place=str(path)
        ) from None


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _conformed(value: Any, form: Any, where: str) -> Any:
    """The value, checked against its form, with infinities restored. Keys that a later release added are kept."""
    if isinstance(form, dict):
        _require(isinstance(value, dict), f"{where} must be an object")
        value = dict(value)
        for key, inner in (dict.fromkeys(value, form["*"]) if "*" in form else form).items():
            name = key if "*" in form else key.removesuffix("?")
            place = f"{where}.{name}".removeprefix(".")
            _require(name in value or name != key, f"it lacks {place}")
            if name in value:
                value[name] = _conformed(value[name], inner, place)
        return value
    if isinstance(form, list):
        _require(isinstance(value, list), f"{where} must be a list")
        _require(len(form) == 1 or len(value) == len(form), f"{where} must have {len(form)} items")
        return [_conformed(item, form[0], f"{where}[{k}]") for k, item in enumerate(value)]
    kinds = form if isinstance(form, tuple) else (form,)
    if type(value) in kinds:
        return value
    if float in kinds and (type(value) is int or value in ("inf", "-inf", "nan")):
        _require(isinstance(value, str) or abs(value) < 1e308, f"{where} is too large")
        return float(value) if isinstance(value, str) else value
    raise ValueError(f"{where} must be {_KINDS[kinds[0]]}, but it is {json.dumps(value)[:40]}")


def _restore(content: dict[str, Any]) -> dict[str, Any]:
    content = _conformed(content, _FORM, "")
    names, certificate = set(content["variables"]), content["certificate"]
    _require(content["family"] in FAMILIES, f"there is no family {content['family']}")
    _require(0 < len(names) == len(content["variables"]), "variables must hold one name or more, each once")
    _require(0 < content["n"] < math.inf, "n must be positive")
    _require(certificate["conditions"], "certificate.conditions is empty")
    _require(
        not certificate["passed"] or all(c["residual"] <= certificate["tolerance"] for c in certificate["conditions"]),
        "its certificate is marked as passed, but has a residual above the tolerance",
    )
    for step in content["steps"]:
        _require(step["name"] in ("canonical", "mean", "likelihood"), f"there is no step called {step['name']}")
    _check_inference(content)
    named = {key: [name for pair in content.get(key, ()) for name in pair] for key in ("edges", "mean_edges", "twins")}
    named["ties"] = [name for tie in content.get("ties", ()) for pair in tie for name in pair]
    for key, used in (named | {"flipped": content.get("flipped", [])}).items():
        for name in used:
            _require(name in names, f"{key} names {name}, which is not a variable")
    if "twins" in content:
        _require(0 < len(named["twins"]) == len(set(named["twins"])), "twins must pair variables, each once")
    if "groups" in content:
        _require(family_of(content).has(GROUPED), "this model has no groups")
        _require(min(content["groups"].values(), default=0) > 0, "each of the groups must have a positive size")
        _require("group_column" in content, "it lacks group_column")
    if "rank" in content:
        content["rank"] = _conformed(content["rank"], {"*": int} if "groups" in content else int, "rank")
    if "unknowns" in content:
        content["unknowns"] = restored(content["unknowns"], content.get("unknown_labels", {}))
    if content["format"] == FORMAT:
        _restore_estimate(content)
    else:
        is_sparse = FAMILIES[content["family"]].sparse() and "groups" not in content and len(names) > MOST_VARIABLES
        _require(is_sparse, f"it has format 2, which is for sparse models of over {MOST_VARIABLES:,} variables")
        entries = _conformed(content["estimate"], {"K": sparse.FORM}, "estimate")["K"]
        content["estimate"] = {"K": sparse.restored_matrix(entries, len(names), certificate["passed"])}
    return content


def _check_inference(content: dict[str, Any]) -> None:
    _require(content.get("likelihood", EXACT) in (EXACT, PSEUDO, SURROGATE), "there is no such kind of likelihood")
    _require(content["certificate"].get("optimum", "global") in ("global", "local"), "there is no such kind of optimum")
    _require("mean_edges" not in content or family_of(content).mean_measure, "this model has no mean_edges")
    for key in content.get("intervals", {}).keys() & {"edges", "mean_edges"}:
        lengths = [len(content.get(key, ()))] * len(content.get("groups", [""]))
        _require(list(map(len, content["intervals"][key])) == lengths, f"intervals.{key} must match {key}")


def _array_names(family: Family) -> dict[str, bool]:
    """The keys of an estimate, each with whether it must be there."""
    names = {name.removesuffix("?"): not name.endswith("?") for name in family.array_ranks}
    return names | {name: True for name, has in (("levels", family.has(DISCRETE)), ("order", family.directed)) if has}


def _restore_estimate(content: dict[str, Any]) -> None:
    estimate, family, passed = content["estimate"], family_of(content), content["certificate"]["passed"]
    names = _array_names(family)
    for name, is_needed in names.items():  # a failed K may have no inverse
        is_excused = not passed and name in family.claim_kinds[1:2]
        _require(name in estimate or not is_needed or is_excused, f"it lacks estimate.{name}")
    for name in estimate.keys() & {name for other in with_variants() for name in _array_names(other)}:
        _require(name in names, f"family {family} has no estimate.{name}")
    if "order" in estimate:
        _require(sorted(estimate["order"]) == sorted(content["variables"]), "estimate.order must list the variables")
    if "levels" in estimate:
        sizes, least = list(map(len, estimate["levels"])), 2 if family.most_levels == 2 else 1
        _require(len(sizes) == len(content["variables"]), "estimate.levels must have a list for each variable")
        _require(
            least <= min(sizes) <= max(sizes) <= family.most_levels, "estimate.levels has a list of the wrong length"
        )
    for name in [name for name in names if name in estimate and name not in ("levels", "order")]:
        values, groups = estimate[name], content.get("groups")
        if groups:
            _require(isinstance(values, dict) and values.keys() == groups.keys(), f"{name} must have a matrix by group")
            estimate[name] = {group: _array(content, name, values[group]) for group in groups}
        else:
            estimate[name] = _array(content, name, values)


def _array(content: dict[str, Any], name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"estimate.{name} must hold numbers only, in rows of one length") from None
    family = family_of(content)
    shape = family.array_shape(name, content)
    _require(array.shape == shape, f"estimate.{name} has the shape {array.shape}, where {shape} is needed")
    if content["certificate"]["passed"] and (fault := family.array_fault(name, array)):
        raise ValueError(fault)
    return array
