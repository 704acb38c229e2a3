"""The figure of a turbulence benchmark: its last truth, readings and estimate, and the errors."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from experiments.benchmark.trial import Result
from scorefilter.report.style import colour, frame, panels, save
from scorefilter.run.problem import Problem


def save_maps(problem: Problem, runs: Mapping[str, Result], path: Path) -> Path:
    """Draw the lower level, with the estimate of the first of the `runs`."""
    figure, (*maps, curves) = panels(1, 4, width=2.9, height=3.0)
    truth, sites = np.asarray(problem.truth)[-1], problem.model.sensors.sites
    assert sites is not None
    read, first = np.full_like(truth, np.nan), next(iter(runs))
    read[sites.numpy()] = np.asarray(problem.observations)[-1]
    fields = {
        "Truth, K": truth,
        "Readings": read,
        f"{first}, K": np.array(runs[first]["last_mean"]),
    }
    side = round((len(truth) / 2) ** 0.5)
    for axes, (title, values) in zip(maps, fields.items(), strict=True):
        limit = np.nanmax(np.abs(read if values is read else truth))
        lower = values[: side**2].reshape(side, side)
        image = axes.imshow(lower, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        axes.set(title=title, xticks=[], yticks=[], facecolor="#BBBBBB")
        figure.colorbar(image, ax=axes, location="bottom", shrink=0.8)
    for name, run in runs.items():
        own = colour(name.partition("_")[0])
        curves.plot(np.arange(len(run["rmse"])) + 1, run["rmse"], color=own, label=name)
    frame(curves, "Filtering step", "RMSE, K").set_ylim(0, None)
    curves.legend(frameon=False, fontsize=8)
    return save(figure, path)
