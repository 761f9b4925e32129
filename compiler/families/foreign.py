"""What passes between a family and a solver that is not ours."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from posdsl.compiler.certificate.findings import Findings
from posdsl.compiler.forms.packing import Array


@dataclass(frozen=True, eq=False)
class Claim:
    """K or Sigma for each group, Lambda, J with h on its diagonal, or the flat table p.

    `asymmetry` is the largest relative difference between the two triangles, which have been averaged.
    """

    kind: str
    arrays: tuple[Array, ...]
    notes: tuple[str, ...] = ()
    asymmetry: float = 0.0
    parameters: Mapping[str, float] = field(default_factory=dict)  # that a result was fitted with


# Certifies the step at some numbers from outside, in the form that `Family.from_foreign` takes.
Check = Callable[[Array], Findings]


@dataclass(frozen=True, eq=False)
class Problem:
    """One step, as a user's solver sees it. `features` names whatever the step has beyond L and U.

    gaussian  minimise -log det X + tr(SX) + sum_ij max(L_ij X_ij, U_ij X_ij). X is K in step 1, and Sigma in
              step 2, where S is the K of step 1. An infinite L or U forbids that sign.
    directed  minimise tr((I - X) S (I - X)') + the same sum, where X is Lambda.
    ising     minimise -loglik / n + the same sum over i <= j. X is J with h on its diagonal, and S the second
              moments with the means on its diagonal.
    table     S is the table of relative frequencies, X that of probabilities; L and U are not used.
    """

    family: str
    step: int
    variables: tuple[str, ...]
    n: float
    S: Array
    L: Array
    U: Array
    features: frozenset[str]
