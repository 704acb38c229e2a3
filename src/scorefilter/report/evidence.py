"""Figures of the evidence that needs no truth: the feedback, and skill against lead."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scorefilter.io.fields.layout import FieldLayout
from scorefilter.observations.quality import STATUSES
from scorefilter.report import style
from scorefilter.report.statistics import Estimate, mean_where_known
from scorefilter.report.style import GREY, frame, literal
from scorefilter.report.titles import LEAD_TITLES, with_units
from scorefilter.verification.departures import RANKS, feedback_statistics

MAX_FIELDS, MAX_STATIONS = 8, 30
# A curve's label and colour, and its estimate at each lead.
LeadCurve = tuple[str, str, Mapping[int, Estimate]]


def field_title(layout: FieldLayout, name: str) -> str:
    """Return a field's name with its units, if it is one of `Fields` and has any."""
    units = dict(zip(layout.names, layout.units, strict=True)).get(name, "")
    return with_units(literal(name, 16), literal(units, 12))


def feedback_figure(results: xr.Dataset, colour: str) -> Figure:
    """Return a row for each field: the departures at its stations, and its rank histogram."""
    fields = feedback_statistics(results)[:MAX_FIELDS]
    stations, layout = feedback_statistics(results, "station"), FieldLayout.of(results)
    figure = Figure((10, 0.6 + 2.8 * len(fields)), layout="constrained")
    rows = figure.subplots(len(fields), 2, squeeze=False, width_ratios=(3, 1))
    second = style.contrasting(colour)
    for (left, right), (field, own) in zip(rows, fields.iterrows(), strict=True):
        table = by_station(left, stations.loc[field])
        x = np.arange(len(table))
        for shift, name, shade, marker, label in (
            (-0.2, "forecast", colour, "o", "observation − forecast"),
            (0.2, "analysis", GREY, "s", "observation − analysis"),
            (0.2, "withheld", second, "^", "the same, withheld"),
        ):
            if table[f"{name}_rms"].notna().any():
                left.bar(x + shift, table[f"{name}_rms"], 0.4, color=shade, alpha=0.35)
                left.plot(x + shift, table[f"{name}_bias"], marker, color=shade, ms=4, label=label)
        for name, marks in (("stated", "k_"), ("supported", "kx")):
            if table[f"{name}_error"].notna().any():
                left.plot(x, table[f"{name}_error"], marks, ms=7, label=f"{name} error")
        left.axhline(0, color="black", lw=0.6)
        frame(left, ylabel=f"{field_title(layout, field)}\nRMS (bars), bias (dots)".strip())
        counts = (f"{own[name]:,.0f} {name}" for name in STATUSES if own[name])
        left.set_title(", ".join(counts), loc="left", size=9, color=GREY)
        right.bar((np.arange(len(RANKS)) + 0.5) / len(RANKS), own[RANKS], 0.09, color=colour)
        right.axhline(1 / len(RANKS), color="black", lw=1, ls=":", label="calibrated")
        frame(right, "rank of the observation", "share")
    style.shared_legend(figure, 3)
    return figure


def by_station(axes: Axes, table: pd.DataFrame) -> pd.DataFrame:
    """Name the stations along x, and return their rows. Of many, the withheld and the worst."""
    table = table[table["forecast_rms"].notna()]
    if (count := len(table)) > MAX_STATIONS:
        ranked = table.assign(kept=table["withheld"] > 0).sort_values(["kept", "forecast_rms"])
        table = table[table.index.isin(ranked.index[-MAX_STATIONS:])]
        note = f"{MAX_STATIONS} of {count:,} stations: the withheld, then the worst"
        axes.set_title(note, loc="right", size=9, color=GREY)
    labels = [literal(name or "unnamed", 12) for name in table.index]
    upright = sum(map(len, labels)) > 60
    axes.set_xticks(range(len(table)), labels, rotation=90 * upright, size=8)
    axes.set_xlim(-1, len(table))
    return table


def leads_figure(results: xr.Dataset, label: str) -> Figure:
    """Return each score against the lead, with a row for each of several `Fields`."""
    panels: dict[str, list[LeadCurve]] = {}
    fields = list(FieldLayout.of(results).by_field.items())[:MAX_FIELDS]
    for field, units in fields or [("", "")]:
        for name, title in LEAD_TITLES.items():
            if (score := results.get(f"lead_{'field_' * bool(field)}{name}")) is None:
                continue
            means = mean_where_known((score.sel(field=field) if field else score).values, 1)
            curve = dict(
                zip(results["lead"].values.tolist(), map(Estimate.of, means.T), strict=True)
            )
            title = with_units(title + f" of {field}" * bool(field), units)
            panels[title] = [(literal(label), style.colour(label), curve)]
    return against_lead(panels, "the truth" if "rmse" in results else "the observations")


def against_lead(panels: Mapping[str, list[LeadCurve]], against: str) -> Figure:
    """Return a panel for each title, a field to a row, with one standard error on each point."""
    # Results of earlier releases have no fair CRPS.
    columns = 2 + any(title.startswith(LEAD_TITLES["fair_crps"]) for title in panels)
    figure, axes = style.panels(-(-len(panels) // columns), columns, 10.4 / columns, 3.2)
    for unused in axes[len(panels) :]:
        unused.remove()
    for panel, (title, curves) in zip(axes, panels.items(), strict=False):
        markers = style.markers([colour for _, colour, _ in curves])
        for marker, (label, colour, curve) in zip(markers, curves, strict=True):
            means, errors = np.array([*curve.values()]).T
            if np.isfinite(means).any():
                panel.errorbar(
                    [*curve], means, errors, color=colour, marker=marker, ms=5, label=label
                )
        frame(panel, f"lead (steps), scored against {against}", literal(title))
        panel.locator_params("x", integer=True, min_n_ticks=1)
        style.log_if_wide(
            panel,
            np.array([e.mean + np.nan_to_num(e.error) for *_, c in curves for e in c.values()]),
        )
    style.shared_legend(figure, 3)
    return figure
