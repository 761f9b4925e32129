"""What each command does. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from posdsl import plots
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import DataError, SpecError
from posdsl.io.tables import check_compression, print_table, save_table
from posdsl.io.writing import check_writable, replacing
from posdsl.model import Model
from posdsl.result import Result
from posdsl.results import storage
from posdsl.runtime.progress import status_line
from posdsl.views.edges import mean_side
from posdsl.views.exports import edges_format, write_edges


def _given(options: Namespace) -> dict[str, Any]:
    return {"data": options.data, "params": dict(options.set)}


def _workers(options: Namespace) -> dict[str, Any]:
    return {key: getattr(options, key) for key in ("resamples", "seed", "jobs", "scheduler")}


def _print_notes(notes: Iterable[str], said: set[str]) -> None:
    for note in notes:
        if note not in said:
            print(f"note: {note}", file=sys.stderr)


def _show(report: Any, options: Namespace, said: set[str]) -> None:
    _print_notes(report.notes, said)
    print(storage.to_json(report.to_dict()) if options.json else report)


def _check_outputs(options: Namespace, model: Model | None, *paths: str | None) -> None:
    """Before any work: each output has a place, and would overwrite no input and no other output."""
    own = model._outline.data if model else None
    taken = [getattr(options, key, None) for key in ("spec", "source", "data")] + [own and own.path]
    for path in filter(None, paths):
        check_writable(path)
        if any(other and os.path.realpath(other) == os.path.realpath(path) for other in taken):
            raise DataError("this file is already an input or an output", advice="Write to another name.", place=path)
        taken.append(path)


def _check_views(options: Namespace, model: Model) -> None:
    """Before any work: the edges and the plot can be made as asked."""
    for path in (options.edges, options.mean_edges):
        if path is not None:
            edges_format(path)
    if options.level is not None and not options.standard_errors:
        raise SpecError("--level is that of the intervals, which were not asked for", advice="Add --standard-errors.")
    if options.plot is not None:
        plots.plot_format(options.plot)
    if options.plot_kind == "path":
        nodes = syntax.descend(*model._outline.program.statements)
        selected = {node.name.text for node in nodes if isinstance(node, syntax.Select)}
        if not selected - dict(options.set).keys():
            reason = "--set fixes every param that it selects" if selected else "it has no select line"
            advice = "Leave out --set." if selected else "Add one, as in: select rho by ebic"
            raise SpecError(f"this spec has no path to draw: {reason}", advice=advice, place=options.spec)
    if options.plot is None and options.plot_kind != "network":
        raise SpecError("--plot-kind needs a file to draw to", advice="Add --plot FILE.")


def _write_outputs(options: Namespace, result: Result) -> None:
    """No file takes its place until all have been written."""
    with ExitStack() as stack:
        if options.out:
            storage.write_result(result._content, stack.enter_context(replacing(options.out)))
        if options.edges:
            write_edges(result._content, stack.enter_context(replacing(options.edges)))
        if options.mean_edges:
            write_edges(mean_side(result._content), stack.enter_context(replacing(options.mean_edges)))
        if options.plot:
            plots.write(result.plot(kind=options.plot_kind), stack.enter_context(replacing(options.plot)))


def fit(options: Namespace) -> int:
    with status_line() as said:
        model = Model.load(options.spec)
        _check_views(options, model)
        _check_outputs(options, model, options.out, options.edges, options.mean_edges, options.plot)
        errors = {"standard_errors": options.standard_errors, "level": 0.95 if options.level is None else options.level}
        result = model.fit(**_given(options), backend=options.backend, tol=options.tol, **errors)
        _write_outputs(options, result)
        text = storage.to_json(result._content) if options.json else str(result)
    _print_notes(result.notes, said)
    print(text)
    return 0


def explain(options: Namespace) -> int:
    print(Model.load(options.spec).explain(**_given(options), backend=options.backend))
    return 0


def verify(options: Namespace) -> int:
    with status_line() as said:
        model = Model.load(options.spec)
        report = model.verify(options.estimate, **_given(options), kind=options.kind, h=options.h, tol=options.tol)
    _show(report, options, said)
    return 0 if report.passed else 1


def crosscheck(options: Namespace) -> int:
    with status_line() as said:
        report = Model.load(options.spec).crosscheck(**_given(options))
    _show(report, options, said)
    return 0 if report.agreed else 1


def simulate(options: Namespace) -> int:
    with status_line() as said:
        model = None if Path(options.source).suffix.lower() == ".json" else Model.load(options.source)
        _check_outputs(options, model, options.out)
        check_compression(options.out or "")
        if not model and (options.data or options.set):
            raise DataError("--data and --set apply to a spec, and this is a result", place=options.source)
        result = model.fit(**_given(options)) if model else Result.load(options.source)
        frame = result.simulate(options.n, seed=options.seed)
    _print_notes(result.notes if model else (), said)
    if options.out:
        save_table(frame, options.out)
    else:
        print_table(frame)
    return 0


def compare(options: Namespace) -> int:
    from posdsl.inference import comparison

    with status_line() as said:
        small, large = Model.load(options.small), Model.load(options.large)
        report = comparison.compare(small, large, **_given(options), **_workers(options))
    _show(report, options, said)
    return 0


def bootstrap(options: Namespace) -> int:
    with status_line() as said:
        model = Model.load(options.spec)
        _check_outputs(options, model, options.out)
        check_compression(options.out or "")
        report = model.bootstrap(**_given(options), **_workers(options), level=options.level)
        if options.out:
            report.save(options.out)
    _show(report, options, said)
    return 0
