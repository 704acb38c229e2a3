"""Regenerate the accuracy and speed tables of the docs. See --help."""

import sys

from experiments.benchmark.cli import main
from scorefilter.app.pipes import quiet_on_closed_pipe

if __name__ == "__main__":
    with quiet_on_closed_pipe():
        sys.exit(main())
