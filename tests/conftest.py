"""Fixtures for the whole suite. Tests on the real data sets are skipped where those are not beside the checkout."""

from dataclasses import dataclass
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from posdsl.cli import main

ROOT = Path(__file__).resolve().parent.parent


@dataclass
class Run:
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices here are small, so more threads only get in each other's way."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The path of a real data set, by its file name."""

    def find(name):
        path = ROOT.parent / "shared" / "data" / name
        if not path.is_file():
            pytest.skip(f"{name} is not beside the checkout")
        return path

    return find


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run
