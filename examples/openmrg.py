"""For rain.py: reading the radar and the gauges, estimating the wind, and drawing the result."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import fft, ndimage, signal
from scipy.interpolate import LinearNDInterpolator

FILES = ("openmrg_rad_8d.nc", "openmrg_municp_gauge_8d.nc")
SOURCE = "https://github.com/OpenSenseAction/opensense_example_data"
COLOURS = {"other gauges": "#999999", "nearest radar cell": "#E69F00", "letkf": "#009E73"}
COLOURS |= {"hybrid": "#AA4499", "conditional": "#332288"}


@dataclass
class Weather:
    """The observations in mm/h, with one row for each 15 minutes."""

    scans: xr.DataArray  # (time, y, x) the last of the radar's three scans
    means: xr.DataArray  # the mean of the three
    gauges: xr.DataArray  # (time, id) means over the 15 minutes, with coordinates y and x
    latest: xr.DataArray  # means over the 5 minutes before the last scan
    wind: np.ndarray  # (time, 2) km along y and x in 15 minutes
    all_scans: xr.DataArray  # (time, third, y, x) each of the three
    thirds: xr.DataArray  # (time, third, id) the gauges' means over each 5 minutes

    def during(self, steps):
        return Weather(*(part[steps] for part in vars(self).values()))


def read(folder):
    radar, gauges = (xr.load_dataset(folder / name) for name in FILES)
    rate, minutes = radar["R"].reset_coords(drop=True), 60 * gauges["rainfall_amount"].T
    if rate.shape != (2304, 48, 37) or minutes.shape != (11520, 10):
        raise ValueError("they must hold all eight days")
    rate = rate.assign_coords(y=2.0 * np.arange(48), x=2.0 * np.arange(37))
    cells = np.column_stack([radar["lat"].values.ravel(), radar["lon"].values.ravel()])
    place = LinearNDInterpolator(cells, 2.0 * np.indices((48, 37)).reshape(2, -1).T)
    y, x = place(gauges["lat"], gauges["lon"]).T
    minutes = minutes.reset_coords(drop=True).assign_coords(y=("id", y), x=("id", x))
    quarters = rate.coarsen(time=3).mean(), minutes.coarsen(time=15).mean()
    fives, wind = minutes.coarsen(time=5).mean(), wind_of(rate.fillna(0).values)[2::3]
    return Weather(rate[2::3], *quarters, fives[1::3], wind, in_thirds(rate), in_thirds(fives))


def in_thirds(values):
    """Turn rows that are 5 minutes apart into (time, third, ...)."""
    return values.drop_vars("time").coarsen(time=3).construct(time=("time", "third"))


def wind_of(scans):
    """Return the shift that best matches each scan with the one 10 minutes before, per 15 minutes.

    The cross-correlations are summed with a fading memory, so no later scan is used.
    """
    detail = np.sqrt(scans) - ndimage.gaussian_filter(np.sqrt(scans), (0, 4, 4), mode="nearest")
    spectra = fft.rfft2(detail, (64, 48))
    match = fft.irfft2(spectra[2:] * spectra[:-2].conj(), (64, 48))
    match = signal.lfilter([1], [1, -0.7], np.roll(match, (12, 12), (1, 2))[:, :25, :25], axis=0)
    # A high power picks out the peak, to a fraction of a cell.
    peak = (match / (match.max((1, 2), keepdims=True) + 1e-12)).clip(0) ** 16
    cells = np.tensordot(peak, np.indices((25, 25)) - 12, ((1, 2), (1, 2)))
    return np.pad(2 * 1.5 * cells / (peak.sum((1, 2))[:, None] + 1e-12), ((2, 0), (0, 0)))


def draw(weather, step, name, analysis, estimates, file):
    """Map a filter's forecast and analysis for one step, and follow its wettest gauge."""
    scans, gauges = weather.scans, weather.gauges
    maps = {
        "radar, 30 minutes before": scans[step - 2],
        f"{name} forecast": scans[step].copy(data=estimates["ahead"][name][step - 2]),
        "radar": scans[step],
        "radar, 15-minute mean": weather.means[step].sel(y=analysis["y"], x=analysis["x"]),
        f"{name} analysis": analysis,
    }
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    *top, bottom = figure.subplot_mosaic([[*maps], ["gauge"] * len(maps)]).values()
    look = {"cmap": "YlGnBu", "norm": PowerNorm(0.5, 0, 25)}
    for axes, (title, rate) in zip(top, maps.items(), strict=True):
        image = axes.pcolormesh(rate["x"], rate["y"], rate, **look)
        if rate.shape == analysis.shape:
            axes.scatter(gauges["x"], gauges["y"], 45, gauges[step], ec="#D55E00", **look)
        else:
            axes.plot(gauges["x"], gauges["y"], ".", color="#D55E00", ms=2)
        axes.set(title=title, xlabel="km east", aspect=1, ylim=axes.get_ylim()[::-1])
    top[0].set_ylabel("km south")
    top[0].arrow(15, 80, *2 * weather.wind[step - 2, ::-1], width=1, color="black")
    figure.colorbar(image, ax=top, label="mm/h", extend="max", ticks=[0, 1, 4, 10, 25])
    figure.suptitle(scans["time"][step].dt.strftime("%d %B %Y, %H:%M UTC").item())

    hours, k = slice(max(step - 10, 0), step + 14), int(gauges[step].values.argmax())
    gauge = gauges[hours, k]
    bottom.plot(gauge["time"], gauge, "ko", ms=4, label=f"gauge {gauge['id'].item()}, left out")
    for method in (method for method in COLOURS if method in estimates["gauges"]):
        found = estimates["gauges"][method][hours, k]
        bottom.plot(gauge["time"], found, color=COLOURS[method], label=method)
    bottom.set(xlabel="time (UTC)", ylabel="15-minute mean (mm/h)")
    bottom.xaxis.set_major_formatter(dates.DateFormatter("%H:%M"))
    bottom.legend(frameon=False)
    figure.savefig(file, dpi=90)
