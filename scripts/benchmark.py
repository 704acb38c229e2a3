"""Regenerate the accuracy and speed tables of the docs. See --help."""

import sys

from scorefilter.app.benchmark.cli import main

if __name__ == "__main__":
    sys.exit(main())
