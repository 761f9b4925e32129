"""The `posdsl` command, and `python -m posdsl`."""

import gc
import os
import sys

from posdsl.cli import main
from posdsl.runtime.interrupts import work_left_behind


def run() -> None:
    # Loading numba and SciPy makes many objects that last, and searching them for garbage slows a short run.
    gc.set_threshold(200_000)
    status = main()
    if work_left_behind():  # an orderly exit would unload the libraries that it is still running in
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
