"""The command `scorefilter-report`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from scorefilter.app.launch.planned import planned_jobs
from scorefilter.app.pipes import quiet_on_closed_pipe


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(
        description="Find what varied in a sweep, and write index.html, table.csv and figures."
    )
    parser.add_argument("root", type=Path, metavar="SWEEP_DIR", help="a folder that holds jobs")
    parser.add_argument("--out", type=Path, help="where to write; unset, SWEEP_DIR/report")
    args = parser.parse_args(argv)

    # These take a second to import, which --help need not wait for.
    from scorefilter.report.jobs import Job, by_key, find_jobs
    from scorefilter.report.sweep import write_report

    if not args.root.is_dir():
        return _refuse(f"{args.root} is not a folder. Give a sweep's, such as multirun/DATE/TIME.")
    jobs = find_jobs(args.root)
    # A job that is still in a cluster's queue has no folder yet.
    planned = [by_key(overrides) for overrides in planned_jobs(args.root)]
    absent = [plan for plan in planned if all(job.overrides != plan for job in jobs)]
    if all(job.overrides in planned for job in jobs):
        jobs += [Job(None, "not started", overrides=plan) for plan in absent]
    if not jobs:
        return _refuse(f"{args.root} holds no jobs. Give the folder that a sweep printed.")
    out = args.out or args.root / "report"
    try:
        page = write_report(jobs, args.root, out)
    except OSError as error:
        return _refuse(f"{out} cannot be written ({error.strerror}). Choose a folder with --out.")
    print(f"{sum(job.status == 'finished' for job in jobs)} of {len(jobs)} jobs finished: {page}")
    return 0


def _refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    raise SystemExit(main())
