"""The feedback and the leads of a sweep's jobs, side by side."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from scorefilter.errors import InputError
from scorefilter.observations.quality import STATUSES
from scorefilter.report import style
from scorefilter.report.evidence import MAX_FIELDS, LeadCurve, against_lead, by_station
from scorefilter.report.learning import has_trained, learning_figure
from scorefilter.report.style import frame, literal
from scorefilter.report.sweep.groups import Group, Sweep
from scorefilter.report.sweep.ranking import cases
from scorefilter.report.titles import LEAD_TITLES, LEARNING_TITLES, with_units
from scorefilter.verification.burn_in import after_burn_in
from scorefilter.verification.departures import MAX_STATION_ROWS, RANKS, feedback_statistics
from scorefilter.verification.feedback import opened

MAX_CASES, MAX_CURVES = 8, 12
COLUMNS = {
    **{name: name.capitalize() for name in STATUSES},
    "forecast_bias": "O−F bias",
    "forecast_rms": "O−F RMS",
    "analysis_bias": "O−A bias",
    "analysis_rms": "O−A RMS",
    "withheld_bias": "Withheld O−A bias",
    "withheld_rms": "Withheld O−A RMS",
    "stated_error": "Stated error",
    "desroziers_error": "Desroziers error",
    "supported_error": "Supported error",
}


def feedback_rows(sweep: Sweep) -> list[tuple[Group, str, dict[str, float]]]:
    """Return the statistics of each row of the sweep and each field that it observed."""
    return [
        (
            group,
            field,
            {n: group.summarised(f"{n}_{field}" if field else n) for n in (*COLUMNS, *RANKS)},
        )
        for group in sweep.groups
        for field in (group.finished[0].observed_fields if group.finished else ())
    ]


def evidence_figures(sweep: Sweep) -> Iterator[tuple[str, str, Figure]]:
    """Yield each figure after its file's name and its caption, for each set of observations."""
    palette = style.palette(group.filter for group in sweep.groups if group.finished)
    for number, groups in enumerate(cases(sweep)[:MAX_CASES], 1):
        suffix, first = f"_{number}" * (number > 1), groups[0].finished[0]
        varied = [key for key in sweep.keys if len({group.values[key] for group in groups}) > 1]
        note = "".join(f" {k}={v}." for k, v in groups[0].values.items() if k not in varied)
        note += f" The first {MAX_CURVES} of {len(groups)} rows." * (len(groups) > MAX_CURVES)
        looks = [
            (
                literal(", ".join(f"{k}={g.values[k]}" for k in varied) or g.filter, 50),
                palette[g.filter],
                g,
            )
            for g in groups[:MAX_CURVES]
        ]
        known = groups[0].summarised("rmse") >= 0
        if leads := _leads(looks, first.units):
            figure = against_lead(leads, "the truth" if known else "the observations")
            yield f"leads{suffix}", f"Skill against lead, with one standard error.{note}", figure
        if first.observed_fields and (not known or first.summary.get("withheld")):
            caption = f"The forecasts at each station for the first seed, and their ranks.{note}"
            yield f"feedback{suffix}", caption, _feedback(looks, first.observed_fields, first.units)


def learning_figures(sweep: Sweep) -> Iterator[tuple[str, str, Figure]]:
    """Yield the figures of the rows that have a network, each after its file's name and caption."""
    groups = [group for group in sweep.groups if group.finished]
    palette = style.palette(group.filter for group in groups)
    groups = [group for group in groups if any(has_trained(job.metrics) for job in group.finished)]
    curves = [
        (
            literal(group.label or group.filter, 50),
            palette[group.filter],
            {name: group.curves(name) for name in LEARNING_TITLES},
        )
        for group in groups[: MAX_CASES * MAX_CURVES]
    ]
    for page, first in enumerate(range(0, len(curves), MAX_CURVES), 1):
        part = curves[first : first + MAX_CURVES]
        caption = "The network's training at each step, as a mean over repeats."
        if len(part) < len(groups):
            caption += f" Rows {first + 1} to {first + len(part)} of {len(groups)}."
        yield "learning" + f"_{page}" * (page > 1), caption, learning_figure(part)


def _leads(
    looks: list[tuple[str, str, Group]], units: dict[str, str]
) -> dict[str, list[LeadCurve]]:
    panels: dict[str, list[LeadCurve]] = {}
    for field in [*units][:MAX_FIELDS] or [""]:
        for name, score in LEAD_TITLES.items():
            title = with_units(score + f" of {field}" * bool(field), units.get(field, ""))
            pattern = re.compile(rf"lead_{name}_(\d+){re.escape(f'_{field}' * bool(field))}")
            for label, colour, group in looks:
                found = filter(None, map(pattern.fullmatch, group.finished[0].metrics))
                curve = {int(match[1]): group.estimate(match[0]) for match in found}
                if any(estimate.mean >= 0 for estimate in curve.values()):
                    panels.setdefault(title, []).append((label, colour, curve))
    return panels


def _feedback(
    looks: list[tuple[str, str, Group]], fields: list[str], units: dict[str, str]
) -> Figure:
    fields, markers = fields[:MAX_FIELDS], style.markers([colour for _, colour, _ in looks])
    figure = Figure((10.4, 0.7 + 2.8 * len(fields)), layout="constrained")
    rows = figure.subplots(len(fields), 2, squeeze=False, width_ratios=(3, 1))
    for (left, right), field in zip(rows, fields, strict=True):
        shown, suffix = None, f"_{field}" * bool(field)
        for k, (marker, (label, colour, group)) in enumerate(zip(markers, looks, strict=True)):
            look: dict[str, Any] = {"color": colour, "marker": marker, "ms": 4, "label": label}
            shares = [group.summarised(f"{name}{suffix}") for name in RANKS]
            right.plot((np.arange(len(RANKS)) + 0.5) / len(RANKS), shares, lw=1, **look)
            if (table := _stations(group, field)) is not None:
                shown = by_station(left, table).index if shown is None else shown
                x = np.arange(len(shown)) + 0.5 * ((k + 0.5) / len(looks) - 0.5)
                left.plot(x, table["forecast_rms"].reindex(shown), ls="", **look)
        title = with_units(literal(field, 16), literal(units.get(field, ""), 12))
        frame(left, ylabel=f"{title}\nRMS of observation − forecast".strip()).set_ylim(0)
        right.axhline(1 / len(RANKS), color="black", lw=1, ls=":")
        frame(right, "rank of the observation", "share").set_ylim(0)
    style.shared_legend(figure, 3)
    return figure


def _stations(group: Group, field: str) -> pd.DataFrame | None:
    """Return the statistics of a field's stations in the first job, unless there are too many."""
    job = group.finished[0]
    with suppress(InputError), opened(job.folder, "") as results:
        if results.sizes.get("sensor", 0) <= MAX_STATION_ROWS:
            table = feedback_statistics(
                after_burn_in(results, job.burn_in), "station"
            ).reset_index()
            table = table[table["field"] == field] if field else table
            return table.drop_duplicates("station").set_index("station")
    return None
