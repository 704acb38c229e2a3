"""The figures of a field: maps and their animation, or a space–time plot of a line."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from scorefilter.io.fields.layout import FieldLayout
from scorefilter.report import style
from scorefilter.report.maps.choice import views_of
from scorefilter.report.maps.sheet import Sheet, read
from scorefilter.report.maps.view import View, pixels

# A shorter line is shown well enough by the curves of its variables.
MIN_LINE = 20
# Every job pays for its animation. These bound its time and its size.
MAX_FRAMES, MAX_FRAME_ROWS, MAX_FRAME_PIXELS, FRAME_DPI = 30, 2, 300_000, 70
FRAME_MILLISECONDS = 200


def save_maps(results: xr.Dataset, folder: Path, label: str) -> list[Path]:
    """Write the figures that the results' geometry has, if any, and return their paths."""
    layout = FieldLayout.of(results)
    if layout.geometry is None or layout.cut(results):
        return []
    if max(layout.shape) == layout.cells < MIN_LINE and layout.geometry == "grid":
        return []
    if not (views := views_of(results, layout)):
        return []
    notes = [style.literal(label)]
    notes += [f"first of {results.sizes['repeat']} repeats"] * (results.sizes["repeat"] > 1)
    notes += [f"{len(views)} of {layout.fields} fields"] * (layout.fields > len(views))
    note = ", ".join(notes)
    if views[0].variables.ndim == 1:
        return [style.save(space_time(results, views, note).figure, folder / "space_time.png", 90)]
    paths = [style.save(maps(results, views, note).figure, folder / "maps.png", 90)]
    if results.sizes["time"] > 1:
        paths.append(_save_animation(results, views, notes[0], folder / "animation.gif"))
    return paths


def maps(results: xr.Dataset, views: Sequence[View], note: str) -> Sheet:
    """Return the maps at the last step that has a truth, or the middle one if smoothed."""
    steps = np.arange(results.sizes["time"])
    if "rmse" in results and (known := np.isfinite(results["rmse"][0].values)).any():
        steps = steps[known]
    # At the last step, the smoothed estimate is the filtered one.
    step = steps[(len(steps) - 1) // 2 if "smoothed_mean" in results else -1]
    sheet, show = _moving_maps(results, views, [step], note)
    show(0)
    return sheet


def space_time(results: xr.Dataset, views: Sequence[View], note: str) -> Sheet:
    """Return each line's history, with position across and time upwards."""
    times = results["time"].values
    dated = times.dtype.kind == "M"
    numeric = dated or times.dtype.kind in "fiu"
    when = dates.date2num(times) if dated else times if numeric else np.arange(1, len(times) + 1)
    steps, span = pixels(when.astype(float))
    name = "date" if dated else "time" if numeric else "filtering step"
    values = [{k: a[None] for k, a in read(results, v, steps.tolist()).items()} for v in views]
    planes = [replace(v, limits=(*v.limits, span), labels=(*v.labels, name)) for v in views]
    sheet, lines = Sheet(planes, values), []
    sheet.heading.set_text(note)
    for number, view in enumerate(views):
        if len(view.positions) == 1:
            x, y, marker = view.positions[0, :, 0], np.full(len(view.sensors), span[1]), "v"
        else:
            rows = np.unique(steps)[:: max(1, len(steps) * len(view.sensors) // 1000)]
            x, y = view.positions[rows, :, 0].ravel(), when[rows].repeat(len(view.sensors))
            marker = "o"
        for line in sheet.marks(number, len(x), marker, "stations"):
            line.set_data(x, y)
            lines.append(line)
    for axes, _ in sheet.panels.values():
        if axes.get_ylabel():
            style.time_axis(axes.yaxis, times)
            axes.yaxis.get_offset_text().set(ha="right", size=8)
    sheet.legend(lines)
    return sheet


def _moving_maps(
    results: xr.Dataset, views: Sequence[View], steps: Sequence[int], note: str
) -> tuple[Sheet, Callable[[int], list[Artist]]]:
    """Return a sheet, and a function that shows the kth of `steps` and returns what it changed."""
    values = [read(results, view, steps) for view in views]
    sheet, marks = Sheet(views, values), []
    for number, view in enumerate(views):
        count = int(np.isfinite(view.positions).all(2).sum(1).max())
        if lines := sheet.marks(number, count, "o", "stations"):
            readings = results.variables["observations"]
            silent = np.isnan([readings[0, step].values[view.sensors] for step in steps])
            marks += [(line, view, ~silent) for line in lines]
            places = view.positions[np.minimum(steps, len(view.positions) - 1)]
            if (silent & np.isfinite(places).all(2)).any():
                marks += [(x, view, silent) for x in sheet.marks(number, count, "x", "no reading")]
    sheet.legend([line for line, _, _ in marks])
    times = results["time"].values

    def show(k: int) -> list[Artist]:
        sheet.heading.set_text(f"{note}, {_moment(times[steps[k]])}")
        for (number, kind, quantity), (_, image) in sheet.panels.items():
            image.set_data(values[number][kind, quantity][k])
        for line, view, chosen in marks:
            line.set_data(*view.positions[min(steps[k], len(view.positions) - 1), chosen[k]].T)
        images = (image for _, image in sheet.panels.values())
        return [*images, *(line for line, _, _ in marks), sheet.heading]

    return sheet, show


def _moment(time: object) -> str:
    if isinstance(time, np.datetime64):
        return np.datetime_as_string(time, "s").replace("T", " ").removesuffix(":00")
    return f"time {time:.10g}" if isinstance(time, np.floating) else f"time {time}"


def _save_animation(results: xr.Dataset, views: Sequence[View], note: str, path: Path) -> Path:
    steps = style.spaced(results.sizes["time"], MAX_FRAMES)
    views = views[: MAX_FRAME_ROWS // (1 + ("smoothed_mean" in results))]
    sheet, show = _moving_maps(results, views, steps, note)
    figure, frames = sheet.figure, list[Image.Image]()
    figure.set_dpi(min(FRAME_DPI, (MAX_FRAME_PIXELS / figure.get_size_inches().prod()) ** 0.5))
    canvas = FigureCanvasAgg(figure)
    # Axes and colour bars are most of the work, and are drawn once.
    for artist in show(0):
        artist.set_visible(False)
    with style.any_script():
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        for k in range(len(steps)):
            canvas.restore_region(background)
            for artist in show(k):
                artist.set_visible(True)
                figure.draw_artist(artist)
            frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            # The colour bars put every colour in the first frame, so its palette serves all.
            palette = frames[0] if frames else frame.quantize(method=Image.Quantize.MAXCOVERAGE)
            frames.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    frames[0].save(
        path,
        save_all=True,
        append_images=frames[1:],
        duration=FRAME_MILLISECONDS,
        loop=0,
        optimize=False,
    )
    return path
