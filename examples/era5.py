"""Map the temperature of the British Isles from 40 simulated stations.

The field is the ERA5 reanalysis for March 2019 (Copernicus Climate Change Service, CC BY 4.0).
Everything is fitted on its first 20 days and scored on the other 11. See docs/examples/era5.md.
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.distance import cdist

import scorefilter as sf

PUBLISHED = "era5-2mt-2019-03-uk.grib"
SOURCE = "https://github.com/pydata/xarray-data"
# Cells are a quarter of a degree apart, which at 54° N is this many km southwards and eastwards.
GRID = sf.Grid((33, 49), spacing=(27.8, 16.3))
STATIONS, NOISE, MEMBERS = 40, 0.3, 200
FITTED_HOURS, TUNING_HOURS = 20 * 24, 5 * 24

# What --tune tries, and what it chose. The letkf takes its other two from optimal interpolation.
LENGTHS, ERRORS = [200, 400, 800, 1600], [0.2, 0.3, 0.4, 0.6]
CHOICES = {
    "kriging": {"length": LENGTHS, "obs_std": ERRORS},
    "optimal interpolation": {"length": LENGTHS, "obs_std": ERRORS},
    "kalman": {"length": LENGTHS[1:], "obs_std": ERRORS[:3], "memory": [0.7, 0.9, 0.96]},
    "letkf": {"memory": [0.3, 0.6, 0.8], "radius": [400, 1200]},
}
CHOSEN = {
    "kriging": {"length": 400, "obs_std": 0.3},
    "optimal interpolation": {"length": 800, "obs_std": 0.3},
    "kalman": {"length": 400, "obs_std": 0.2, "memory": 0.96},
    "letkf": {"memory": 0.6, "radius": 400},
}
COLOURS = {
    "kriging": "#999999",
    "optimal interpolation": "#E69F00",
    "kalman": "#882255",
    "letkf": "#009E73",
}


@dataclass
class Case:
    """Departures from the usual daily cycle, split into hours to fit on and hours to estimate."""

    past: np.ndarray  # (hours, cells)
    truth: xr.DataArray  # (time, latitude, longitude)
    usual: xr.DataArray  # the same shape: what was subtracted
    stations: np.ndarray  # (stations, 2) in km from the north-west corner
    weights: np.ndarray  # (stations, cells) of bilinear interpolation
    readings: xr.DataArray  # (time, sensor)

    @classmethod
    def of(cls, field, fitted, seed):
        """Fit the daily cycle on the first `fitted` hours, and simulate stations after them."""
        rng, values = np.random.default_rng(seed), field.values.reshape(len(field), -1)
        # In each cell, the usual temperature is a constant and two harmonics of the day.
        phase = 2 * np.pi * field["time"].dt.hour.values[:, None] / 24 * [1, 2]
        cycle = np.column_stack([np.ones(len(field)), np.cos(phase), np.sin(phase)])
        usual = cycle @ np.linalg.lstsq(cycle[:fitted], values[:fitted])[0]
        usual = field.copy(data=usual.reshape(field.shape))
        departures = field.copy(data=field.values - usual.values)
        stations = rng.uniform(0, GRID.coordinates[-1], (STATIONS, 2))
        ticks = [np.unique(axis) for axis in GRID.coordinates.T]
        weights = RegularGridInterpolator(ticks, np.eye(GRID.cells).reshape(*GRID.shape, -1))(
            stations
        )
        past, later = np.split(departures.values.reshape(values.shape), [fitted])
        readings = rng.normal(later @ weights.T, NOISE)
        readings = xr.DataArray(readings, {"time": field["time"][fitted:]}, ("time", "sensor"))
        return cls(past, departures[fitted:], usual[fitted:], stations, weights, readings)

    def errors(self, estimate):
        """Return the RMSE at each hour of an estimate (hours, cells)."""
        return np.sqrt(np.mean((estimate - self.truth.values.reshape(estimate.shape)) ** 2, 1))


def covariance(case, length, learned=True, cells=slice(None)):
    """Return the covariance C of every cell with some `cells`.

    It is exp(−distance / length) times their covariance in the past, or, unless `learned`, times
    their two standard deviations alone.
    """
    past, std = case.past, case.past.std(0)
    scale = past.T @ past[:, cells] / len(past) if learned else np.outer(std, std[cells])
    return scale * np.exp(-cdist(GRID.coordinates, GRID.coordinates[cells]) / length)


def with_stations(case, length, learned=True):
    """Return C Hᵀ (cells, stations), where H is interpolation to the stations."""
    near = np.flatnonzero(case.weights.any(0))
    return covariance(case, length, learned, near) @ case.weights[:, near].T


def interpolate(case, length, obs_std, learned):
    """Return each hour's best linear estimate from that hour's readings alone."""
    cross = with_stations(case, length, learned)
    total = case.weights @ cross + obs_std**2 * np.eye(STATIONS)
    return case.readings.values @ np.linalg.solve(total, cross.T)


def letkf(case, length, obs_std, memory, radius, seed=0):
    """Return the results of the LETKF for x' = ρ x + N(0, (1 − ρ²) C), where ρ is `memory`."""
    c = covariance(case, length)
    model = sf.Model(
        geometry=GRID,
        transition=lambda x: memory * x,
        process_cov=(1 - memory**2) * c,
        prior_cov=c,
        stations=case.stations,
        obs_std=obs_std,
        time_unit="hour",
    )
    filter = sf.LETKF(samples=MEMBERS, radius=radius, inflation=1.0)
    return sf.assimilate(model, case.readings, truth=case.truth, filter=filter, seed=seed)


def kalman(case, length, obs_std, memory):
    """Return the exact filter's mean for the same model, from a state of 40 variables.

    The values z = H x at the stations follow the same equation with H C Hᵀ for C, and
    x − C Hᵀ (H C Hᵀ)⁻¹ z is independent of z at all times. So filtering z loses nothing.
    """
    cross = with_stations(case, length)
    c = case.weights @ cross
    model = sf.linear(
        transition_matrix=memory,
        process_cov=(1 - memory**2) * c,
        prior_cov=c,
        obs_std=obs_std,
        time_unit="hour",
    )
    results = sf.assimilate(model, case.readings, filter=sf.KalmanFilter())
    return results["mean"].values[0] @ np.linalg.solve(c, cross.T)


def estimate(name, case, settings):
    """Return one method's estimate (hours, cells)."""
    if name == "letkf":
        return letkf(case, **settings["optimal interpolation"], **settings[name])["mean"].values[0]
    if name == "kalman":
        return kalman(case, **settings[name])
    return interpolate(case, **settings[name], learned=name != "kriging")


def tune(field, seed):
    """Return the settings that do best on days 16 to 20, when fitted on days 1 to 15."""
    case, chosen = Case.of(field[:FITTED_HOURS], FITTED_HOURS - TUNING_HOURS, seed), {}
    for name, choices in CHOICES.items():
        trials = [dict(zip(choices, v, strict=True)) for v in itertools.product(*choices.values())]
        # Some of the trials are meant to fit badly.
        with warnings.catch_warnings(action="ignore", category=sf.FilterWarning):
            errors = [case.errors(estimate(name, case, chosen | {name: t})).mean() for t in trials]
        chosen[name] = trials[np.argmin(errors)]
        print(f"Chose {chosen[name]} for {name}, with {min(errors):.3f} K on days 16 to 20.")
    return chosen


def read(file):
    """Return the temperature (time, latitude, longitude) in K, from the GRIB file or netCDF."""
    # cfgrib would otherwise write an index beside the file.
    grib = {"engine": "cfgrib", "indexpath": ""} if file.suffix.lower().startswith(".gr") else {}
    if grib and "cfgrib" not in xr.backends.list_engines():
        raise SystemExit(f"{file} is GRIB, which xarray reads after `pip install cfgrib`.")
    with xr.open_dataset(file, **grib) as data:
        field = data["t2m"].reset_coords(drop=True).transpose("time", "latitude", "longitude")
        field = field.sortby("latitude", ascending=False).astype(float)
    if field.shape != (744, *GRID.shape) or field.isnull().any():
        raise ValueError(f"it must hold all of 744 hours on {GRID.shape} cells")
    return field


def draw(case, results, errors, file):
    fields = sf.as_fields(results).isel(repeat=0)
    # The last noon.
    now, usual = fields.isel(time=-12), case.usual.isel(time=-12) - 273.15
    truth, error = now["truth"] + usual, now["mean"] - now["truth"]
    scale = {"vmin": float(truth.min()), "vmax": float(truth.max())}
    maps = {
        "ERA5 (°C)": (truth, scale),
        "letkf (°C)": (truth + error, scale),
        "letkf − ERA5 (K)": (error, {"cmap": "RdBu_r", "center": 0}),
    }
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    *top, bottom = figure.subplot_mosaic("abc;ddd", height_ratios=(3, 2)).values()
    for axes, (title, (values, look)) in zip(top, maps.items(), strict=True):
        values.plot(ax=axes, add_labels=False, cbar_kwargs={"shrink": 0.8}, **look)
        axes.plot(now["station_longitude"], now["station_latitude"], "ko", ms=4, mec="white")
        axes.set(title=title, xlabel="longitude (°E)", aspect=GRID.spacing[0] / GRID.spacing[1])
    top[0].set_ylabel("latitude (°N)")
    figure.suptitle(f"{now['time'].dt.strftime('%d %B %Y, %H:%M').item()} UTC, with the stations")
    for name, curve in errors.items():
        bottom.plot(fields["time"], curve, color=COLOURS[name], lw=1.1, label=name)
    bottom.set(ylim=0, xlabel="date", ylabel="RMSE (K)")
    bottom.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
    bottom.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    figure.savefig(file, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help=f"{PUBLISHED}, or a netCDF copy of it")
    parser.add_argument("--tune", action="store_true", help="choose the settings again")
    parser.add_argument("--seed", type=int, default=0, help="places the stations, and draws noise")
    parser.add_argument("--figure", default="era5.png")
    args = parser.parse_args(argv)

    try:
        field = read(args.file)
    except (OSError, EOFError, KeyError, ValueError) as error:
        raise SystemExit(
            f"Cannot read {args.file} as ERA5's temperature ({type(error).__name__}: "
            f"{' '.join(str(error).split()):.100}). Give the file {PUBLISHED} from {SOURCE}."
        ) from None
    settings = tune(field, args.seed) if args.tune else CHOSEN
    case = Case.of(field, FITTED_HOURS, args.seed)
    model = settings["optimal interpolation"] | {"memory": settings["letkf"]["memory"]}
    results = letkf(case, **model, radius=settings["letkf"]["radius"], seed=args.seed)
    errors = {
        name: case.errors(estimate(name, case, settings)) for name in CHOSEN if name != "letkf"
    }
    errors["letkf"] = results["rmse"].values[0]
    print(f"daily cycle alone: {case.errors(np.zeros(results['mean'].shape[1:])).mean():.3f} K")
    for name, curve in errors.items():
        print(f"{name}: {curve.mean():.3f} K")
    print(f"kalman with the same model: {case.errors(kalman(case, **model)).mean():.3f} K")
    summary = sf.summarise(results)
    print(f"The letkf's spread is {summary['spread']:.3f} K, and its 90% interval", end=" ")
    print(f"holds {summary['coverage']:.0%} of the truth.")
    draw(case, results, errors, args.figure)


if __name__ == "__main__":
    main()
