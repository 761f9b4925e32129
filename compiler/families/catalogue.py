"""The families, by the name that a spec gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from posdsl.compiler.families.base import Family
from posdsl.compiler.families.gaussian.family import Gaussian
from posdsl.compiler.families.ising.family import Ising
from posdsl.compiler.families.laplacian.family import Laplacian
from posdsl.compiler.families.pseudo.family import OrdinalField
from posdsl.compiler.families.table.family import BinaryTable, OrdinalTable

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Ising(),
        BinaryTable(),
        OrdinalTable(),
        OrdinalField(),
        Laplacian(),
    )
}


def with_variants() -> list[Family]:
    return [each for family in FAMILIES.values() for each in (family, *family.variants())]


def having(*traits: str) -> tuple[str, ...]:
    """The names of the families in which a spec can have any of these traits, or names."""
    return tuple(dict.fromkeys(family.name for family in with_variants() if any(map(family.has, traits))))


def family_of(content: Mapping[str, Any]) -> Family:
    """That of a result."""
    return FAMILIES[content["family"]].stored(content)
