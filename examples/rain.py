"""Map and forecast the rain over Gothenburg from a weather radar and ten gauges.

The data are OpenMRG (Andersson et al. 2022, SMHI, CC BY-SA 4.0), 22 to 29 July 2015. Every setting
is chosen on the first four days, and the last four are scored. See docs/examples/rain.md.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from openmrg import FILES, SOURCE, draw, read
from scipy import ndimage
from scipy.spatial.distance import cdist

import scorefilter as sf

FIRST_DAYS, LAST_DAYS = slice(0, 384), slice(384, 768)  # steps of 15 minutes
CITY = {"y": slice(30, 52), "x": slice(20, 42)}  # km from the radar's north-west corner
MEMBERS = 40
FILTERS = {"letkf": sf.LETKF, "hybrid": sf.HybridEnKF, "conditional": sf.ConditionalFilter}
# The LETKF with every scan at its own time, and with the rain analysed by its ranks.
FILTERS |= {"letkf-exact": sf.LETKF, "letkf-rank": sf.LETKF}

# Where --tune starts. Lengths are in km, and noise and errors in √(mm/h).
MODEL = {"east": 2, "decay": 0.1, "blur": 3, "noise": 0.4, "growth": 0.3, "length": 12, "bias": 0.3}
MODEL |= {"radar": 0.15, "gauge": 0.15, "radius": 12}
START = {
    "gauges": {
        "kriging": {"east": 2, "length": 16, "nugget": 0.4},
        "letkf": MODEL | {"blur": 6, "bias": 0.4, "radar": 0.3},
    },
    "ahead": {
        "extrapolation": {"blur": 8, "decay": 0.3},
        "letkf": MODEL | {"bias": 0.05, "noise": 0.2},
    },
}
for own in START.values():
    own["letkf-exact"] = own["letkf-rank"] = own["letkf"]
# What it changed.
CHANGED = {
    ("gauges", "kriging"): {"length": 32},
    ("gauges", "letkf"): {"blur": 1.5, "noise": 1.6, "radius": 6.0},
    ("gauges", "letkf-exact"): {"decay": 0.05, "blur": 1.5, "growth": 0.15, "bias": 0.2}
    | {"gauge": 0.075},
    ("gauges", "letkf-rank"): {"decay": 0.025, "blur": 0.75, "growth": 0.075, "gauge": 0.075},
    **{("ahead", name): {"blur": 6} for name in ("letkf", "letkf-exact", "letkf-rank")},
}
CHOSEN = {
    task: {name: s | CHANGED.get((task, name), {}) for name, s in own.items()}
    for task, own in START.items()
}
METHODS = {
    "gauges": ["zero", "nearest radar cell", "other gauges", "kriging", *FILTERS],
    "ahead": ["zero", "persistence", "extrapolation", *FILTERS],
}


def carried(fields, grid, shift, blur):
    """Return fields (members, y, x) moved by `shift` (members, 2) and blurred, both in km.

    What blows in from outside is a copy of the edge.
    """
    y, x = (
        (-(((axis[:, None] - axis - own[:, None, None]) / blur) ** 2) / 2).softmax(2)
        for axis, own in zip(axes_of(grid), shift.T, strict=True)
    )
    return y @ fields @ x.mT


def axes_of(grid):
    return [torch.tensor(grid[name].values) for name in "yx"]


def dynamics(grid, s, dt=1):
    """Return one step of dt × 15 minutes for the root of the rain and the radar's bias in it."""
    roots = {
        length: [
            torch.linalg.cholesky((-(a[:, None] - a).abs() / length).exp()) for a in axes_of(grid)
        ]
        for length in (s["length"], 30)
    }

    def step(x, wind, noise):
        rain, bias = x.reshape(-1, 2, *grid.shape).unbind(1)
        white = noise[:, 2:].reshape(-1, 2, *grid.shape).unbind(1)
        cells, drift = (
            roots[n][0] @ w @ roots[n][1].T for n, w in zip((s["length"], 30), white, strict=True)
        )
        shift = dt * torch.tensor(wind) + 2 * dt**0.5 * noise[:, :2]
        rain = (1 - s["decay"]) ** dt * carried(rain, grid, shift, s["blur"] * dt**0.5)
        rain = rain + (s["noise"] + s["growth"] * rain) * dt**0.5 * cells
        bias = 0.5**dt * bias + s["bias"] * ((1 - 0.25**dt) / 0.75) ** 0.5 * drift
        return torch.stack([rain.clamp(min=0), bias], 1).flatten(1)

    return step


def records_of(values, last, **columns):
    """Return the roots of rates as records. The step from t = 0 to 1 has its `last` one at t = 1.

    Values along `third` are 5 minutes apart, and `last` is then the third that lies at t = 1.
    """
    table = (values**0.5).assign_coords(time=np.arange(len(values)) + 1.0)
    table = table.to_dataframe("value").reset_index().dropna(subset="value")
    if "third" in table:
        table["time"] += (table.pop("third") - last) / 3
    return table.assign(**columns)


def assimilated(radar, gauges, wind, name, s, last=(2, 2), more=None, **options):
    """Return the results of a filter on consecutive steps, with its state on the radar's grid.

    `last` is as in `records_of`, for the radar and for the gauges. `more` are further records.
    """
    exact, grid = name == "letkf-exact", radar.isel(time=0, third=0, missing_dims="ignore")
    grid, parts = grid.drop_vars("time", errors="ignore"), 3 if exact else 1
    step = dynamics(grid, s, 1 / parts)
    model = sf.Model(
        geometry=sf.Fields(xr.Dataset({"rain": xr.zeros_like(grid), "bias": xr.zeros_like(grid)})),
        transition=lambda x, t, noise: step(x, wind[int(t + 0.1)], noise),
        substeps=parts,
        noise_dim=2 + 2 * grid.size,
        bounds={"rain": (0, None)},
        transforms={"rain": "rank"} if name == "letkf-rank" else None,
        prior_std=0.2,
        operators={"radar": lambda rain, bias: rain + bias, "rate": lambda rain: rain**2},
        start_time=0,
    )
    gauges = gauges.assign_coords(x=gauges["x"] + s["east"]).rename(id="station")
    scans = records_of(radar, last[0], field="radar", error=s["radar"])
    means = records_of(gauges, last[1], field="rain", error=s["gauge"], duration=exact / 3)
    own = {"radius": s["radius"], "inflation": 1.0} if name.startswith("letkf") else {}
    # A new shower is far from its forecast, and is no gross error.
    options |= {"filter": FILTERS[name](samples=MEMBERS, **own), "reject": None}
    options |= {"steps": len(radar), "timing": "exact" if exact else "nearest"}
    # The warnings judge the spread by Gaussian standards, which showers do not meet.
    with warnings.catch_warnings(action="ignore", category=sf.FilterWarning):
        return sf.assimilate(model, pd.concat([scans, means, more]), **options)


def rate_of(results):
    """Return (time, y, x) the mean rain in mm/h, which is the mean square of its root."""
    fields = sf.as_fields(results).isel(repeat=0)
    return fields["rain_mean"] ** 2 + fields["rain_std"] ** 2


def left_out(weather, name, s):
    """Return (time, id) the rain at each gauge, from the radar and the other nine."""
    gauges, radar = weather.gauges, weather.means.sel(CITY)
    distance = cdist(*[np.column_stack([gauges["y"], gauges["x"]])] * 2)
    where = {"y": gauges["y"], "x": gauges["x"] + s.get("east", 0)}
    if name == "zero":
        return np.zeros(gauges.shape)
    if name == "nearest radar cell":
        return radar.sel(where, method="nearest").fillna(0).values
    if name == "other gauges":
        weights = 1 / (distance + np.diag([np.inf] * 10)) ** 2
        return gauges.values @ weights / weights.sum(0)
    if name == "kriging":
        precision = np.linalg.inv(np.exp(-distance / s["length"]) + s["nugget"] * np.eye(10))
        misfit = gauges.values**0.5 - radar.interp(where).fillna(0).values ** 0.5
        return (gauges.values**0.5 - misfit @ precision / precision.diagonal()).clip(0) ** 2
    # To save time, the filter runs only while the radar sees 1 mm/h near the city, or is blind.
    wet, found = ~(radar.max(("y", "x")).values < 1), radar.interp(where).fillna(0).values.copy()
    for k, station in enumerate(gauges["id"].values):
        place = {axis: x.values[k] for axis, x in where.items()}
        if name == "letkf-exact":
            found[wet, k] = mean_rate(weather.during(wet), station, place, s)
        else:
            given = radar[wet], gauges[wet], weather.wind[wet]
            found[wet, k] = rate_of(assimilated(*given, name, s, withhold=[station])).interp(place)
    return found


def mean_rate(weather, station, place, s):
    """Return (time,) the analysed mean rain over each step at a gauge that is left out.

    It is the feedback on a withheld record of that mean, whose value plays no part.
    """
    asked = {"field": "rate", "duration": 1, "station": station, "value": 0, "error": 1}
    asked = pd.DataFrame({"time": np.arange(len(weather.wind)) + 1.0} | place | asked)
    # A step ends with the gauges' third mean. Each scan stands in the middle of one of the three.
    given = weather.all_scans.sel(CITY), weather.thirds, weather.wind, "letkf-exact", s, (2.5, 2)
    table = sf.feedback(assimilated(*given, asked, withhold=[station]))
    return table["analysis"][table["field"] == "rate"].clip(lower=0)


def ahead(weather, name, s):
    """Return (time, y, x) the forecast, made at each time, of the scan 30 minutes later."""
    scans = weather.scans
    if name in ("zero", "persistence"):
        return scans.fillna(0).values * (name == "persistence")
    if name == "extrapolation":
        now, shift = torch.tensor(scans.fillna(0).values), torch.tensor(2 * weather.wind)
        return (1 - s["decay"]) * carried(now, scans, shift, s["blur"]).numpy()
    # Cells of 6 km lose little that lasts for 30 minutes.
    radar = scans.coarsen(y=3, x=3, boundary="pad").mean()
    wet, found = ~(scans.mean(("y", "x")).values < 0.1), np.zeros(radar.shape)
    step, wind, generator = dynamics(radar[0], s), weather.wind[wet], torch.Generator()

    def forecast(analysis):
        # The wind is held, since its later estimates have seen later scans.
        x = analysis.state.samples.repeat(2, 1)
        for _ in range(2):
            noise = torch.randn(len(x), 2 + x.shape[1], generator=generator).double()
            x = step(x, wind[analysis.index], noise)
        echo = x.reshape(len(x), 2, *radar.shape[1:]).sum(1).clamp(min=0)
        found[np.flatnonzero(wet)[analysis.index]] = echo.square().mean(0)

    given = radar[wet], weather.latest[wet]
    if name == "letkf-exact":
        # A step ends with its last scan, which the gauges' third mean would reach past.
        every = weather.all_scans.coarsen(y=3, x=3, boundary="pad").mean()
        given = every[wet], weather.thirds[wet, :2]
    assimilated(*given, wind, name, s, (2, 1), observers=[forecast])
    return ndimage.zoom(found, (1, 3, 3), order=1, mode="nearest", grid_mode=True)[..., :37]


def squared_errors(weather, task, estimate):
    """Return (time,) the mean squared error of an estimate."""
    if task == "gauges":
        return np.mean((weather.gauges.values - estimate) ** 2, 1)
    return ((weather.scans[2:] - estimate[:-2]) ** 2).mean(("y", "x")).values


TASKS = {"gauges": left_out, "ahead": ahead}


def scored(weather, task, name, settings):
    """Return a method's estimate, and its mean squared error at each time."""
    estimate = TASKS[task](weather, name, settings)
    return estimate, squared_errors(weather, task, estimate)


def tune(weather, task, name):
    """Double or halve each setting in turn, for as long as that takes 0.5% off the error."""

    def error(settings):
        return np.nanmean(scored(weather, task, name, settings)[1]) ** 0.5

    best = START[task][name]
    least = error(best)
    # The filters take the gauges' offset from kriging. A larger one would leave their grid.
    for key in (key for key in best if key != "east" or name not in FILTERS):
        for factor in (2, 0.5):
            before = least
            while (found := error(trial := best | {key: best[key] * factor})) < 0.995 * least:
                best, least = trial, found
            if least < before:
                break
    print(f"Chose {best} for {task}, {name}, with {least:.3f} mm/h on the first four days.")
    return best


def report(task, errors):
    """Print each method's RMSE, and each filter's difference from the two best baselines."""
    rmse = {name: np.nanmean(squares) ** 0.5 for name, squares in errors.items()}
    for name, squares in errors.items():
        line = f"{task}, {name}: {rmse[name]:.2f} mm/h"
        for other in [n for n in METHODS[task] if n not in FILTERS][-2:] if name in FILTERS else ():
            # A difference of mean squares over the sum of their roots is that of the roots.
            found, roots = sf.compare(squares, errors[other]), rmse[name] + rmse[other]
            line += f"; less {other}, {found.low / roots:+.2f} to {found.high / roots:+.2f}"
        print(line, flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {' and '.join(FILES)}")
    parser.add_argument("--filters", nargs="*", choices=FILTERS, default=[*FILTERS])
    parser.add_argument("--tune", action="store_true", help="choose the settings again")
    parser.add_argument("--figure", default="rain.png")
    args = parser.parse_args(argv)

    try:
        weather = read(args.folder)
    except (OSError, KeyError, ValueError) as error:
        raise SystemExit(
            f"Cannot read OpenMRG in {args.folder} ({type(error).__name__}: "
            f"{' '.join(str(error).split()):.150}). Put {' and '.join(FILES)} there, from {SOURCE}."
        ) from None
    first, last, estimates = weather.during(FIRST_DAYS), weather.during(LAST_DAYS), {}
    chosen = CHOSEN
    if args.tune:
        chosen = {task: {name: tune(first, task, name) for name in START[task]} for task in START}
    for task, names in METHODS.items():
        estimates[task], errors = {}, {}
        for name in (name for name in names if name not in FILTERS or name in args.filters):
            # hybrid and conditional take the LETKF's model.
            settings = chosen[task].get(name, chosen[task]["letkf"] if name in FILTERS else {})
            estimates[task][name], errors[name] = scored(last, task, name, settings)
        report(task, errors)
    if args.filters:
        # The wettest step at the gauges is analysed once more, with all ten.
        name, step = args.filters[0], 3 + int(last.gauges[3:].mean("id").values.argmax())
        hour = last.during(slice(step - 3, step + 1))
        given = hour.means.sel(CITY), hour.gauges, hour.wind
        analysis = rate_of(assimilated(*given, name.partition("-")[0], chosen["gauges"]["letkf"]))[
            -1
        ]
        draw(last, step, name, analysis, estimates, args.figure)


if __name__ == "__main__":
    main()
