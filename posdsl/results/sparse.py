"""A result whose K is a sparse matrix, and whose Sigma is computed on request.

A file holds both matrices whole, in format 1, as far as a dense model can go. Beyond that it has format 2, in which
`estimate` has only `K`, as the `rows`, `columns` and `values` of its upper triangle, counted from 0.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from posdsl.compiler import limits
from posdsl.compiler.forms import packing
from posdsl.grammar.diagnostics import DataError
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.threads import one_thread

if TYPE_CHECKING:
    import pandas

SPARSE_FORMAT = 2
FORM = {"rows": [int], "columns": [int], "values": [float]}


def is_sparse(estimate: Any) -> bool:
    return isinstance(estimate, Mapping) and sparse.issparse(estimate.get("K"))


@interruptible
def whole_arrays(estimate: Mapping[str, Any]) -> Mapping[str, Any]:
    """The arrays as a dense fit has them, if one could have that many variables."""
    if not is_sparse(estimate) or estimate["K"].shape[0] > limits.MOST_VARIABLES:
        return estimate
    from posdsl.compiler.families.sparse.precision import Precision

    with one_thread():
        return Precision.of(estimate["K"]).whole()


@interruptible
def labelled_matrix(K: sparse.csr_array, name: str, variables: Sequence[str]) -> pandas.DataFrame:
    """K or Sigma. Beyond the dense limit, K has sparse columns."""
    import pandas as pd

    from posdsl.compiler.families.sparse.precision import Precision

    if name == "Sigma":
        try:
            with one_thread():
                if (inverse := Precision.of(K).inverse()) is None:
                    raise DataError("this result has no Sigma, since its K is not positive definite")
                return pd.DataFrame(inverse.whole(), variables, variables, copy=False)
        except MemoryError:
            cause = f"Sigma takes {8e-9 * len(variables) ** 2:,.1f} GB, which does not fit in memory"
            raise DataError(cause, advice="Solve with K.sparse.to_coo() for the columns that you need.") from None
    if len(variables) <= limits.MOST_VARIABLES:
        return pd.DataFrame(K.toarray(), variables, variables, copy=False)
    frame = pd.DataFrame.sparse.from_spmatrix(K, variables, variables)
    if frame.dtypes.iloc[0].fill_value == 0:
        return frame
    zeros = pd.SparseDtype(float, 0.0)  # pandas 3 takes an absent entry for a missing one
    columns = {
        name: pd.arrays.SparseArray(column.array.sp_values, column.array.sp_index, dtype=zeros)
        for name, column in frame.items()
    }
    return pd.DataFrame(columns, frame.index, copy=False)


def as_written(content: dict[str, Any]) -> dict[str, Any]:
    if not is_sparse(estimate := content.get("estimate", {})):
        return content
    if len(content["variables"]) <= limits.MOST_VARIABLES:
        return content | {"estimate": whole_arrays(estimate)}
    upper = sparse.triu(estimate["K"], format="csr").tocoo()
    K = {"rows": upper.row, "columns": upper.col, "values": upper.data}
    return content | {"format": SPARSE_FORMAT, "estimate": {"K": K}}


def restored_matrix(entries: Mapping[str, list[Any]], d: int, passed: bool) -> sparse.csr_array:
    """From entries of the form `FORM`. Raises ValueError for what cannot be a result's K."""
    from posdsl.compiler.families.sparse.precision import Precision

    rows, columns, values = (entries[key] for key in FORM)
    if not len(rows) == len(columns) == len(values):
        raise ValueError("the rows, columns and values of estimate.K must be equally many")
    if not all(0 <= i <= j < d for i, j in zip(rows, columns, strict=True)):
        raise ValueError("estimate.K has an entry outside its upper triangle")
    positions = packing.position(np.array(rows, np.int64), np.array(columns, np.int64), d)
    positions, first = np.unique(positions, return_index=True)
    K = Precision(d, positions, np.array(values, float)[first])
    if len(positions) < len(values):
        raise ValueError("estimate.K has an entry twice")
    if passed and not np.isfinite(K.values).all():
        raise ValueError("estimate.K has an entry that is not a finite number")
    if len(K.diagonal) < d or (passed and not (K.diagonal > 0).all()):
        raise ValueError("the diagonal of K must be positive")
    return K.matrix()
