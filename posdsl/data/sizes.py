"""Refuse a model that is too large, before anything of its size is allocated."""

from __future__ import annotations

from collections.abc import Sequence

from posdsl.compiler.forms.spaces import Level
from posdsl.compiler.language.program import Outline
from posdsl.grammar.diagnostics import SpecError


def check_size(outline: Outline, d: int, groups: int = 1, levels: Sequence[Sequence[Level]] = ()) -> None:
    try:
        outline.family.check_size(d, groups, levels)
    except SpecError as error:
        error.span = outline.program.span("variables") or outline.program.span("family")
        raise
