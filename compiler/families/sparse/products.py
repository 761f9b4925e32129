"""The statistic S of complete rows, held as the rows: any entry on request, and a list of all the large ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from posdsl.compiler.compiled import dot, kernel
from posdsl.compiler.families.sparse.blocks import each_block
from posdsl.compiler.families.sparse.limits import MOST_PAIRS
from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

_TILE = 1_024  # variables on each side of a block of cross products


@dataclass(frozen=True, eq=False)
class Strong:
    """Every pair where |S| reaches `bound`, and perhaps more. `values` are right to `rounding` sqrt(S_ii S_jj)."""

    positions: Array
    values: Array
    bound: float
    rounding: float
    is_full: bool = False  # whether a lower bound would take too many pairs


class CrossProducts(Sequence[Array]):
    """S = Z Z', where Z has a row for each variable. Indexed as `Sample.matrices` is, it makes the whole of S.

    `factor` and `whole` compute Z and S, each when it is needed.
    """

    def __init__(self, variances: Array, factor: Callable[[], Array], whole: Callable[[], Array]) -> None:
        self.variances, self.deviations = variances, np.sqrt(variances)
        self._factor, self._whole = factor, whole
        self._strong: Strong | None = None

    def __len__(self) -> int:
        return 1

    def __getitem__(self, group: Any) -> Any:
        if isinstance(group, int) and group > 0:
            raise IndexError(group)
        return (self._S,)[group]

    @cached_property
    def _S(self) -> Array:
        vars(self).pop("_Z", None)  # a dense fit needs the room
        self._strong = None
        return self._whole()

    @cached_property
    def _Z(self) -> Array:
        return np.ascontiguousarray(self._factor())

    def at(self, positions: Array) -> Array:
        """These entries, in double precision."""
        i, j = packing.ends(positions, len(self.variances))
        return np.where(i == j, self.variances[i], _products(self._Z, i, j))

    def strong(self, wanted: float, enough: float) -> Strong:
        """With a bound as near to `wanted` as there is room for. The last list serves if its bound is low `enough`."""
        if self._strong is None or (self._strong.bound > enough and not self._strong.is_full):
            self._strong = None
            self._strong = self._screen(wanted, MOST_PAIRS)
        return self._strong

    def strongest(self, count: int) -> Array:
        """The positions of pairs among which are the `count` largest in size."""
        return self._screen(0.0, 4 * count + _TILE).positions

    def _screen(self, bound: float, most: int) -> Strong:
        """All the cross products, a tile at a time and in single precision. The bound rises if the pairs are too many.

        A sum of n products of two unit vectors, each first rounded, is wrong by at most (n + 2) u / (1 - (n + 2) u)
        for the unit roundoff u, in whatever order it is added.
        """
        (d, n), deviations = self._Z.shape, self.deviations
        units = np.zeros((d, n), np.float32)
        np.divide(self._Z, deviations[:, None], out=units, where=deviations[:, None] > 0, casting="same_kind")
        rounding = (n + 4) * 2.0**-24 / max(1 - (n + 4) * 2.0**-24, 1e-9)

        def is_strong(values: Array, sizes: Array, bound: float) -> Array:
            return np.abs(values) + rounding * sizes >= bound

        def tile(corner: tuple[int, int]) -> tuple[Array, Array, Array]:
            rows, columns = (slice(start, start + _TILE) for start in corner)
            R = units[rows] @ units[columns].T
            with np.errstate(all="ignore"):
                least = (bound / deviations[rows] / deviations[columns].max() - 2 * rounding).astype(np.float32)
            i, j = np.divmod(np.flatnonzero(np.abs(R) >= least[:, None]), R.shape[1])
            r, i, j = R[i, j], i + corner[0], j + corner[1]
            sizes = deviations[i] * deviations[j]
            kept = (i < j) & is_strong(r * sizes, sizes, bound)
            return packing.position(i[kept], j[kept], d), r[kept] * sizes[kept], sizes[kept]

        def joined(parts: list[tuple[Array, ...]]) -> tuple[Array, ...]:
            positions, values, sizes = map(np.concatenate, zip(*parts, strict=True))
            kept = is_strong(values, sizes, bound)
            return positions[kept], values[kept], sizes[kept]

        corners = [(row, column) for row in range(0, d, _TILE) for column in range(row, d, _TILE)]
        parts: list[tuple[Array, ...]] = []
        is_full = False
        for part in each_block(tile, corners, "Screening the cross products"):
            parts.append(joined([part]))  # its thread may have read an earlier bound
            if sum(len(positions) for positions, *_ in parts) > most:
                parts = [joined(parts)]
                bound, is_full = max(bound, float(np.median(np.abs(parts[0][1])))), True
                parts = [joined(parts)]
                if len(parts[0][0]) > most * 3 // 4 and most == MOST_PAIRS:  # so many are tied that no bound parts them
                    return Strong(np.empty(0, np.int64), np.empty(0), np.inf, rounding, True)
        positions, values, _ = joined(parts)
        return Strong(positions, values, bound, rounding, is_full)


def cross_products(matrices: Sequence[Array]) -> CrossProducts:
    """Those of a sample that the sparse path has accepted."""
    assert isinstance(matrices, CrossProducts)
    return matrices


@kernel
def _products(Z: Array, first: Array, second: Array) -> Array:
    products = np.empty(len(first))
    for k in range(len(first)):
        products[k] = dot(Z[first[k]], Z[second[k]])
    return products
