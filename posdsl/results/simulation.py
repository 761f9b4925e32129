"""Draws from a fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from posdsl.compiler.families.catalogue import family_of
from posdsl.data.dataset import Rows
from posdsl.grammar.diagnostics import DataError, SpecError
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.progress import notices
from posdsl.views.edges import by_group

if TYPE_CHECKING:
    import pandas

MOST_DRAWN = 200_000_000  # rows times variables


def whole_number(value: Any, name: str, least: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not value >= least
        or value % 1
    ):
        raise SpecError(f"{name} must be a whole number, at least {least}, but it is {value!r}")
    return int(value)


def check_size(n: int, d: int) -> None:
    if n * d > MOST_DRAWN:
        cause = f"{n:,} rows of {d:,} variables are more than the limit of {MOST_DRAWN:,} values to draw at once"
        raise SpecError(cause, advice="Draw fewer rows.")


def draw(content: Mapping[str, Any], n: int, generator: np.random.Generator) -> Rows:
    """Groups keep their proportions."""
    estimate = content["estimate"]
    family = family_of(content)
    check_size(n, len(content["variables"]))
    if "groups" not in content:
        return Rows(family.draw(estimate, n, generator))
    shares = np.cumsum([0, *content["groups"].values()]) / content["n"]
    sizes = np.diff(np.round(n * shares)).astype(int)
    parts = [family.draw(own, size, generator) for own, size in zip(by_group(content).values(), sizes, strict=True)]
    return Rows(np.vstack(parts), None, np.repeat(np.arange(len(sizes)), sizes))


@interruptible
def simulate(content: Mapping[str, Any], n: int | None, seed: int | None) -> pandas.DataFrame:
    import pandas as pd

    if not content["certificate"]["passed"]:
        raise DataError("this result failed its certificate, so it is no model to draw from")
    generator = np.random.default_rng(None if seed is None else whole_number(seed, "the seed", 0))
    try:
        rows = draw(content, round(content["n"]) if n is None else whole_number(n, "n", 1), generator)
    except ValueError as error:
        raise DataError(f"the estimate in this result is not a distribution: {error}") from None
    if levels := content["estimate"].get("levels"):
        coded = zip(content["variables"], levels, rows.values.T, strict=True)
        frame = pd.DataFrame({name: pd.Index(each).take(ranks) for name, each, ranks in coded})
    else:
        frame = pd.DataFrame(rows.values, columns=content["variables"])
    if method := family_of(content).drawing:
        notices.info("%s", method)
        frame.attrs["method"] = method
    if rows.groups is not None:
        frame.insert(0, content["group_column"], np.array(list(content["groups"]))[rows.groups])
    return frame
