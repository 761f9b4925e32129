"""What a fit returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from posdsl.grammar.diagnostics import CertificateError
from posdsl.io.writing import replacing
from posdsl.results import storage
from posdsl.results.content import LazyContent
from posdsl.results.sparse import as_written, is_sparse, labelled_matrix
from posdsl.results.unknowns import labelled

if TYPE_CHECKING:
    import networkx
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Condition:
    """One condition of one step, with its largest residual and where that is."""

    step: int
    name: str
    residual: float
    place: str


@dataclass(frozen=True)
class Certificate:
    """It has `passed` if no residual exceeds the tolerance. `gap` is the duality gap, in the objective's units.

    It is proved that what `error_of` names, such as every partial correlation, is within `error` of the optimum.
    """

    passed: bool
    tolerance: float
    conditions: tuple[Condition, ...]
    gap: float
    optimum: str = field(default="global", kw_only=True)  # or "local", where the problem is not convex
    error: float | None = field(default=None, kw_only=True)  # None in a file from before there was one
    error_of: str = field(default="", kw_only=True)

    @property
    def residual(self) -> float:
        """The largest of all."""
        return max(condition.residual for condition in self.conditions)


def as_certificate(content: Mapping[str, Any]) -> Certificate:
    conditions = tuple(Condition(c["step"], c["name"], c["residual"], c["place"]) for c in content["conditions"])
    later = {key: content[key] for key in ("optimum", "error", "error_of") if key in content}
    return Certificate(content["passed"], content["tolerance"], conditions, content["gap"], **later)


def _key(name: str, doc: str) -> Any:
    return property(lambda self: self._record[name], doc=doc)


def _extra(name: str, doc: str) -> Any:
    return property(lambda self: self._content.get(name), doc=doc)


def _array(name: str, doc: str) -> Any:
    return property(lambda self: self._labelled(name), doc=doc)


class Result:
    """A certified estimate, from `Model.fit` or `Result.load`. It prints as a summary.

    Arrays come as pandas objects that are labelled by the variables, and with groups as dicts of those by group. One
    that the family does not have raises AttributeError. A key that only some specs give, such as `rank`, is None
    for the others.
    """

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = record

    family: str = _key("family", "The name on the spec's `family` line.")
    variables: list[str] = _key("variables", "The names, in order.")
    n: float = _key("n", "The sample size.")
    parameters: dict[str, float] = _key("parameters", "The final value of each param.")
    edges: list[list[str]] = _key("edges", "Pairs of names; in a directed model, [parent, child].")
    loglik: float = _key("loglik", "The log-likelihood, with its constants.")
    dimension: int = _key("dimension", "The number of free parameters of the fitted model.")
    steps: list[dict[str, Any]] = _key("steps", "The name, backend, iterations and seconds of each step.")
    notes: list[str] = _key("notes", "What a reader of the result must know.")
    spec: str = _key("spec", "The text of the spec.")
    version: str = _key("version", "The version of posdsl that made the result.")

    likelihood: str | None = _extra("likelihood", "What was maximised: exact, pseudo or surrogate. None in old files.")
    mean_edges: list[list[str]] | None = _extra("mean_edges", "The graph of Sigma, where the spec restricts Sigma.")
    flipped: list[str] | None = _extra("flipped", "The variables that signed MTP2 flips.")
    symmetries: dict[str, Any] | None = _extra("symmetries", "Counts of edges and symmetries, for paired data.")
    selection: list[dict[str, Any]] | None = _extra("selection", "The path of each select line.")

    rank: int | dict[str, int] | None = _extra("rank", "The number of hidden variables, under `latent`.")

    K: pandas.DataFrame = _array("K", "The precision matrix.")
    Sigma: pandas.DataFrame = _array("Sigma", "The covariance matrix.")
    Gamma: pandas.DataFrame = _array("Gamma", "The variogram of a Laplacian model.")
    L: pandas.DataFrame = _array("L", "Under `latent`, what the hidden variables take from K.")
    Lambda: pandas.DataFrame = _array("Lambda", "Regression coefficients, with a row for each child.")
    order: list[str] = _array("order", "The ordering of a directed model.")
    h: pandas.Series = _array("h", "The fields of an Ising model, or a row of thresholds for each ordinal item.")
    J: pandas.DataFrame = _array("J", "The couplings of an Ising model or an ordinal field.")
    mu: pandas.Series = _array("mu", "The means of an Ising model.")
    Xi: pandas.DataFrame = _array("Xi", "The second moments of an Ising model.")
    p: pandas.Series = _array("p", "The probability of each cell of a table, indexed by the levels.")
    levels: dict[str, list[Any]] = _array("levels", "The levels of each discrete variable, lowest first.")

    @cached_property
    def certificate(self) -> Certificate:
        """The conditions that were checked, with their residuals, and the proven bounds."""
        return as_certificate(self._record["certificate"])

    @cached_property
    def _content(self) -> dict[str, Any]:
        """Every key of the format."""
        return self._record.complete() if isinstance(self._record, LazyContent) else self._record

    def _certified(self, wanted: str) -> dict[str, Any]:
        """The content, for a use in which a failed attempt could pass for an estimate."""
        if not self.certificate.passed:
            error = CertificateError(
                f"this result failed its certificate, so it is no estimate and has no {wanted}",
                advice="Its `certificate` says which condition fails.",
            )
            error.result = self
            raise error
        return self._content

    def _labelled(self, name: str) -> Any:
        estimate = self._record["estimate"]
        if is_sparse(estimate) and name in ("K", "Sigma"):
            return labelled_matrix(estimate["K"], name, self.variables)
        if name not in estimate:
            raise AttributeError(f"this result has no {name}; it has {', '.join(estimate)}")
        if name in ("order", "levels"):
            return list(estimate[name]) if name == "order" else dict(zip(self.variables, estimate[name], strict=True))
        import pandas as pd

        values, names = estimate[name], self.variables
        if name == "p":
            return pd.Series(values, pd.MultiIndex.from_product(estimate["levels"], names=names), name="p", copy=True)

        def framed(array: Any) -> Any:
            if array.ndim == 1:
                return pd.Series(array, names, name=name, copy=True)
            return pd.DataFrame(array, names, None if name == "h" else names, copy=True)

        return {group: framed(own) for group, own in values.items()} if isinstance(values, dict) else framed(values)

    @property
    def unknowns(self) -> dict[str, Any]:
        """Each unknown by the name of its `let`: a float, a Series or a DataFrame. The values need not be unique."""
        return labelled(self._content.get("unknowns", {}), self._content.get("unknown_labels", {}))

    @property
    def graph(self) -> networkx.Graph:
        """The edges, each with its strength as `weight`. A directed model gives a DiGraph."""
        from posdsl.views.edges import as_graph

        return as_graph(self._certified("graph"))

    @property
    def mean_graph(self) -> networkx.Graph:
        """The `mean_edges`, each with its correlation as `weight`."""
        from posdsl.views.edges import as_graph, mean_side

        return as_graph(mean_side(self._certified("graph")))

    @property
    def intervals(self) -> pandas.DataFrame | None:
        """Each edge's strength with its standard error and interval, if the fit was asked for those and has them."""
        from posdsl.views.edges import interval_table

        return interval_table(self._content)

    def simulate(self, n: int | None = None, *, seed: int | None = None) -> pandas.DataFrame:
        """Draws from the fitted model: as many as the sample had, unless n says otherwise.

        They are exact, unless the frame's `attrs["method"]` says how they were made.
        """
        from posdsl.results.simulation import simulate

        return simulate(self._content, n, seed)

    def plot(self, path: _Path | None = None, *, kind: str = "network", ax: Axes | None = None) -> Figure:
        """Draw the `network`, the `matrix` or the selection `path`, and write it if a .png, .svg or .pdf is named.

        With `ax` the drawing goes there, and the figure is the one that holds it.
        """
        from posdsl import plots

        content = self._certified("plot")
        if path is None:
            return plots.draw(content, kind, ax)
        plots.plot_format(path)
        with replacing(path) as temporary:
            figure = plots.draw(content, kind, ax)
            plots.write(figure, temporary)
        return figure

    def plot_network(self, path: _Path | None = None, *, ax: Axes | None = None) -> Figure:
        """The graph, with an edge's sign as its colour and its strength as its width."""
        return self.plot(path, kind="network", ax=ax)

    def plot_matrix(self, path: _Path | None = None, *, ax: Axes | None = None) -> Figure:
        """The strengths of the edges, as a heat map."""
        return self.plot(path, kind="matrix", ax=ax)

    def plot_path(self, path: _Path | None = None, *, ax: Axes | None = None) -> Figure:
        """The criterion and the number of edges along the grid of each select line."""
        return self.plot(path, kind="path", ax=ax)

    def save_edges(self, path: _Path, *, mean: bool = False) -> None:
        """Write the edges with their strengths, as .csv or .graphml. If that fails, an old file stays as it was.

        With `mean`, they are the `mean_edges`.
        """
        from posdsl.views.edges import mean_side
        from posdsl.views.exports import edges_format, write_edges

        content = self._certified("edges to save")
        edges_format(path)
        with replacing(path) as temporary:
            write_edges(mean_side(content) if mean else content, temporary)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON holds it."""
        return storage.plain(as_written(self._content))

    def save(self, path: _Path) -> None:
        """Write the result as JSON. If that fails, a file that was there stays as it was."""
        with replacing(path) as temporary:
            storage.write_result(self._content, temporary)

    @classmethod
    def load(cls, path: _Path) -> Result:
        """Read what `save` or `posdsl fit --out` wrote."""
        return cls(storage.read_result(path))

    def __str__(self) -> str:
        from posdsl.views.summary import summary

        return summary(self._content)

    def __repr__(self) -> str:
        state = f"{len(self.edges)} edges, certified" if self.certificate.passed else "NOT certified"
        return f"<posdsl.Result: {self.family}, {len(self.variables)} variables, {state}>"

    def _repr_html_(self) -> str:
        from posdsl.views.notebook import as_html

        return as_html(self._content)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._content,)
