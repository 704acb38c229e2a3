"""The figure of error against the model runs that a step takes."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from matplotlib import ticker

from scorefilter.report.style import COLOURS, colour, frame, log_axis, panels, save

# Rows of one filter share its colour, and take these in turn.
MARKERS = "os^Dv<>"


def save_cost(benchmark: str, lines: Sequence[Sequence[str]], path: Path) -> Path:
    """Draw a benchmark's lines of the accuracy table, as printed there. DAPPER's are hollow."""
    figure, (axes,) = panels(1, 1, width=7.2, height=3.8)
    taken: Counter[str] = Counter()
    for _, label, samples, _, rmse, *_, forecasts, _ in lines:
        name = label.split()[0].rstrip(",")
        name = name if name in COLOURS else name.partition("_")[0]
        mean, _, error = rmse.partition(" ± ")
        axes.errorbar(
            float(forecasts),
            float(mean),
            float(error or 0),
            marker=MARKERS[taken[name] % len(MARKERS)],
            color=colour(name),
            markerfacecolor="none" if "DAPPER" in label else colour(name),
            linestyle="none",
            elinewidth=0.8,
            label=f"{label} ({samples})",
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
