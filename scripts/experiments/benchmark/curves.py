"""The figure of error against time, for a benchmark's few rows."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from experiments.benchmark.trial import Result, second_half
from scorefilter.report.style import colour, frame, panels, save

WINDOW = 20


def save_curves(title: str, rows: Mapping[str, list[Result]], path: Path) -> Path:
    """Draw each filter's RMSE, as a mean over the seeds and over `WINDOW` steps."""
    figure, (axes,) = panels(1, 1, width=7.2, height=3.0)
    for name, results in rows.items():
        errors = np.mean([result["rmse"] for result in results], 0)
        window = min(WINDOW, len(errors))
        smooth = np.convolve(errors, np.ones(window) / window, "valid")
        runs = np.mean([second_half(result, "forecasts") for result in results])
        label = f"{name}, {runs:.0f} model runs a step"
        axes.plot(np.arange(len(smooth)) + window, smooth, color=colour(name), label=label)
    axes.set(title=title, ylim=(0, None))
    frame(axes, "Filtering step", "RMSE")
    axes.legend(loc="lower center", frameon=False, ncols=3, fontsize=8)
    return save(figure, path)
