"""Statistics of survey data, beside R."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Data, Row, Skipped, shown, warm_fit

# The least of three runs, timed inside R, and then the matrix.
_LAVAAN = """
library(lavaan)
items <- read.csv("items.csv")
seconds <- Inf
for (run in 1:3) seconds <- min(seconds, system.time(R <- lavCor(items, ordered = names(items)))[["elapsed"]])
writeBin(c(seconds, unclass(R)), "R")
"""


def polychoric(data: Data) -> Iterator[Row]:
    """Our time is that of a whole certified fit, and lavaan's that of the matrix alone."""
    items = data.frame("bfi.csv").drop(columns="gender").dropna()
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(lavaan)"], capture_output=True).returncode
    ):
        raise Skipped("R's lavaan is not installed")
    with tempfile.TemporaryDirectory() as folder:
        items.to_csv(Path(folder, "items.csv"), index=False)
        subprocess.run(["Rscript", "-e", _LAVAAN], cwd=folder, capture_output=True, check=True)
        theirs, *entries = np.fromfile(Path(folder, "R"))
    ours, result = warm_fit("family gaussian\nstatistic polychoric", data=items)
    difference = np.abs(np.ravel(result.to_dict()["estimate"]["Sigma"]) - entries).max()
    problem = f"{items.shape[1]} items on {len(items):,} rows, polychoric"
    against = f"R lavaan: {shown(theirs)}, within {difference:.0e} of ours"
    yield Row(problem, shown(ours), against, theirs / ours, ">= 10")
