"""The Markdown tables that the paper's claims are judged by."""

from collections.abc import Callable, Iterable

import numpy as np

from experiments.paper.store import FILTERS, GUARDS, TITLES, Store
from scorefilter.io.text import markdown_table
from scorefilter.report.statistics import Estimate


def markdown(store: Store) -> str:
    """Return every table, each under a heading and a line that says what it holds."""

    def metric(name: str) -> Callable[[str], str]:
        return lambda job: str(Estimate.of(store.jobs[job].per_repeat(name)))

    def median(job: str) -> str:
        return str(Estimate.of(np.median(store.jobs[job].metrics["rmse"], 1)))

    def distance(job: str) -> str:
        pair = store.paired(job, "bearing/reference")
        if pair is None:
            return "–"
        gaps = np.linalg.norm(pair[0]["mean"].values - pair[1]["mean"].values, axis=2)
        return str(Estimate.of(gaps.mean(1)))

    particles = store.jobs["bearing/reference"].settings.get("filter.samples")
    sections = [
        (
            "RMSE",
            "Mean over time and repeats, ± its standard error over repeats.",
            _by_filter(store, TITLES, metric("rmse")),
        ),
        (
            "RMSE of a typical step",
            "Median over time, which leaves out a quick recovery from a shock.",
            _by_filter(store, TITLES, median),
        ),
        (
            "Coverage",
            "How often the 90% interval holds the truth.",
            _by_filter(store, TITLES, metric("coverage")),
        ),
        (
            "Distance from the exact filter",
            "Mean Euclidean distance from the mean of a bootstrap filter"
            + (f" with {particles:,} particles." if particles else "."),
            _by_filter(store, ["bearing"], distance),
        ),
        (
            "What the network adds",
            "RMSE of the score filter, and of its Gaussian part alone (`filter.train_steps=0`), on "
            "the same repeats. A negative difference favours the network.",
            _network(store),
        ),
        ("Cost", "Seconds for one repeat.", _by_filter(store, TITLES, metric("seconds"))),
        ("Sizes", "As the jobs with the guard on ran.", _sizes(store)),
    ]
    left = [(f"`{n}`", job.status, job.note) for n, job in store.jobs.items() if not job.metrics]
    if left:
        sections.append(
            ("Not finished", "Left out above.", markdown_table(("Job", "State", "Cause"), left))
        )
    return "\n".join(f"## {title}\n\n{text}\n\n{table}" for title, text, table in sections)


def _by_filter(store: Store, cases: Iterable[str], cell: Callable[[str], str]) -> str:
    rows = []
    for case in cases:
        for guard in GUARDS:
            names = [f"{case}/{label}_guard_{guard}" for label in FILTERS]
            cells = [cell(n) if store.jobs[n].metrics else store.jobs[n].status for n in names]
            rows.append((TITLES[case], guard, *cells))
    return markdown_table(("Example", "Guard", *FILTERS.values()), rows)


def _network(store: Store) -> str:
    rows = []
    for case, title in TITLES.items():
        for guard in GUARDS:
            pair = store.paired(f"{case}/score_guard_{guard}", f"{case}/untrained_guard_{guard}")
            if pair is not None:
                trained, untrained = (results["rmse"].values.mean(1) for results in pair)
                estimates = map(Estimate.of, (trained, untrained, trained - untrained))
                rows.append((title, guard, len(trained), *estimates))
    return markdown_table(
        ("Example", "Guard", "Repeats", "Trained", "Untrained", "Difference"), rows
    )


def _sizes(store: Store) -> str:
    columns = {
        "Repeats": ("score", "repeats"),
        "Score samples": ("score", "filter.samples"),
        "Width": ("score", "width"),
        "K": ("score", "filter.sampler_steps"),
        "Adam steps": ("score", "filter.train_steps"),
        "APF particles": ("apf", "filter.samples"),
        "EnKF members": ("enkf", "filter.samples"),
    }
    rows = [
        [title]
        + [store.jobs[f"{case}/{f}_guard_on"].settings.get(k, "–") for f, k in columns.values()]
        for case, title in TITLES.items()
    ]
    return markdown_table(("Example", *columns), rows)
