"""The rows of a sweep that saw the same observations, from best to worst, with their intervals."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scorefilter.errors import InputError
from scorefilter.report.jobs import Job
from scorefilter.report.sweep.groups import Group, Sweep
from scorefilter.report.titles import with_units
from scorefilter.verification.comparison import Paired, interval, paired, totals_of
from scorefilter.verification.feedback import opened

# The first of these that every row has is what they are ranked by.
SCORES = {
    "rmse": "RMSE",
    "withheld_rms": "RMS of withheld observations minus analysis",
    "forecast_rms": "RMS of observation minus forecast",
}


class Place(NamedTuple):
    """A row's score, and its difference from the first row's with a 95% interval."""

    group: Group
    score: float
    difference: float = math.nan
    low: float = math.nan
    high: float = math.nan

    @property
    def significant(self) -> bool:
        return self.low > 0 or self.high < 0


@dataclass
class Ranking:
    """Rows in the order of one score, which is a key of `summary.json`."""

    score: str
    title: str
    places: list[Place]


def cases(sweep: Sweep) -> list[list[Group]]:
    """Return the sets of rows that share observations."""
    found: list[tuple[set[str], list[Group]]] = []
    for group in sweep.groups:
        if seen := {job.observed[0] for job in group.finished if job.observed}:
            if not (own := next((case for case in found if case[0] & seen), None)):
                found.append(own := (seen, []))
            own[1].append(group)
    return [groups for _, groups in found]


def rankings(sweep: Sweep) -> Iterator[Ranking]:
    """Yield a ranking for each set of rows and, where fields differ in units, for each field."""
    for groups in (case for case in cases(sweep) if len(case) > 1):
        job = groups[0].finished[0]
        known = all(group.summarised("rmse") >= 0 for group in groups)
        for field in ([*job.units] or [""]) if known else job.observed_fields:
            for name, title in [*SCORES.items()][not known :]:
                score = f"{name}_{field}" if field else name
                values = [group.summarised(score) for group in groups]
                if np.isfinite(values).all():
                    best, *others = (
                        Place(groups[k], values[k]) for k in np.argsort(values, kind="stable")
                    )
                    title = with_units(title + f", {field}" * bool(field), job.units.get(field, ""))
                    yield Ranking(score, title, [best, *(_behind(x, best, score) for x in others)])
                    break


def _behind(place: Place, best: Place, score: str) -> Place:
    """Return the place with its interval, from each seed that both rows have finished."""
    parts = []
    for job in place.group.finished:
        if not job.observed or (partner := _partner(job, best.group)) is None:
            continue
        first = max(job.burn_in, partner.burn_in)
        # A score against the truth has been read already, and a large sweep is spared its files.
        # Only in twin experiments do the same observations imply the same truth.
        twins = not job.settings.get("truth") and not partner.settings.get("truth")
        if twins and score in job.metrics and job.observed == partner.observed:
            totals = totals_of(job.metric(score), partner.metric(score))[..., first:]
            parts += [Paired(totals, job.observed, False)] * bool(totals[2].any())
        else:
            with suppress(InputError), ExitStack() as stack:
                a, b = (stack.enter_context(opened(x.folder, "")) for x in (job, partner))
                parts.append(paired(a, b, score, first))
    return Place(*place[:2], *interval(parts)) if parts else place


def _partner(job: Job, group: Group) -> Job | None:
    alike = [other for other in group.finished if other.observed[:1] == job.observed[:1]]
    same = (other for other in alike if other.settings.get("seed") == job.settings.get("seed"))
    return next(same, alike[0] if alike else None)
