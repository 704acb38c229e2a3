"""The figure of error against the model runs that a step takes."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib import ticker

from scorefilter.experiments.benchmark.trial import Result, second_half
from scorefilter.report.style import COLOURS, colour, frame, log_axis, panels, save

# Rows of one filter share its colour, and take these in turn.
MARKERS = "os^Dv<>"


def save_cost(benchmark: str, rows: Mapping[str, list[Result]], path: Path) -> Path:
    """Draw each row's mean over seeds, with a bar over their range. DAPPER's are hollow."""
    figure, (axes,) = panels(1, 1, width=7.2, height=3.8)
    taken: Counter[str] = Counter()
    for label, results in rows.items():
        name = label.split()[0].rstrip(",")
        name = name if name in COLOURS else name.partition("_")[0]
        errors = np.array([second_half(result, "rmse") for result in results])
        mean = errors.mean()
        axes.errorbar(
            np.mean([second_half(result, "forecasts") for result in results]),
            mean,
            np.abs([[mean - errors.min()], [errors.max() - mean]]),
            marker=MARKERS[taken[name] % len(MARKERS)],
            color=colour(name),
            markerfacecolor="none" if "DAPPER" in label else colour(name),
            linestyle="none",
            elinewidth=0.8,
            label=f"{label} ({results[0]['samples']})",
        )
        taken[name] += 1
    axes.set(xscale="log", title=benchmark)
    low, high = axes.get_xlim()
    axes.set_xlim(low / 1.5, high * 1.5)
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    log_axis(axes)
    low, high = axes.get_ylim()
    if high < 4 * low:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(6))
    frame(axes, "Forecasts a step", "RMSE")
    figure.legend(loc="outside right upper", frameon=False, title="Filter (samples)", fontsize=8)
    return save(figure, path)
