"""A parsed spec, and all that can be done with one."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from posdsl.compiler.builtins.directives import Data
from posdsl.compiler.forms.plan import Plan
from posdsl.compiler.language.program import at_statement, load_program, read_outline
from posdsl.data import loading
from posdsl.data.dataset import Dataset
from posdsl.fit.fitting import Job, Uncertified
from posdsl.fit.selection import fit_job
from posdsl.fit.solving import Settings
from posdsl.fit.sparsity import at_any_size, fit_at_any_size
from posdsl.grammar.diagnostics import CertificateError, DataError, PosdslError, Source, SpecError
from posdsl.io.files import DiskFiles
from posdsl.plugins import registered
from posdsl.result import Result
from posdsl.results.content import LazyContent
from posdsl.runtime.interrupts import interruptible
from posdsl.runtime.threads import one_thread

if TYPE_CHECKING:
    from posdsl.inference.bootstrap import Bootstrap
    from posdsl.verifying.crosscheck import Crosscheck
    from posdsl.verifying.verify import Verification

Params = Mapping[str, float] | None

_FEW_VALUES, _FEW_COLUMNS = 100_000, 300  # of data that are summarised too soon for Ctrl-C to wait


def _is_little(outline: Any, source: Any, details: Any) -> bool:
    shape: tuple[int, ...] = getattr(source, "shape", ())
    return len(shape) == 2 and math.prod(shape) <= _FEW_VALUES and shape[1] <= _FEW_COLUMNS


_load, _load_instead = interruptible(loading.load, _is_little), interruptible(loading.load_instead, _is_little)


class Model:
    """A spec, parsed and ready for any data.

    Parameters
    ----------
    text : the spec itself. Its paths are relative to the working directory. To read a file, call `Model.load`.

    Every method takes these, in place of what the spec says:

    data : a DataFrame, an array or a path, with a row for each observation. It is read by the spec's `data` line.
    covariance, n : for continuous data, a matrix or its path, with the number of observations behind it.
    params : values for the spec's params, by name. A param that is given here is not selected.

    Raises
    ------
    SpecError, DataError : here and in every method, for a fault in the spec or in the data, with its place.

    Examples
    --------
    >>> Model("family gaussian\\nvariables [a, b, c]\\nmtp2").check()
    'gaussian, 3 variables; canonical side by golazo'
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or ("\n" not in text and text.endswith(".pos")):
            raise SpecError("Model takes the text of a spec", advice="To read a file, call Model.load(path).")
        text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self._compile(Source("<spec>", text, Path()), DiskFiles())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Model:
        """The spec in a file. Its paths are relative to that file."""
        model, files = cls.__new__(cls), DiskFiles()
        model._compile(Source(str(path), files.text(Path(path)), Path(path).parent), files)
        return model

    def _compile(self, source: Source, files: DiskFiles) -> None:
        self._files, self._outline = files, read_outline(load_program(source, files))
        self._plans: dict[Hashable, Plan] = {}

    def fit(
        self,
        data: Any = None,
        *,
        covariance: Any = None,
        n: float | None = None,
        params: Params = None,
        backend: str | None = None,
        tol: float | None = None,
        standard_errors: bool = False,
        level: float = 0.95,
    ) -> Result:
        """Solve the spec, and certify the answer.

        Parameters
        ----------
        data, covariance, n, params : see `Model`.
        backend : the name of the only backend to try. By default the fastest that accepts a step is tried first.
        tol : the largest residual that the certificate allows. The default is 1e-8, and 1e-6 for cvxpy.
        standard_errors : whether to give the edges of an unpenalised linear model those, in `Result.intervals`.
        level : the coverage of those intervals.

        Returns
        -------
        Result : its certificate has passed.

        Raises
        ------
        NoEstimateError : the constraints are infeasible, or the optimum is not attained. Its `witness` is the proof.
        CertificateError : no answer passed. Its `result` is the best attempt.

        Examples
        --------
        >>> Model("family gaussian\\nmtp2").fit(covariance=[[1, -0.5], [-0.5, 1]], n=50).edges
        []
        """
        with self._located():
            job = self._job(data, covariance, n, params, backend, tol)
            if not standard_errors:
                return Result(LazyContent(fit_at_any_size(job)))
            from posdsl.inference.intervals import check_level, with_intervals

            level = check_level(level)
            return Result(LazyContent(with_intervals(fit_job(job), level)))

    @interruptible
    def check(self, data: Any = None, *, covariance: Any = None, n: float | None = None, params: Params = None) -> str:
        """Compile without solving, and return the plan in a line.

        The arguments are those of `Model`. A `variables` line can stand in for the data. The first fault is raised;
        `posdsl check` lists them all.
        """
        from posdsl.fit.explanation import outline_of

        with self._located():
            return at_any_size(outline_of, self._job(data, covariance, n, params, needs_data=False))

    @interruptible
    def explain(
        self,
        data: Any = None,
        *,
        covariance: Any = None,
        n: float | None = None,
        params: Params = None,
        backend: str | None = None,
    ) -> str:
        """Each step as mathematics, with its lines of the spec, its backend, and why each faster one declines.

        The arguments are those of `fit`, but nothing is solved, and a `variables` line can stand in for the data.
        """
        from posdsl.fit.explanation import explain

        with self._located():
            return at_any_size(explain, self._job(data, covariance, n, params, backend, needs_data=False))

    @interruptible
    def verify(
        self,
        estimate: Any,
        data: Any = None,
        *,
        covariance: Any = None,
        n: float | None = None,
        params: Params = None,
        kind: str | None = None,
        h: Any = None,
        tol: float = 1e-5,
    ) -> Verification:
        """Judge whether an estimate from any solver is the optimum.

        Parameters
        ----------
        estimate : K, J or a table of probabilities, as an array, a DataFrame or a path; a dict by group; or a result.
        data, covariance, n, params : see `Model`.
        kind : which matrix it is, if not K: "Sigma", "Lambda" or "Gamma".
        h : the fields that go with J.
        tol : the largest residual that passes.

        Returns
        -------
        Verification : a certificate, true if it `passed`. It prints how far off the estimate is, and any other
        conventions under which it would be optimal.
        """
        from posdsl.verifying.verify import verify

        with self._located():
            return verify(self._job(data, covariance, n, params), estimate, kind, h, _positive(tol, "tol"))

    @interruptible
    def crosscheck(
        self, data: Any = None, *, covariance: Any = None, n: float | None = None, params: Params = None
    ) -> Crosscheck:
        """Run every backend that accepts each step, and compare their estimates.

        The arguments are those of `Model`. The answer is true if they `agreed`, and its `runs` have the details.
        """
        from posdsl.verifying.crosscheck import crosscheck

        with self._located():
            return crosscheck(self._job(data, covariance, n, params))

    def bootstrap(
        self,
        data: Any = None,
        *,
        covariance: Any = None,
        n: float | None = None,
        params: Params = None,
        resamples: int = 200,
        level: float = 0.95,
        seed: int = 0,
        jobs: int = 1,
        scheduler: str | None = None,
    ) -> Bootstrap:
        """Fit the spec again to resampled rows, for percentile intervals and inclusion frequencies of the edges.

        Parameters
        ----------
        data, covariance, n, params : see `Model`.
        resamples : how many fits.
        level : the coverage of the intervals.
        seed : it alone decides the resamples, so the answer does not depend on the workers.
        jobs : the number of worker processes.
        scheduler : the address of a Dask scheduler, to use its workers instead.

        Returns
        -------
        Bootstrap : its `edges` are a DataFrame, with a row for each edge that any fit had.
        """
        from posdsl.inference.bootstrap import bootstrap
        from posdsl.inference.workers import Workers

        with self._located():
            return bootstrap(self._job(data, covariance, n, params), Workers(resamples, seed, jobs, scheduler), level)

    def __repr__(self) -> str:
        return f"<posdsl.Model: {self._outline.program.source.name}, family {self._outline.family}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_source, (self._outline.program.source,)

    def _job(
        self,
        data: Any,
        covariance: Any,
        n: float | None,
        params: Params,
        backend: str | None = None,
        tol: float | None = None,
        needs_data: bool = True,
        lender: Model | None = None,
    ) -> Job:
        """`lender` is a model whose data serve if there are no others."""
        if self._files.changed():
            self._plans.clear()
        values: dict[str, float] = {}
        for name, value in (params or {}).items():
            if not isinstance(value, numbers.Real) or math.isnan(value):
                raise SpecError(f"the param {name} must be a number, but it is {value!r}")
            values[name] = float(value)
        settings = Settings(backend, None if tol is None else _positive(tol, "tol"), registered())
        own = self._outline.data or (lender._outline.data if lender else None)
        dataset = self._dataset(own, data, covariance, None if n is None else _positive(n, "n"), needs_data)
        return Job(self._outline, dataset, values, settings, self._plans)

    def _dataset(self, own: Data | None, data: Any, covariance: Any, n: float | None, needs_data: bool) -> Dataset:
        outline = self._outline
        if covariance is not None:
            if data is not None or not (n := n or (own.n if own else None)):
                raise SpecError("give either data, or covariance together with n, the number of observations")
            return _load(outline, covariance, Data("covariance", n=n))
        if data is not None or (own and n):
            return _load_instead(outline, own.path if own and data is None else data, n)
        if own and own.path:
            try:
                return self._files.once(own.path, own, lambda: _load(outline, own.path, own))
            except DataError as error:
                raise at_statement(error, outline.program.span("data")) from None
        if needs_data:
            advice = 'Add a line data "file.csv", or give the data in the call: --data FILE, or model.fit(frame).'
            raise SpecError("the spec has no data", outline.program.span("family"), advice)
        return loading.without_data(outline)

    @contextmanager
    def _located(self) -> Iterator[None]:
        """Every error leaves with a place, and a failed certificate with its result."""
        try:
            with one_thread():
                yield
        except Uncertified as failure:
            error = CertificateError(
                failure.cause, failure.span, failure.advice, place=self._outline.program.source.name
            )
            error.result = failure.fit and Result(LazyContent(failure.fit))
            raise error from None
        except PosdslError as error:
            if not error.span and not error.place:
                error.place = self._outline.program.source.name
            raise
        except MemoryError:
            advice = "Use fewer variables, or a machine with more memory."
            raise DataError(
                "the model does not fit in memory", advice=advice, place=self._outline.program.source.name
            ) from None


def _positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise SpecError(f"{name} must be a positive number, but it is {value!r}")
    return float(value)


def _from_source(source: Source) -> Model:
    model = Model.__new__(Model)
    model._compile(source, DiskFiles())
    return model
