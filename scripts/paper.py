"""Reproduce the paper's experiments: python scripts/paper.py OUT_DIR [--quick]"""

from experiments.paper.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
