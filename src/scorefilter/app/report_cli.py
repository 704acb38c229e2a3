"""The command `scorefilter-report`."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from scorefilter.app.launch.planned import planned_jobs
from scorefilter.app.pipes import quiet_on_closed_pipe
from scorefilter.errors import InputError

if TYPE_CHECKING:
    from scorefilter.report.jobs import Job


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(
        description="Find what varied in sweeps, and write index.html, tables and figures."
    )
    add = parser.add_argument
    add("roots", type=Path, nargs="+", metavar="SWEEP_DIR", help="a folder that holds jobs")
    add("--out", type=Path, help="where to write; unset, report/ in the first SWEEP_DIR")
    add(
        "--burn-in",
        type=float,
        metavar="STEPS",
        help="first steps to leave out, or their share if below 1; unset, each job's own burn_in",
    )
    args = parser.parse_intermixed_args(argv)

    # This takes a second to import, which --help need not wait for.
    from scorefilter.report.sweep import write_report

    try:
        jobs = _gathered(args.roots, args.burn_in)
    except InputError as error:
        return _refuse(str(error))
    root = Path(os.path.commonpath([root.resolve() for root in args.roots]))
    out = args.out or args.roots[0] / "report"
    try:
        page = write_report(jobs, root, out)
    except OSError as error:
        return _refuse(f"{out} cannot be written ({error.strerror}). Choose a folder with --out.")
    print(f"{sum(job.status == 'finished' for job in jobs)} of {len(jobs)} jobs finished: {page}")
    return 0


def _gathered(roots: Sequence[Path], burn_in: float | None) -> list["Job"]:
    """Return the jobs in these folders, each once, even if one folder lies within another."""
    found: dict[object, Job] = {}
    for root in roots:
        for number, job in enumerate(_jobs_in(root)):
            found.setdefault(job.folder or (root.resolve(), number), job)
    if burn_in is not None:
        for job in found.values():
            job.score_again(burn_in)
    return list(found.values())


def _jobs_in(root: Path) -> list["Job"]:
    from scorefilter.report.jobs import Job, by_key, find_jobs

    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give a sweep's, such as multirun/DATE/TIME.")
    jobs = find_jobs(root.resolve())
    # A job that is still in a cluster's queue has no folder yet.
    planned = [by_key(overrides) for overrides in planned_jobs(root)]
    absent = [plan for plan in planned if all(job.overrides != plan for job in jobs)]
    if all(job.overrides in planned for job in jobs):
        jobs += [Job(None, "not started", overrides=plan) for plan in absent]
    if not jobs:
        raise InputError(f"{root} holds no jobs. Give the folder that a sweep printed.")
    return jobs


def _refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    raise SystemExit(main())
