"""Ising models and tables."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import lapack

import posdsl
from benchmarks import peers
from benchmarks.measure import Data, Row, factor_model, in_new_process, shown, timed, warm_fit


def symptoms(data: Data) -> Iterator[Row]:
    frame, spec = data.frame("ncsr_symptoms.csv").drop(columns=["anxi", "even"]), "family ising\nmtp2"
    seconds, result = warm_fit(spec, data=frame)
    theirs, J = peers.plain_ips(frame.to_numpy(), result.certificate.tolerance)
    against = f"Algorithm 1 in NumPy: {shown(theirs, posdsl.Model(spec).verify(J, frame, tol=1e-12).residual)}"
    yield Row(
        "16 symptoms, Ising mtp2", shown(seconds, result.certificate.residual), against, theirs / seconds, ">= 30"
    )

    fits = [warm_fit("family binary\nmtp2", 0, data=frame.iloc[:, :10], backend=name) for name in (None, "cvxpy")]
    ours, slow = (shown(seconds, result.certificate.residual) for seconds, result in fits)
    yield Row("10 symptoms, binary mtp2", ours, f"its cvxpy backend: {slow}", fits[1][0] / fits[0][0])


def _full_mtp2(data: Data, sizes: tuple[int, ...]) -> Iterator[Row]:
    frame, model = data.frame("ncsr_symptoms.csv").drop(columns=["anxi", "even"]), posdsl.Model("family binary\nmtp2")
    M = np.asfortranarray(np.eye(4096) + 0.5)
    unit = timed(lambda: lapack.dpotrf(M))[0]
    model.fit(frame.iloc[:, :4], backend="ascent")  # which loads the kernel
    for d in sizes:
        seconds, result = timed(lambda d=d: model.fit(frame.iloc[:, :d]), 4.0)
        ours, against = shown(seconds, result.certificate.residual), f"Cholesky of order 4,096: {shown(unit)}"
        yield Row(f"{d} symptoms, binary mtp2", ours, against, seconds / unit, "<= 20" if d == 12 else "")


def full_mtp2(data: Data) -> Iterator[Row]:
    return _full_mtp2(data, (12, 13, 14))


def largest_mtp2(data: Data) -> Iterator[Row]:
    """This takes many minutes."""
    return _full_mtp2(data, (15, 16))


def boundaries_and_cliques(data: Data) -> Iterator[Row]:
    """Each against the Ising model under mtp2 on the 16 symptoms whose estimate exists."""
    everything = data.frame("ncsr_symptoms.csv")
    frame = everything.drop(columns=["anxi", "even"])
    unit = warm_fit("family ising\nmtp2", 1.0, data=frame)[0]
    for problem, spec, rows in (
        ("18 symptoms, Ising mtp2 with closure", "family ising\nmtp2\nclosure", everything),
        ("16 symptoms, binary mtp2 on a chain", "family binary\nmtp2\nmarkov(chain(all))", frame),
        ("16 symptoms, binary mtp2 on a band of 4", "family binary\nmtp2\nmarkov(band(all, 4))", frame),
    ):
        seconds, result = warm_fit(spec, 1.0, data=rows)
        yield Row(
            problem, shown(seconds, result.certificate.residual), f"16, Ising mtp2: {shown(unit)}", seconds / unit
        )


_DENSE = """
import posdsl
from benchmarks.measure import factor_model
result = posdsl.Model("family ising\\nmtp2").fit((factor_model(5000, 22) > 0) * 1)
print(result.steps[0]["seconds"], result.to_dict()["certificate"]["passed"])
"""


def dense_ising(data: Data) -> Iterator[Row]:
    printed, peak = in_new_process(_DENSE)
    ours = f"{shown(float(printed.split()[0]))}, peak of {peak / 1e6:,.0f} MB"
    yield Row("22 variables, dense Ising mtp2", ours, "1 GB", peak / 1e9, "<= 1")


def _grid(length: int) -> tuple[float, posdsl.Result]:
    names = np.array([f"x{k}" for k in range(6 * length)]).reshape(6, length)
    chains = " | ".join(f"chain([{', '.join(line)}])" for line in [*names, *names.T])
    noise = factor_model(3000, 1)[:, :, None] * 0.2 + np.random.default_rng(1).standard_normal((3000, 7, length + 1))
    field = noise[:, 1:, 1:] + noise[:, :-1, 1:] + noise[:, 1:, :-1] + noise[:, :-1, :-1]
    frame = pd.DataFrame(1 * (field.reshape(3000, -1) > 0), columns=names.ravel())
    return warm_fit(f"family ising\nmarkov({chains})\nmtp2", data=frame)


def grids(data: Data) -> Iterator[Row]:
    (long, result), (short, _) = _grid(50), _grid(5)  # in this order, since a small model compiles no kernel
    yield Row(
        "6 x 50 grid, Ising mtp2", shown(long, result.certificate.residual), f"6 x 5: {shown(short)}", long / short
    )
