"""Write a sweep's report: python scripts/report.py SWEEP_DIR"""

from scorefilter.app.report_cli import main

if __name__ == "__main__":
    raise SystemExit(main())
