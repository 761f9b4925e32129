"""The hidden part of an estimate under `latent`."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.certificate.estimate import Estimate

_MARGIN = 10  # times the tolerance: an eigenvalue up to this, relative to K, is a solver's idea of zero
_LEAST = 1e-9  # which covers rounding, however tight the tolerance


def hidden_ranks(estimate: Estimate) -> list[int]:
    """The rank of L in each group, which is the number of hidden variables. It is empty without `latent`."""
    if estimate.terms.hidden is None:
        return []
    space, ranks = estimate.step.space, []
    for K, L in zip(
        space.matrices(estimate.theta), space.matrices(estimate.unknowns[estimate.terms.hidden]), strict=True
    ):
        scale = np.sqrt(np.abs(K.diagonal()))
        values = np.linalg.eigvalsh(np.nan_to_num(L / scale / scale[:, None]))
        ranks.append(int((values > max(_MARGIN * estimate.within, _LEAST)).sum()))
    return ranks
