"""The figure of cost against dimension."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from scorefilter.report.style import GREY, colour, frame, panels, save, shared_legend


def save_scaling(curves: Mapping[str, Sequence[tuple[int, float, float]]], path: Path) -> Path:
    """Draw each filter's (dimension, seconds a step, bytes added at peak)."""
    figure, both = panels(1, 2)
    labels, units = ("CPU seconds a step", "Memory added at peak (MB)"), (1, 1e6)
    for column, (axes, label, unit) in enumerate(zip(both, labels, units, strict=True), 1):
        for name, points in curves.items():
            values = np.array(points)
            axes.loglog(values[:, 0], values[:, column] / unit, "o-", c=colour(name), label=name)
        low = axes.get_ylim()[0]
        axes.loglog([1e4, 1e5], [low, 10 * low], "--", c=GREY, label="linear")
        frame(axes, "Dimension", label)
    shared_legend(figure)
    return save(figure, path)
