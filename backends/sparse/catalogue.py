"""The backend of sparse Gaussian steps. Lowering has already declined all that it cannot take."""

from __future__ import annotations

from posdsl.compiler.forms.plan import Step
from posdsl.compiler.passes.routing import BuiltIn

_SPARSE = [BuiltIn("sparse", "sparse", "sparse.working_set")]


def sparse(step: Step | None) -> list[BuiltIn]:
    return _SPARSE
