"""What every figure shares: colours, frames, time axes and saving."""

import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors, dates, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

# Okabe and Ito's palette, and some of Paul Tol's colours.
COLOURS = {
    "score": "#0072B2",
    "score_moment": "#56B4E9",
    "score_dps": "#6699CC",
    "paper": "#BB5566",
    "paper_moment": "#EE99AA",
    "paper_dps": "#997700",
    "conditional": "#332288",
    "ensf": "#999933",
    "enff": "#666633",
    "ssls": "#33BBEE",
    "daisi": "#994455",
    "sda": "#EE7733",
    "enkf": "#CC79A7",
    "letkf": "#009E73",
    "hybrid": "#AA4499",
    "ienkf": "#999999",
    "apf": "#D55E00",
    "bootstrap": "#E69F00",
    "kalman": "#882255",
    "free": "#225555",
}
# For users' own filters: more of Paul Tol's colours.
SPARE = ("#44AA99", "#CC3311", "#663333", "#DDCC77", "#117733", "#EE3377")
GREY = "#666666"
MARKERS = "os^Dv<>PX*"
DASHES = ("-", "--", ":", "-.")


def markers(colours: list[str]) -> list[str]:
    """Return a marker for each curve, which tells apart the settings of one filter's colour."""
    return [MARKERS[colours[:k].count(own) % len(MARKERS)] for k, own in enumerate(colours)]


def colour(label: str) -> str:
    """Return the colour of a filter, by its label."""
    return palette([label])[label]


def contrasting(colour: str) -> str:
    """Return the colour of smoothed results beside a filter's own: blue by red, or else red."""
    red, green, blue = colors.to_rgb(colour)
    return "#004488" if red > max(green, blue) else "#BB2233"


def palette(labels: Iterable[str]) -> dict[str, str]:
    """Return a colour for each label, and no colour twice while there are spare ones.

    A user's own label picks its colour by a checksum, so it keeps it from one figure to the next
    unless another label here has taken it.
    """
    colours: dict[str, str] = {}
    for label in sorted(set(labels)):
        first = zlib.crc32(label.encode(errors="replace")) % len(SPARE)
        free = (c for c in SPARE[first:] + SPARE[:first] if c not in colours.values())
        colours[label] = COLOURS.get(label) or next(free, SPARE[first])
    return colours


def literal(text: object, limit: int = 40) -> str:
    """Return a user's text, shortened to fit a label and safe from matplotlib's mathematics."""
    text = " ".join(str(text).split())
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"
    # A legend leaves out a label that begins with an underscore.
    return " " * text.startswith("_") + text.replace("$", r"\$")


def frame(axes: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    """Label the axes, and give them the common look."""
    axes.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EBEBEB", linewidth=0.6)
    return axes


def panels(
    rows: int, columns: int, width: float = 4.2, height: float = 3.0
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row. Sizes are those of one panel, in inches."""
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def shared_legend(figure: Figure, columns: int = 6) -> None:
    """Put one legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place: Any = "outside upper center" if figure.get_layout_engine() else "upper center"
    if entries:
        figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def spaced(size: int, most: int) -> list[int]:
    """Return at most `most` indices, spread from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int).tolist()


def time_axis(axis: Axis, times: np.ndarray) -> None:
    """Give dates short tick labels, and numbers such as years no offset."""
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator()
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))


def log_if_wide(axes: Axes, values: np.ndarray) -> None:
    """Use a logarithmic y axis for positive values that span over a decade, else start at zero."""
    values = values[np.isfinite(values)]
    if len(values) and values.min() > 0 and values.max() > 20 * values.min():
        log_axis(axes)
    else:
        axes.set_ylim(0, 1.08 * values.max(initial=0) or 1)


def log_axis(axes: Axes) -> None:
    """Make the y axis logarithmic. Plain tick labels spare the slow start of mathtext."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 100 * low:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def save(figure: Figure, path: Path, dpi: int = 130) -> Path:
    """Write a PNG file, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with any_script():
        figure.savefig(path, dpi=dpi)
    return path


def save_pdf(figure: Figure, path: Path) -> None:
    """Write a PDF file with TrueType fonts, since journals refuse matplotlib's usual Type 3."""
    with any_script(), rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, metadata={"CreationDate": None})


@contextmanager
def any_script() -> Iterator[None]:
    """Draw without warning of a script that the font lacks. The boxes in its place say as much."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
