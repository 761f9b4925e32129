"""The argument of a parameter that names a group, as in K("a")."""

from __future__ import annotations

from posdsl.compiler.forms.spaces import label
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.events import find_label
from posdsl.compiler.language.values import Label
from posdsl.grammar.diagnostics import SpecError, listing


def named_group(context: Context, value: Label | None) -> int | None:
    if value is None:
        return None
    groups = context.space.groups
    if not groups:
        raise SpecError("the spec has no `groups` line", advice="An index takes square brackets, as in K[a, b].")
    if (group := find_label(value, groups)) >= 0:
        return group
    if context.sample.n:
        raise SpecError(f"there is no group {label(value)}", advice=f"The groups are {listing(groups)}.")
    return context.assumed_groups.setdefault(label(value), len(context.assumed_groups) % len(groups))
