"""The figures of a sweep. Colour always stands for the filter."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scorefilter.report import style
from scorefilter.report.statistics import root_mean_square
from scorefilter.report.style import DASHES, MARKERS, frame, literal, panels
from scorefilter.report.sweep.groups import Group, Sweep, number, order
from scorefilter.report.titles import with_units

PANELS_IN_A_FIGURE = 12
MAX_CURVE_FIGURES = 8
MAX_BACKGROUND_CURVES = 24
MAX_LEGEND_ENTRIES = 24
MAX_TICKS = 12
MAX_FIELDS = 8
FILTER_KEYS = ("filter", "filter/guidance", "filter._target_", "filter.name")


def all_figures(sweep: Sweep) -> Iterator[tuple[str, str, Figure]]:
    """Yield each figure after its file's name and its caption."""
    groups = [group for group in sweep.groups if group.finished]
    colours = style.palette(group.filter for group in groups)
    scores = list(_scores(sweep))
    for metric, title, suffix in scores:
        own = [group for group in groups if _has(group, metric)]
        cases = list(_split(own, [key for key in sweep.keys if key not in FILTER_KEYS]).items())
        shown = cases[: PANELS_IN_A_FIGURE * MAX_CURVE_FIGURES]
        for page, first in enumerate(range(0, len(shown), PANELS_IN_A_FIGURE), 1):
            part = dict(shown[first : first + PANELS_IN_A_FIGURE])
            caption = f"{title} at each step, over variables and repeats, with one standard error."
            if len(part) < len(cases):
                caption += f" Settings {first + 1} to {first + len(part)} of {len(cases)}."
            name = "curves" if page == 1 else f"curves_{page}"
            yield name + suffix, caption, curves(part, metric, literal(title), colours)
    for key in sweep.keys:
        if len({group.values[key] for group in groups}) > 1:
            for rank, (metric, title, suffix) in enumerate(scores):
                caption = f"{title}{' and cost' * (not rank)} against {key}"
                figure = against(groups, key, metric, literal(title), colours, cost=not rank)
                yield (
                    f"against_{_safe(key)}{suffix}",
                    f"{caption}, with one standard error.",
                    figure,
                )


def _scores(sweep: Sweep) -> Iterator[tuple[str, str, str]]:
    """Yield each metric to draw, its title and the end of its files' names: one for each field."""
    if sweep.knows("spread") or not sweep.units:
        yield ("rmse", "RMSE", "") if sweep.knows("rmse") else ("spread", "Spread", "")
    for place, (field, units) in enumerate(list(sweep.units.items())[:MAX_FIELDS], 1):
        metric, title = ("rmse", "RMSE") if sweep.knows(f"rmse_{field}") else ("spread", "Spread")
        suffix = f"_field_{place}_{_safe(field)}"
        yield f"{metric}_{field}", with_units(f"{title} of {field}", units), suffix


def _has(group: Group, metric: str) -> bool:
    """Return whether a metric is one of the whole state or of a field, as the group's are."""
    job = group.finished[0]
    return metric in job.metrics and bool(job.units) != (metric in ("rmse", "spread"))


def _safe(text: str) -> str:
    return re.sub(r"[^\w-]", "_", text)[:100]


def curves(
    cases: dict[tuple[str, ...], list[Group]], metric: str, title: str, palette: dict[str, str]
) -> Figure:
    """Return a panel for each setting, with a curve for each filter."""
    columns = min(len(cases), 4 if len(cases) in (4, 7, 8) or len(cases) > 9 else 3)
    figure, axes = panels(math.ceil(len(cases) / columns), columns, max(3.2, 9 / columns), 3)
    bands = {
        case: [(group.filter, *root_mean_square(group.curves(metric))) for group in groups]
        for case, groups in cases.items()
    }
    everything = [curve for found in bands.values() for _, curve, _, _ in found]
    smoothed = []
    for place, (panel, (case, found)) in enumerate(zip(axes, bands.items(), strict=False)):
        # With one curve a panel, the others behind it are what it is compared with.
        if len(everything) == len(cases) > 1:
            for curve in everything[:MAX_BACKGROUND_CURVES]:
                panel.plot(_steps(curve), curve, color="#D0D0D0", lw=0.6, label="other panels")
        for label, curve, low, high in found:
            colour, steps = palette[label], _steps(curve)
            panel.fill_between(steps, np.maximum(low, curve / 3), high, fc=colour, alpha=0.25)
            dot = "." if np.isfinite(curve).sum() <= 30 else ""
            panel.plot(steps, curve, marker=dot, color=colour, lw=1.3, label=literal(label))
        for group in cases[case]:
            curve = root_mean_square(group.curves(f"smoothed_{metric}"))[0]
            if np.isfinite(curve).any():
                label, colour = f"{literal(group.filter)}, smoothed", palette[group.filter]
                dot = "." if np.isfinite(curve).sum() <= 30 else ""
                panel.plot(_steps(curve), curve, f"{dot}--", color=colour, lw=1.1, label=label)
                smoothed.append(curve)
        if first := max(job.burn_in for group in cases[case] for job in group.finished):
            panel.axvspan(0.5, first + 0.5, color=style.GREY, alpha=0.1, lw=0, label="burn-in")
        frame(panel, "filtering step", "" if place % columns else title)
        panel.locator_params("x", integer=True)
        panel.set_title(_describe(case, 38), size=10)
        if place:
            panel.sharey(axes[0])
    for panel in axes[len(cases) :]:
        panel.remove()
    axes[0].autoscale()
    style.log_if_wide(axes[0], np.concatenate(everything + smoothed))
    style.shared_legend(figure)
    return figure


def against(
    groups: Sequence[Group], key: str, metric: str, title: str, palette: dict[str, str], cost: bool
) -> Figure:
    """Return error and cost against one key, with a line for each setting of the others."""
    others = [k for k in groups[0].values if k != key and len({g.values[k] for g in groups}) > 1]
    lines = _split(groups, others)
    values = sorted({group.values[key] for group in groups}, key=order)
    numeric = all(number(text) is not None for text in values)
    places = {text: float(text) if numeric else k for k, text in enumerate(values)}
    # A setting keeps its marker from one filter to the next.
    looks = list(_split(groups, [k for k in others if k not in FILTER_KEYS]))
    named = bool(others) and len(lines) <= MAX_LEGEND_ENTRIES
    columns = 3 if max(len(", ".join(case)) for case in lines) < 36 else 2
    labels = {
        metric: title,
        f"smoothed_{metric}": f"{title}, smoothed",
        **({"seconds": "seconds a repeat", "forecasts": "forecasts a step"} if cost else {}),
    }
    found = {name: np.array([group.estimate(name) for group in groups]) for name in labels}
    shown = [name for name in labels if name == metric or np.isfinite(found[name]).any()]
    height = 3.5 + 0.23 * named * math.ceil(len(lines) / columns)
    figure, axes = panels(1, len(shown), max(3.2, (10.4 if cost else 5.2) / len(shown)), height)

    for panel, name in zip(axes, shown, strict=True):
        for rank, (case, members) in enumerate(lines.items()):
            look = next(k for k, part in enumerate(looks) if set(part) <= set(case))
            marker, dashes = MARKERS[look % len(MARKERS)], DASHES[look % len(DASHES)]
            shift = 0 if numeric else 0.5 * ((rank + 0.5) / len(lines) - 0.5)
            x = [places[group.values[key]] + shift for group in members]
            estimates = [group.estimate(name) for group in members]
            colours = [palette[group.filter] for group in members]
            for place, (mean, error), colour in zip(x, estimates, colours, strict=True):
                panel.errorbar(place, mean, error, marker=marker, ms=5, color=colour, lw=1)
            panel.plot(
                *((x, [estimate.mean for estimate in estimates]) if numeric else ([], [])),
                marker=marker,
                ms=5,
                ls=dashes if numeric else "",
                lw=1.2,
                color=colours[0] if len(set(colours)) == 1 else style.GREY,
                label=_describe(case, 60) if named else None,
            )
        frame(panel, literal(key), labels[name])
        _ticks(panel, places, numeric)
        # The filtered and the smoothed score are on one scale.
        alike = [metric, f"smoothed_{metric}"] if name.endswith(metric) else [name]
        _scale(panel, np.concatenate([found[other] for other in alike]))
    if f"smoothed_{metric}" in shown:
        low, high = zip(axes[0].get_ylim(), axes[1].get_ylim(), strict=True)
        for panel in axes[:2]:
            panel.set_ylim(min(low), max(high))
    style.shared_legend(figure, columns)
    return figure


def _ticks(axes: Axes, places: dict[str, float], numeric: bool) -> None:
    low, high = min(places.values()), max(places.values())
    if not numeric:
        axes.set_xlim(-0.5, high + 0.5)
    elif low > 0 and high >= 10 * low:
        axes.set_xscale("log")
    if not numeric or len(places) <= MAX_TICKS:
        labels = [literal(text, 24) for text in places]
        axes.set_xticks(list(places.values()), labels)
        axes.set_xticks([], minor=True)
        if sum(map(len, labels)) > 40:
            axes.tick_params("x", rotation=45)


def _scale(axes: Axes, estimates: np.ndarray) -> None:
    means, errors = estimates.T
    style.log_if_wide(axes, np.concatenate([means, means + errors]))


def _split(groups: Iterable[Group], keys: Sequence[str]) -> dict[tuple[str, ...], list[Group]]:
    """Return the groups by their `key=value` texts."""
    found: dict[tuple[str, ...], list[Group]] = {}
    for group in groups:
        found.setdefault(tuple(f"{key}={group.values[key]}" for key in keys), []).append(group)
    return found


def _describe(case: Sequence[str], width: int) -> str:
    """Return the settings on as few lines of this width as hold them."""
    lines: list[str] = []
    for text in (literal(text, width) for text in case):
        if lines and len(lines[-1]) + len(text) + 2 <= width:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return "\n".join(lines)


def _steps(curve: np.ndarray) -> np.ndarray:
    return np.arange(1, len(curve) + 1)
