"""Regenerate the accuracy and speed tables of the docs. See --help."""

import sys

from scorefilter.experiments.benchmark.cli import main

if __name__ == "__main__":
    sys.exit(main())
