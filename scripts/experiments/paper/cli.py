"""The paper's experiments: every job, and then the figures and the table."""

import argparse
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from scorefilter.app.config import compose_job
from scorefilter.app.messages import one_line
from scorefilter.app.pipes import quiet_on_closed_pipe
from scorefilter.storage.locks import Busy

# Each case's overrides, and its number of repeats.
CASES = {
    "double_well_0.3": (["experiment=paper/double_well", "beta=0.3"], 5),
    "double_well_0.2": (["experiment=paper/double_well", "beta=0.2"], 5),
    "bearing": (["experiment=paper/bearing"], 20),
    "lorenz96_10d": (["experiment=paper/lorenz96_10d"], 5),
    "lorenz96_10d_calm": (["experiment=paper/lorenz96_10d", "model.shocks=false"], 5),
    "lorenz96_100d": (["experiment=paper/lorenz96_100d"], 20),
}
UNTRAINED_REPEATS_100D = 5
REFERENCE_PARTICLES = 1_000_000

# Quick mode still passes the first switch or shock, at step 21.
QUICK_STEPS = 23
QUICK = {
    "score": [
        *("samples=40", "width=8", "filter.train_steps=1"),
        *("filter.sampler=exponential", "filter.sampler_steps=6"),
    ],
    "apf": ["samples=200"],
    "enkf": ["samples=200"],
    "bootstrap": ["samples=5000"],
}


def job_list(quick: bool = False) -> dict[str, list[str]]:
    """Return the overrides of each job, by its name `case/variant`.

    All jobs of a case have one seed, and so the same truth and observations in each repeat.
    """
    jobs = {}
    for case, (preset, repeats) in CASES.items():
        variants = {
            f"{name}_guard_{state}": (name, [f"guard={state == 'on'}".lower()])
            for name in ("enkf", "apf", "score")
            for state in ("on", "off")
        }
        untrained = ["filter.train_steps=0"]
        if case == "lorenz96_100d" and not quick:
            untrained.append(f"repeats={UNTRAINED_REPEATS_100D}")
        if case == "bearing":
            variants["untrained_guard_off"] = ("score", ["guard=false", *untrained])
            size = [] if quick else [f"samples={REFERENCE_PARTICLES}"]
            variants["reference"] = ("bootstrap", ["guard=false", *size])
        else:
            variants["untrained_guard_on"] = ("score", ["guard=true", *untrained])
        for variant, (name, own) in variants.items():
            sizes = [f"repeats={repeats}"]
            if quick:
                sizes = ["repeats=2", *QUICK[name], *[f"steps={QUICK_STEPS}"] * (case != "bearing")]
            jobs[f"{case}/{variant}"] = _merged(*preset, f"filter={name}", *sizes, *own)
    return jobs


def _merged(*overrides: str) -> list[str]:
    """Return the overrides with each key once, at its last value."""
    return list({override.partition("=")[0]: override for override in overrides}.values())


def run_jobs(jobs: dict[str, list[str]], folder: Path) -> list[str]:
    """Run the jobs that are neither finished nor taken, and return the names of those that fail."""
    from scorefilter.app.job.job import run_job

    failed = []
    for number, (name, overrides) in enumerate(jobs.items(), 1):
        print(f"[{number}/{len(jobs)}] {name}", flush=True)
        try:
            cfg, request = compose_job(_merged("logger=csv", *overrides))
            run_job(cfg, folder / name, request=request)
        except Busy:
            print(f"{name} is running elsewhere.", flush=True)
        except Exception as error:
            print(f"{name} failed: {one_line(error)}", file=sys.stderr)
            failed.append(name)
    return failed


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Run the paper's experiments, then make its figures and a table. The same "
        "command goes on after an interruption, and several processes on one folder share the jobs."
    )
    add = parser.add_argument
    add("folder", type=Path, metavar="OUT_DIR", help="where jobs/, the figures and table.md go")
    add("--quick", action="store_true", help="tiny sizes, which only show that everything runs")
    add("--only", nargs="+", default=["*"], metavar="JOBS", help="such as 'bearing/*' '*/apf_*'")
    add("--skip", nargs="+", default=[], metavar="JOBS", help="leave these jobs out")
    add(
        "--set",
        nargs=2,
        action="append",
        default=[],
        metavar=("JOBS", "KEY=VALUE"),
        help="an override for some jobs, such as --set '*100d/score_*' filter.train_steps=10",
    )
    add("--list", action="store_true", help="print the chosen jobs, and stop")
    add("--figures-only", action="store_true", help="run nothing, and draw the stored results")
    return parser


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    everything = job_list(args.quick)
    for pattern in [*args.only, *args.skip, *(pattern for pattern, _ in args.set)]:
        if not any(fnmatchcase(name, pattern) for name in everything):
            parser.error(f"no job is called {pattern}. See their names with --list.")
    jobs = {
        name: _merged(*overrides, *(extra for jobs, extra in args.set if fnmatchcase(name, jobs)))
        for name, overrides in everything.items()
        if any(fnmatchcase(name, pattern) for pattern in args.only)
        and not any(fnmatchcase(name, pattern) for pattern in args.skip)
    }
    if args.list:
        print("\n".join(f"{name:40} {' '.join(overrides)}" for name, overrides in jobs.items()))
        return 0
    if args.figures_only and not (args.folder / "jobs").is_dir():
        parser.error(f"{args.folder} holds no jobs. Run without --figures-only first.")
    failed = [] if args.figures_only else run_jobs(jobs, args.folder / "jobs")

    from experiments.paper.write import write_paper

    written = write_paper(args.folder, list(everything))
    print(f"Wrote table.md and {len(written) - 1} figures in {args.folder}")
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))
