"""The figures of the paper's section 4. Tracks are those of the first repeat."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.store import FILTERS, GUARDS, TITLES, Store
from scorefilter.report import style
from scorefilter.report.statistics import root_mean_square
from scorefilter.report.style import GREY, frame, panels

Runs = dict[str, xr.Dataset]

# The paper's markers, components (from 1) and observation platform.
MARKERS = {"truth": "+", "score": "x", "apf": "^", "enkf": "."}
COMPONENTS = {"lorenz96_10d": (1, 5, 9), "lorenz96_100d": (11, 26, 41, 56, 71, 86)}
PLATFORM = (-5.0, 10.0)


def all_figures(store: Store) -> Iterator[tuple[str, Figure]]:
    """Yield each figure that has any results, with its file's name."""
    yield "potential", potential()
    for case, title in TITLES.items():
        runs = {guard: found for guard in GUARDS if (found := store.runs(case, guard))}
        if not runs:
            continue
        if case.startswith("double_well"):
            yield case, double_well(runs, title)
        elif case == "bearing":
            # This truth has no jumps, and the paper has no guard.
            if "off" in runs:
                yield "bearing_tracks", bearing_tracks(runs["off"])
                yield "bearing_errors", bearing_errors(runs["off"])
        else:
            yield f"{case}_rmse", rmse_curves(runs, title)
        for guard, found in runs.items() if case in COMPONENTS else ():
            figure = components(found, COMPONENTS[case], f"{title}, guard {guard}")
            yield f"{case}_guard_{guard}", figure
        if case == "lorenz96_10d":
            yield "state_and_observation", state_and_observation(_longest(*runs.values()))


def potential() -> Figure:
    """Return the double well's energy."""
    figure, (axes,) = panels(1, 1, 5, 3.2)
    x = np.linspace(-1.6, 1.6, 200)
    frame(axes, "state $x$", "potential $U(x) = x^4 - 2x^2$").plot(x, x**4 - 2 * x**2, "k")
    return figure


def double_well(runs: dict[str, Runs], title: str) -> Figure:
    """Return the three estimates through the switches, with the guard off and on."""
    figure, axes = panels(len(runs), 1, 10, 3)
    for panel, (guard, found) in zip(axes, runs.items(), strict=True):
        frame(panel, "filtering step", "state").set_title(f"{title}, guard {guard}")
        _tracks(panel, _longest(found), found, 0)
    style.shared_legend(figure)
    return figure


def bearing_tracks(runs: Runs) -> Figure:
    """Return the tracks in the plane: with the platform, and close up."""
    figure, axes = panels(1, 2, 5, 4.4)
    truth = _longest(runs)["truth"].values[0]
    for panel, title in zip(axes, ("With the platform", "Close up"), strict=True):
        _draw(frame(panel, "$x$", "$y$"), "truth", *truth.T)
        for label, results in runs.items():
            _draw(panel, label, *results["mean"].values[0].T)
        panel.set_title(title)
        panel.set_aspect("equal", "datalim")
    axes[0].plot(*PLATFORM, "D", color=GREY, label="Platform")
    style.shared_legend(figure)
    return figure


def bearing_errors(runs: Runs) -> Figure:
    """Return the distance from the truth: in the first repeat, and over all of them."""
    figure, (first, every) = panels(1, 2, 5, 3.6)
    for label, results in runs.items():
        distances = np.linalg.norm(results["mean"].values - results["truth"].values, axis=2)
        _draw(first, label, _steps(results), distances[0])
        _band(every, label, distances)
    first.set_title("First repeat")
    every.set_title(f"Root mean square of {_longest(runs).sizes['repeat']} repeats, ± 1 s.e.")
    for panel in (first, every):
        frame(panel, "filtering step", "distance from the truth").set_ylim(bottom=0)
        panel.locator_params("x", integer=True)
    style.shared_legend(figure)
    return figure


def components(runs: Runs, numbers: Sequence[int], title: str) -> Figure:
    """Return some variables: the score filter with the APF above, and the EnKF below."""
    figure, axes = panels(2 * len(numbers) // 3, 3, 4, 2.5)
    for half, labels in enumerate((("apf", "score"), ("enkf",))):
        shown = {label: runs[label] for label in labels if label in runs}
        for panel, number in zip(axes[half * len(numbers) :], numbers, strict=False):
            frame(panel, "filtering step", f"$x_{{{number}}}$")
            _tracks(panel, _longest(runs), shown, number - 1)
    axes[1].set_title(title)
    style.shared_legend(figure)
    return figure


def state_and_observation(results: xr.Dataset) -> Figure:
    """Return the first two variables of the truth, alone and beside their observed cubes."""
    figure, axes = panels(1, 2, 5, 4)
    truth, seen = (results[name].values[0, :, :2].T for name in ("truth", "observations"))
    _draw(frame(axes[0], "$x_1$", "$x_2$"), "truth", *truth)
    frame(axes[1], "$x_1$ or $y_1$", "$x_2$ or $y_2$")
    axes[1].plot(*seen, "s-", color=GREY, ms=3, lw=0.6, mfc="white", label="Cubic observation")
    _draw(axes[1], "truth", *truth)
    axes[0].set_title("The state")
    axes[1].set_title("The state and its observation")
    style.shared_legend(figure)
    return figure


def rmse_curves(runs: dict[str, Runs], title: str) -> Figure:
    """Return the RMSE over all variables and repeats at each step, on a logarithmic axis."""
    figure, axes = panels(1, len(runs), 5.5, 3.8)
    for panel, (guard, found) in zip(axes, runs.items(), strict=True):
        for label, results in found.items():
            _band(panel, label, results["rmse"].values)
        counts = sorted({results.sizes["repeat"] for results in found.values()})
        frame(
            panel, "filtering step", f"RMSE over {' or '.join(map(str, counts))} repeats, ± 1 s.e."
        )
        panel.set_title(f"{title}, guard {guard}")
    for panel in axes[1:]:
        panel.sharey(axes[0])
    axes[0].autoscale()
    style.log_axis(axes[0])
    style.shared_legend(figure)
    return figure


def _tracks(axes: Axes, known: xr.Dataset, runs: Runs, index: int) -> None:
    truth = known["truth"].values[0, :, index]
    _draw(axes, "truth", _steps(known), truth)
    for label, results in runs.items():
        _draw(axes, label, _steps(results), results["mean"].values[0, :, index])
    # A filter that is far off leaves the picture, so that the truth is not flattened.
    reach = 3 * np.ptp(truth)
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, truth.min() - reach), min(high, truth.max() + reach))


def _draw(axes: Axes, label: str, x: np.ndarray, y: np.ndarray) -> None:
    colour = "black" if label == "truth" else style.colour(label)
    name, size = FILTERS.get(label, "Truth"), 5 if label == "truth" else 3.5
    axes.plot(x, y, marker=MARKERS[label], color=colour, lw=0.9, ms=size, mew=0.8, label=name)


def _band(axes: Axes, label: str, errors: np.ndarray) -> None:
    curve, low, high = root_mean_square(errors)
    steps = np.arange(1, len(curve) + 1)
    axes.fill_between(steps, np.maximum(low, curve / 3), high, fc=style.colour(label), alpha=0.2)
    _draw(axes, label, steps, curve)


def _steps(results: xr.Dataset) -> np.ndarray:
    return np.arange(1, results.sizes["time"] + 1)


def _longest(*groups: Runs) -> xr.Dataset:
    """Return the results with the most steps, since those of a failed job are cut short."""
    return max((results for runs in groups for results in runs.values()), key=lambda r: r.rmse.size)
