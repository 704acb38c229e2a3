"""The figures of one run."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr
import yaml
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scorefilter.errors import InputError
from scorefilter.io.fields.layout import FieldLayout
from scorefilter.observations.quality import REJECTED, USED
from scorefilter.report import style
from scorefilter.report.evidence import feedback_figure, field_title, leads_figure
from scorefilter.report.learning import has_trained, learning_figure
from scorefilter.report.maps import save_maps
from scorefilter.report.observed import LOOKS, innovations_of
from scorefilter.report.series import busiest_stations, shown_variables
from scorefilter.report.statistics import root_mean_square
from scorefilter.report.style import GREY, frame, literal
from scorefilter.verification.burn_in import after_burn_in
from scorefilter.verification.departures import MAX_STATION_ROWS, record_steps
from scorefilter.verification.summary import LEARNING

MAX_VARIABLES = 4
MAX_SENSORS = 2
MAX_FIELDS = 8
# More times than this are thinned: the picture has fewer pixels.
MAX_POINTS = 3000

_CLASSES = {
    "ScoreFilter": "score",
    "PaperFilter": "paper",
    "ConditionalFilter": "conditional",
    "EnSF": "ensf",
    "EnFF": "enff",
    "SSLS": "ssls",
    "DAISI": "daisi",
    "SDA": "sda",
    "EnKF": "enkf",
    "LETKF": "letkf",
    "HybridEnKF": "hybrid",
    "IterativeEnKF": "ienkf",
    "AuxiliaryParticleFilter": "apf",
    "BootstrapFilter": "bootstrap",
    "KalmanFilter": "kalman",
    "FreeRun": "free",
}


def save_figures(
    results: xr.Dataset, folder: str | os.PathLike[str], burn_in: float = 0
) -> list[Path]:
    """Write the figures of a run in `folder`, and return their paths.

    The first two are `estimate.png` and `error.png`. A field adds `maps.png` and `animation.gif`,
    and a long ring or line adds `space_time.png`. Records, quality control or leads add
    `feedback.png`, and leads also `leads.png`. A network adds `learning.png`.

    Args:
        burn_in: The first steps, or their share if below 1, that the histogram of ranks and the
            figures of the feedback and the leads leave out. Curves against time show every step.
    """
    advice = "Give what assimilate returned, or xarray.open_dataset of a results.nc."
    if not isinstance(results, xr.Dataset):
        raise InputError(f"save_figures cannot use a {type(results).__name__}. {advice}")
    if "mean" not in results or results.sizes.get("time") == 0:
        return []
    for name in ("repeat", "time", "variable", "record" if "record" in results.dims else "sensor"):
        if name not in results.dims:
            raise InputError(f"save_figures needs results with the dimension {name}. {advice}")
    scored = after_burn_in(results, burn_in)
    figures = {"estimate": estimate_figure(results), "error": error_figure(results, scored)}
    label, verified = label_of(results), "observation_status" in results or "lead" in results.dims
    if verified and results.sizes.get("sensor", 0) <= MAX_STATION_ROWS:
        figures["feedback"] = feedback_figure(scored, style.colour(label))
    if "lead" in results.dims:
        figures["leads"] = leads_figure(scored, label)
    learning = {n: results[n].values for n in LEARNING if n in results and results[n].ndim == 2}
    if has_trained(learning):
        figures["learning"] = learning_figure([(literal(label), style.colour(label), learning)])
    paths = [style.save(drawn, Path(folder, f"{name}.png"), 100) for name, drawn in figures.items()]
    return paths + save_maps(results, Path(folder), label)


def label_of(results: xr.Dataset) -> str:
    """Return the label of the filter that gave these results."""
    # A job's results hold its config, by whose label the sweep report knows the filter too.
    with suppress(KeyError, TypeError, yaml.YAMLError):
        return str(yaml.safe_load(results.attrs["config"])["filter"]["name"])
    described = str(results.attrs.get("filter", "filter"))
    name = re.split(r"\(| object at ", described)[0].rpartition(".")[2]
    guidance = re.search("(Moment|DPS)Guidance", described) if name in _CLASSES else None
    return _CLASSES.get(name, name) + (f"_{guidance[1].lower()}" if guidance else "")


def estimate_figure(results: xr.Dataset) -> Figure:
    """Return the first repeat's estimate of a few variables, with its 90% interval."""
    label, dim = label_of(results), results.sizes["variable"]
    colour = style.colour(label)
    second = style.contrasting(colour)
    run = results.isel(repeat=0, time=_thinning(results))
    times, reads = run["time"].values, run["reads"].values if "reads" in run.coords else None
    variables = shown_variables(results, MAX_VARIABLES)
    sensors = style.spaced(run.sizes.get("sensor", 0), MAX_SENSORS) if reads is None else []
    stations = busiest_stations(results, MAX_SENSORS)
    figure, axes = _stack(len(variables) + len(sensors) + len(stations))

    for panel, (index, (title, place)) in zip(axes, variables.items(), strict=False):
        variable = run.isel(variable=index)
        frame(panel, ylabel=title)
        panel.set_title(place, loc="left", size=8, color=GREY, y=1.0, pad=2)
        low, *_, high = variable["quantiles"].values.T
        if len(times) == 1:
            panel.vlines(times, low, high, colour, lw=8, alpha=0.25, label="90% interval")
        else:
            panel.fill_between(times, low, high, fc=colour, alpha=0.25, label="90% interval")
        _line(panel, times, variable["mean"].values, colour, f"{literal(label)} mean")
        if "smoothed_mean" in run:
            _line(panel, times, variable["smoothed_mean"].values, second, "smoothed mean", 1.3)
        if "smoothed_quantiles" in run:
            for edge in variable["smoothed_quantiles"].values.T[[0, -1]]:
                _line(panel, times, edge, second, "smoothed 90% interval", 0.7, "--")
        if "truth" in run:
            _line(panel, times, variable["truth"].values, "black", "truth", width=0.8)
        for sensor in [] if reads is None else np.flatnonzero(reads == index)[:MAX_SENSORS]:
            _readings(panel, times, run["observations"][:, sensor].values)
    for panel, index in zip(axes[len(variables) :], sensors, strict=False):
        sensor = run.isel(sensor=index)
        frame(panel, ylabel=f"sensor {literal(sensor['sensor'].item(), 17)}")
        _line(panel, times, sensor["predicted"].values, colour, "forecast reading", dashes="--")
        _readings(panel, times, sensor["observations"].values)
    for panel, (title, rows) in zip(axes[len(variables) :], stations, strict=False):
        when = results["time"].values[record_steps(results)[rows]]
        frame(panel, ylabel=title)
        panel.plot(when, run["predicted"].values[rows], "+", color=colour, label="forecast reading")
        _readings(panel, when, run["observations"].values[rows])

    for panel in axes:
        _mark_guard(panel, results)
    shown = [f"{len(variables)} of {dim:,} variables"] * (dim > len(variables))
    shown += [f"first of {results.sizes['repeat']} repeats"] * (results.sizes["repeat"] > 1)
    axes[0].set_title(", ".join(shown), loc="right", size=9, color=GREY, y=1.0, pad=3)
    _close_time_axis(axes[-1], times)
    style.shared_legend(figure, 4 if "smoothed_mean" in run else 6)
    return figure


def error_figure(results: xr.Dataset, scored: xr.Dataset | None = None) -> Figure:
    """Return error, spread and ranks; without a truth, spread and innovations.

    Each of `Fields` has a panel of its own for error and spread. The ranks are those of `scored`,
    a part of the results, if it is given.
    """
    colour, layout = style.colour(label_of(results)), FieldLayout.of(results)
    run = results.isel(time=_thinning(results))
    known = "rmse" in results and bool(np.isfinite(results["rmse"].values).any())
    fields = results["field"].values[:MAX_FIELDS].tolist() if layout.templates else [None]
    height = 5.6 + 1.9 * (len(fields) - 1)
    figure = Figure((10, height))
    margins = {"left": 0.09, "right": 0.98, "top": 1 - 0.56 / height, "bottom": 0.56 / height}
    grid = figure.add_gridspec(
        len(fields) + 1, 2, width_ratios=(3, 1), hspace=0.35, wspace=0.3, **margins
    )
    for row, field in enumerate(fields):
        title = "error and spread" if known else "spread"
        title = title if field is None else field_title(layout, field)
        panel = frame(figure.add_subplot(grid[row, :]), ylabel=title)
        _errors(panel, run, field, colour)
        _mark_guard(panel, results)
        _close_time_axis(panel, run["time"].values)
    if layout.templates and layout.fields > len(fields):
        shown = f"{len(fields)} of {layout.fields} fields"
        figure.axes[0].set_title(shown, loc="right", size=9, color=GREY, y=1.0, pad=3)

    # A calibrated filter's innovations are N(0, 1).
    times, innovations, status = innovations_of(
        results if "record" in run.dims else run, MAX_POINTS
    )
    bottom = frame(figure.add_subplot(grid[-1, 0]), ylabel="innovation (forecast sd)")
    bottom.axhspan(-2, 2, color=GREY, alpha=0.12, lw=0, label="±2 sd")
    bottom.plot(times[status == USED], innovations[status == USED], ".", color=colour, ms=3)
    for code, look in LOOKS.items():
        if (own := status == code).any():
            size = 7 if code == REJECTED else 4
            bottom.plot(times[own], innovations[own], ls="", ms=size, mew=0.5, **look)
    if (np.abs(innovations) > 10).any():
        bottom.set_yscale("symlog", linthresh=2)
        bottom.yaxis.set_major_formatter("{x:g}")
    _close_time_axis(bottom, run["time"].values)

    side = figure.add_subplot(grid[-1, 1])
    if known:
        _ranks(side, results if scored is None else scored, colour)
    else:
        _innovation_density(side, innovations[status != REJECTED], colour)
    style.shared_legend(figure)
    return figure


def _errors(axes: Axes, run: xr.Dataset, field: str | None, colour: str) -> None:
    """Draw the RMSE and the spread of one field, or of the whole state."""

    def score(name: str, kind: str = "") -> np.ndarray:
        found = run.get(f"{kind}{name}" if field is None else f"{kind}field_{name}")
        if found is None:
            return np.full(run["spread"].shape, np.nan)
        return (found if field is None else found.sel(field=field)).values

    times, repeats = run["time"].values, run.sizes["repeat"]
    curves = [root_mean_square(score(name))[0] for name in ("spread", "rmse")]
    for errors in score("rmse")[: 20 * (repeats > 1)]:
        _line(axes, times, errors, colour, "each repeat", width=0.5, alpha=0.3)
        curves.append(errors)
    _line(axes, times, curves[1], colour, f"RMSE over {repeats} repeats" if repeats > 1 else "RMSE")
    _line(axes, times, curves[0], "black", "spread", width=1.0, dashes="--")
    for name, title, dashes in (("rmse", "RMSE", "-"), ("spread", "spread", "--")):
        curves.append(root_mean_square(score(name, "smoothed_"))[0])
        _line(axes, times, curves[-1], style.contrasting(colour), f"smoothed {title}", 1.2, dashes)
    style.log_if_wide(axes, np.concatenate(curves))


def _ranks(axes: Axes, results: xr.Dataset, colour: str) -> None:
    colours = {"rank_histogram": colour, "smoothed_rank_histogram": style.contrasting(colour)}
    names, ranks = [name for name in colours if name in results], results["rank"].values
    width = 0.9 / len(ranks) / len(names)
    for k, name in enumerate(names):
        shares = results[name].mean(("repeat", "time")).values
        axes.bar(ranks + (k - (len(names) - 1) / 2) * width, shares, width, color=colours[name])
    axes.axhline(1 / len(ranks), color="black", lw=1, ls=":", label="calibrated")
    frame(axes, "rank of the truth", "share")


def _innovation_density(axes: Axes, innovations: np.ndarray, colour: str) -> None:
    seen, z = innovations[np.isfinite(innovations)], np.linspace(-4, 4, 81)
    if len(seen):
        axes.hist(seen.clip(-4, 4), z[::5].tolist(), density=True, color=colour)
    axes.plot(z, np.exp(-z * z / 2) / math.sqrt(2 * math.pi), "k:", lw=1, label="calibrated")
    frame(axes, "innovation (forecast sd)", "density")


def _stack(rows: int) -> tuple[Figure, list[Axes]]:
    """Return panels that share time. Fixed margins draw twice as fast as an automatic layout."""
    height = 1.2 + max(1.6 * rows, 3.0)
    figure = Figure((10, height))
    margins = {"left": 0.1, "right": 0.98, "top": 1 - 0.6 / height, "bottom": 0.6 / height}
    return figure, list(
        figure.subplots(rows, sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
    )


def _line(
    axes: Axes,
    times: np.ndarray,
    values: np.ndarray,
    colour: str,
    label: str,
    width: float = 1.6,
    dashes: str = "-",
    alpha: float = 1.0,
) -> None:
    """Draw a curve. A value between two gaps has no line to it, so it gets a dot."""
    present = np.pad(np.isfinite(values), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    dots = {"marker": "o", "ms": 1.5 + width, "markevery": alone.tolist()} if alone.any() else {}
    if present.any():
        axes.plot(
            times, values, color=colour, lw=width, ls=dashes, alpha=alpha, label=label, **dots
        )


def _readings(axes: Axes, times: np.ndarray, values: np.ndarray) -> None:
    size = 4 if len(times) <= 300 else 2
    axes.plot(times, values, ".", color=GREY, ms=size, zorder=1.5, label="observations")


def _mark_guard(axes: Axes, results: xr.Dataset) -> None:
    fired = results["time"].values[results["guard"][0].values > 0]
    if len(fired):
        top, where = np.ones(len(fired)), axes.get_xaxis_transform()
        axes.plot(fired, top, "kv", ms=5, transform=where, clip_on=False, label="guard fired")


def _close_time_axis(axes: Axes, times: np.ndarray) -> None:
    axes.set_xlabel("date" if times.dtype.kind == "M" else "time")
    style.time_axis(axes.xaxis, times)
    if len(times) == 1:
        margin = np.timedelta64(3, "D") if times.dtype.kind == "M" else abs(times[0]) / 100 or 1
        axes.set_xlim(times[0] - margin, times[0] + margin)


def _thinning(results: xr.Dataset) -> slice:
    return slice(None, None, math.ceil(results.sizes["time"] / MAX_POINTS))
