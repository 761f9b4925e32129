"""`python -m posdsl`."""

import sys

from posdsl.cli import main

sys.exit(main())
