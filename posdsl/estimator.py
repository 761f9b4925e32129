"""A scikit-learn estimator around a spec. It needs the extra `sklearn`."""

from __future__ import annotations

import copy
import os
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

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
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
        self._names: tuple[str, ...] = ()
        self._adopt(dict.fromkeys(filter(self._is_free, self._declared())) | params)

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
        for name, value in params.items():
            if not self._is_free(name):
                raise _UnknownParam(f"scikit-learn reserves the name {name}", advice="Rename the param in the spec.")
            setattr(self, name, value)
        self._names = tuple(dict.fromkeys([*self._names, *params]))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*_SETTINGS, *self._names)}

    def set_params(self, **params: Any) -> SpecEstimator:
        for name in params.keys() & _SETTINGS:
            setattr(self, name, params.pop(name))
        declared = self._declared()
        for name in params.keys() - {*declared, *self._names}:
            self._model()  # a fault in the spec would be the true cause
            advice = suggest(name, declared) or f"Declare it in the spec: param {name} = 0"
            raise _UnknownParam(f"the spec has no param {name}", advice=advice)
        self._adopt({name: getattr(self, name, None) for name in filter(self._is_free, declared)} | params)
        return self

    def fit(self, X: Any, y: Any = None) -> SpecEstimator:
        """Fit the spec to X, a DataFrame or an array, in place of its own data. y is ignored."""
        model = self._model()
        for name in model._outline.parameters.keys() & {"backend", "tol"}:
            if getattr(self, name) is not None:
                cause = f"{name} is both a param of the spec and a setting of the estimator"
                raise SpecError(cause, advice="Rename the param in the spec.")
        if X is None:
            raise DataError("X is None", advice="Give a DataFrame or an array, with a row for each observation.")
        params = {name: value for name in self._names if (value := getattr(self, name)) is not None}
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
        table = read_table(X, loading.listed_variables(model._outline))
        self._columns, self.n_features_in_ = table.names, np.shape(X)[1] if np.ndim(X) == 2 else len(table.names)
        if table.named:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        if result.family == "gaussian":
            self.precision_, self.covariance_ = copy.deepcopy((estimate["K"], estimate["Sigma"]))
        return self

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows of X, which are centred and scaled as the training rows were."""
        check_is_fitted(self, "result_")
        if self._dataset.rows is None:
            raise DataError("this was fitted to a matrix, so it has no mean to score rows by", advice="Fit it to rows.")
        table = read_table(X, self._columns)
        if not table.named and len(table.names) != len(self._columns):
            cause = f"there are {len(table.names)} columns, but the training data had {len(self._columns)}"
            raise DataError(cause, advice="Give the same columns, in the same order.", place=table.origin)
        sample = self._dataset.held_out(self._rows(table))
        return self._family.loglik(self._estimate, sample) / sample.n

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
