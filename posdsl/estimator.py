"""A scikit-learn estimator around a spec. It needs the extra `sklearn`."""

from __future__ import annotations

import copy
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from posdsl.compiler.builtins.directives import Data
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.spaces import label
from posdsl.data import coding, loading
from posdsl.data.dataset import Rows
from posdsl.data.observations import count_column
from posdsl.grammar.diagnostics import DataError, PosdslError, SpecError, listing, spell, suggest
from posdsl.model import Model
from posdsl.reading import Table, read_table
from posdsl.results.content import LazyContent
from posdsl.results.sparse import whole_arrays

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_array, check_is_fitted
except ImportError as _error:

    class _MissingExtra(PosdslError, ImportError):
        pass

    raise _MissingExtra(
        "posdsl.estimator needs scikit-learn", advice='Install the extra: pip install "posdsl[sklearn]"'
    ) from _error

__all__ = ["SpecEstimator"]

_SETTINGS = ("spec", "backend", "tol")


class _UnknownParam(SpecError, ValueError):
    """scikit-learn's callers expect a ValueError."""


class _BadRows(DataError, ValueError):
    """Likewise, for a fault in X."""


class _BadType(DataError, TypeError):
    """They expect a TypeError for X that is sparse, or holds objects that are neither numbers nor text."""


@contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if type(error) is DataError:
            error.__class__ = _BadRows
        raise


def _checked(X: Any, least_rows: int) -> Any:
    """An array is held to scikit-learn's rules, in its words. A frame or a path is left to our readers."""
    if X is None:
        raise _BadRows("X is None", advice="Give a DataFrame or an array, with a row for each observation.")
    if hasattr(X, "columns") or isinstance(X, str | os.PathLike) or np.ma.isMaskedArray(X):
        return X
    if isinstance(X, list | tuple) or getattr(getattr(X, "dtype", None), "names", None):
        return X  # NumPy would force their columns into one type
    try:
        X = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=least_rows, input_name="X")
        for cell in X.flat if X.dtype == object else ():
            if isinstance(cell, Collection) and not isinstance(cell, str | bytes):
                float(cell)  # type: ignore[arg-type]
    except ValueError as error:
        raise _BadRows(str(error)) from None
    except TypeError as error:
        raise _BadType(str(error)) from None
    return X


class SpecEstimator(BaseEstimator):
    """Fits a spec to the rows of X. `spec` is a Model, the text of a spec, or the path of a .pos file.

    Each param of the spec is a parameter of the estimator, by its own name. None leaves it to the spec: to its
    default, or to its `select` line.

    After `fit` there are `result_`, `n_features_in_`, `feature_names_in_` where X has names, and for a Gaussian
    model `precision_` and `covariance_`: arrays in the order of `result_.variables`, or dicts of them by group.
    """

    def __init__(
        self,
        spec: Model | str | os.PathLike[str],
        *,
        backend: str | None = None,
        tol: float | None = None,
        **params: float | None,
    ) -> None:
        self.spec, self.backend, self.tol = spec, backend, tol
        self._params: dict[str, Any] = {}
        self._adopt(dict.fromkeys(filter(self._is_free, self._declared())) | params)

    # The params read as attributes, but are kept apart: scikit-learn allows only those that __init__ names.
    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_params", ()):
            return self._params[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_params", ()):
            self._params = self._params | {name: value}
        else:
            super().__setattr__(name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(PosdslError):
            tags.input_tags.allow_nan = (self._model()._outline.data or Data()).missing != "error"
        return tags

    def _model(self) -> Model:
        spec = self.spec
        if isinstance(spec, os.PathLike) or (isinstance(spec, str) and "\n" not in spec and spec.endswith(".pos")):
            return Model.load(spec)
        return spec if isinstance(spec, Model) else Model(spec)

    def _declared(self) -> list[str]:
        """A fault in the spec is left for `fit` to report, as scikit-learn asks."""
        try:
            return list(self._model()._outline.parameters)
        except PosdslError:
            return []

    def _is_free(self, name: str) -> bool:
        return not (name in _SETTINGS or hasattr(type(self), name) or "_" in (name[:1], name[-1:]))

    def _adopt(self, params: dict[str, Any]) -> None:
        for name in params:
            if not self._is_free(name):
                raise _UnknownParam(f"scikit-learn reserves the name {name}", advice="Rename the param in the spec.")
        self._params = self._params | params

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SETTINGS} | self._params

    def set_params(self, **params: Any) -> SpecEstimator:
        for name in params.keys() & _SETTINGS:
            setattr(self, name, params.pop(name))
        declared = self._declared()
        for name in params.keys() - {*declared, *self._params}:
            self._model()  # a fault in the spec would be the true cause
            advice = suggest(name, declared) or f"Declare it in the spec: param {name} = 0"
            raise _UnknownParam(f"the spec has no param {name}", advice=advice)
        self._adopt({name: getattr(self, name, None) for name in filter(self._is_free, declared)} | params)
        return self

    @_as_value_errors()
    def fit(self, X: Any, y: Any = None) -> SpecEstimator:
        """Fit the spec to X, a DataFrame or an array, in place of its own data. y is ignored."""
        model = self._model()
        for name in model._outline.parameters.keys() & {"backend", "tol"}:
            if getattr(self, name) is not None:
                cause = f"{name} is both a param of the spec and a setting of the estimator"
                raise SpecError(cause, advice="Rename the param in the spec.")
        X = _checked(X, least_rows=2)
        params = {name: value for name, value in self._params.items() if value is not None}
        result = model.fit(X, params=params, backend=self.backend, tol=self.tol)
        assert isinstance(result._record, LazyContent)
        fit, estimate = result._record.fit, result._record["estimate"]
        for name in ("feature_names_in_", "precision_", "covariance_"):
            if hasattr(self, name):  # from an earlier fit
                delattr(self, name)
        self.result_, self._family, self._estimate = result, fit.family, fit.estimate
        # The rows may be a view of X, which the caller is free to change.
        self._dataset = replace(fit.job.dataset, rows=copy.deepcopy(fit.job.dataset.rows))
        self._data, self._group_column = model._outline.data or Data(), model._outline.groups
        self._options = loading.reading_options(model._outline, self._data)
        table = read_table(X, loading.listed_variables(model._outline), self._options)
        self._columns, self.n_features_in_ = table.names, np.shape(X)[1] if np.ndim(X) == 2 else len(table.names)
        if table.named:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        if "K" in estimate:
            estimate = copy.deepcopy(whole_arrays(estimate))
            self.precision_ = estimate["K"]
            if "Sigma" in estimate:
                self.covariance_ = estimate["Sigma"]
        return self

    @_as_value_errors()
    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows of X, which are centred and scaled as the training rows were."""
        check_is_fitted(self, "result_")
        if self._dataset.rows is None:
            raise DataError("this was fitted to a matrix, so it has no mean to score rows by", advice="Fit it to rows.")
        sample = self._dataset.held_out(self._rows(self._table(_checked(X, least_rows=1))))
        return self._family.loglik(self._estimate, sample) / sample.n

    def _table(self, X: Any) -> Table:
        """Columns are matched by name where both sides have the names, and otherwise by position."""
        table, columns = read_table(X, self._columns, self._options), self._columns
        if table.named and not hasattr(self, "feature_names_in_") and hasattr(X, "columns"):
            if set(self._dataset.sample.variables) <= set(table.names):
                return table
            unnamed = X.set_axis(range(X.shape[1]), axis=1) if hasattr(X, "set_axis") else np.asarray(X)
            table = read_table(unnamed, columns, self._options)
        if not table.named and len(table.names) != len(columns):
            cause = f"X has {len(table.names)} features, but {type(self).__name__} is expecting {len(columns)} features"
            advice = f"The training data had {len(columns)} columns. Give the same ones, in the same order."
            raise DataError(f"{cause} as input", advice=advice, place=table.origin)
        return table

    def _rows(self, table: Table) -> Rows:
        """With the levels and the groups of the training data, and the spec's rule for missing values."""
        sample, data, counts = self._dataset.sample, self._data, None
        if sample.levels:
            coded = zip(sample.variables, sample.levels, strict=True)
            values = np.array([coding.code(table, name, levels, False)[0] for name, levels in coded]).T
            gaps = values < 0
            if (column := count_column(table, data)) and column in table.names:
                counts = table.counts(column)
        else:
            gaps = np.isnan(values := table.numbers(sample.variables))
        if data.missing == "error" and gaps.any():
            row, name = np.argwhere(gaps)[0][0], sample.variables[np.argwhere(gaps)[0][1]]
            advice = "Fill it in, or write missing = drop."
            raise DataError(f"a value of {spell(name)} is missing", advice=advice, place=table.place(row, name))
        kept = ~np.asarray(gaps.all(axis=1) if data.missing == "pairwise" else gaps.any(axis=1))
        groups = self._groups(table, self._group_column) if self._group_column else None
        kept &= (True if groups is None else groups >= 0) & (True if counts is None else counts > 0)
        if not kept.any():
            raise DataError("there is no complete row to score", place=table.origin)
        return Rows(values, counts, groups).kept(kept)

    def _groups(self, table: Table, column: str) -> Array:
        known, (codes, values) = self._dataset.sample.groups, table.categories(column)
        if unseen := [label(value) for value in values if label(value) not in known]:
            advice = "Split the rows so that each part has every group, as StratifiedKFold does."
            raise DataError(f"the training data had no group {listing(unseen)}", advice=advice, place=table.origin)
        return np.array([*(known.index(label(value)) for value in values), -1])[codes]
