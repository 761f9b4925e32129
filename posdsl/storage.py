"""A result as JSON, and back. JSON has no infinity, so one is written as the text "inf"."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from posdsl.grammar.diagnostics import DataError
from posdsl.reading import read_text
from posdsl.record import FORMAT, KEYS

_SHAPES = {"K": 2, "Sigma": 2, "Lambda": 2, "J": 2, "Xi": 2, "h": 1, "mu": 1}
_NEEDED = {"gaussian": ("K", "Sigma"), "ising": ("h", "J", "mu", "Xi", "levels"), "binary": ("p", "levels")}
_NEEDED["ordinal"] = _NEEDED["binary"]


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
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in plain(content).items())
    return "{\n" + ",\n".join(lines) + "\n}"


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    advice = "A result file is what `posdsl fit --out` writes."
    try:
        content = json.loads(read_text(Path(path)))
    except json.JSONDecodeError as error:
        raise DataError(
            f"this is not JSON: {error.msg}", advice=advice, place=f"{path}:{error.lineno}:{error.colno}"
        ) from None
    except RecursionError:
        content = None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise DataError("this is not a result file", advice=advice, place=str(path))
    if content["format"] != FORMAT:
        cause = f"this result has format {content['format']}, and this version of posdsl reads format {FORMAT}"
        raise DataError(cause, advice="Upgrade posdsl.", place=str(path))
    try:
        return _restore(content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise DataError(
            f"this result file is damaged: {fault}", advice="Fit the spec again.", place=str(path)
        ) from None


def _restore(content: dict[str, Any]) -> dict[str, Any]:
    content = {key: content[key] for key in KEYS} | content
    d, estimate, certificate = len(content["variables"]), content["estimate"], content["certificate"]
    for name in _NEEDED[content["family"]]:
        if name not in estimate:
            raise KeyError(f"estimate.{name}")
    shapes = {name: (d,) * rank for name, rank in _SHAPES.items()} | {
        "p": (math.prod(map(len, estimate.get("levels", []))),)
    }
    for name in shapes.keys() & estimate.keys():
        if "groups" in content:
            estimate[name] = {group: _array(name, estimate[name][group], shapes[name]) for group in content["groups"]}
        else:
            estimate[name] = _array(name, estimate[name], shapes[name])
    if not set(content["variables"]).issuperset(name for a, b in content["edges"] for name in (a, b)):
        raise ValueError("an edge joins variables that it does not have")
    content["parameters"] = {name: float(value) for name, value in content["parameters"].items()}
    content["loglik"], certificate["gap"] = float(content["loglik"]), float(certificate["gap"])
    certificate |= {"passed": certificate["passed"] is True, "tolerance": float(certificate["tolerance"])}
    for condition in certificate["conditions"]:
        condition |= {
            key: kind(condition[key])
            for key, kind in (("residual", float), ("step", int), ("name", str), ("place", str))
        }
    for path in content.get("selection", ()):
        path["chosen"] = float(path["chosen"])
        for point in path["path"]:
            point["value"] = float(point["value"])
    return content


def _array(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, where {shape} is needed")
    return array
