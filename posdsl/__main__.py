"""The `posdsl` command, and `python -m posdsl`."""

import gc
import sys

from posdsl.cli import main


def run() -> None:
    # Loading numba and SciPy makes many objects that last, and searching them for garbage slows a short run.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
