"""The maximum likelihood estimate on a decomposable graph, the complete one included.

K is the sum of the inverses of S on the cliques, less those on the separators (Lauritzen 1996, Section 5.3).
"""

from __future__ import annotations

import numpy as np

from posdsl.compiler.families.gaussian.regressions import inverse_if_definite
from posdsl.compiler.forms.packing import Array


def cliques_and_separators(edges: Array) -> list[tuple[Array, Array]] | None:
    """By maximum cardinality search; None if the graph is not decomposable."""
    d = len(edges)
    if edges.sum() == d * (d - 1):
        return [(np.arange(d), np.arange(0))]
    seen, votes = np.zeros(d, dtype=bool), np.zeros(d, dtype=np.int64)
    found: list[tuple[Array, Array]] = []
    for _ in range(d):
        v = int(np.where(seen, -1, votes).argmax())
        earlier = np.flatnonzero(edges[v] & seen)
        if found and len(earlier) == len(found[-1][0]) and edges[v, found[-1][0]].all():
            found[-1] = np.append(found[-1][0], v), found[-1][1]
        elif edges[np.ix_(earlier, earlier)].sum() == len(earlier) * (len(earlier) - 1):
            found.append((np.append(earlier, v), earlier))
        else:
            return None
        seen[v] = True
        votes += edges[v]
    return found


def decomposable(S: Array, edges: Array) -> Array | None:
    parts = cliques_and_separators(edges)
    K = np.zeros_like(S)
    for clique, separator in parts or ():
        for members, sign in ((clique, 1), (separator, -1)):
            if len(members):
                if (inverse := inverse_if_definite(S[np.ix_(members, members)])) is None:
                    return None
                K[np.ix_(members, members)] += sign * inverse
    return K if parts else None
