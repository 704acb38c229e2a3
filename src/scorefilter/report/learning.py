"""The figure of what a network learned, step by step."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from scorefilter.report import style
from scorefilter.report.statistics import mean_where_known
from scorefilter.report.titles import LEARNING_TITLES

# A curve's label and colour, and its arrays (repeats, steps) by the diagnostic's name.
Learning = tuple[str, str, Mapping[str, np.ndarray]]
# A longer run is averaged over blocks of steps, since one step's loss is mostly noise.
MAX_POINTS = 200


def has_trained(arrays: Mapping[str, np.ndarray]) -> bool:
    """Return whether these diagnostics are those of a network that was trained or used."""
    return any((arrays[name] > 0).any() for name in ("train_steps", "learned") if name in arrays)


def learning_figure(curves: Sequence[Learning]) -> Figure:
    """Return a panel for each diagnostic that some curve has, as a mean over the repeats."""
    names = [
        name
        for name in LEARNING_TITLES
        if any(name in arrays and np.isfinite(arrays[name]).any() for *_, arrays in curves)
    ]
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    height = 2.8 + 0.23 * math.ceil(len(curves) / 3) / rows
    figure, axes = style.panels(rows, columns, 10.4 / columns, height)
    markers = style.markers([colour for _, colour, _ in curves])
    for panel, name in zip(axes, names, strict=False):
        for rank, (label, colour, arrays) in enumerate(curves):
            if name in arrays:
                steps, means = _in_blocks(arrays[name])
                known = np.isfinite(means)
                # Markers are staggered, so that curves which coincide can all be seen.
                gap = max(1, known.sum() // 6)
                look: dict[str, Any] = {"markevery": (rank * gap // len(curves), gap)}
                look["marker"] = markers[rank]
                look["ls"] = style.DASHES[style.MARKERS.index(markers[rank]) % len(style.DASHES)]
                panel.plot(steps[known], means[known], c=colour, lw=1, ms=4, label=label, **look)
        style.frame(panel, "filtering step", LEARNING_TITLES[name])
        panel.locator_params("x", integer=True, min_n_ticks=1)
        if name == "learned":
            panel.set_ylim(-0.05, 1.05)
        if name in ("gain", "train_steps"):
            panel.axhline(0, color="black", lw=0.6)
    for panel in axes[len(names) :]:
        panel.remove()
    style.shared_legend(figure, 3)
    return figure


def _in_blocks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce (repeats, steps) to the middle step of each block, and the block's mean."""
    blocks = np.array_split(np.arange(values.shape[1]), min(values.shape[1], MAX_POINTS))
    steps = np.array([block.mean() + 1 for block in blocks])
    return steps, np.array([mean_where_known(values[:, block].ravel(), 0) for block in blocks])
