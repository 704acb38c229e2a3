"""Regenerate the accuracy and speed tables of the docs. See --help."""

import sys

from scorefilter.app.pipes import quiet_on_closed_pipe
from scorefilter.experiments.benchmark.cli import main

if __name__ == "__main__":
    with quiet_on_closed_pipe():
        sys.exit(main())
