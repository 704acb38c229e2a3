"""Confined groundwater flow through an aquifer whose conductivity is unknown.

The head h obeys S ∂h/∂t = ∇·(b K ∇h) + recharge − wells. Lengths are in m, and time is in days.
"""

import math
from typing import Any

import numpy as np
import xarray as xr

from scorefilter.geometry.fields import Fields
from scorefilter.models.builtin.settings import built_in
from scorefilter.models.model import Model

CELLS, SPACING = 24, 100.0
# The thickness b in m, the storage coefficient S, and the heads on the western and eastern edges.
THICKNESS, STORAGE, WEST, EAST = 20.0, 0.005, 20.0, 10.0
# ln K, with K in m a day, has this mean and standard deviation, and this correlation length in m.
LOG_MEAN, LOG_STD, LENGTH = math.log(10.0), 1.0, 400.0
# The mean recharge in m a day, and its relative uncertainty in each interval.
RECHARGE, UNCERTAIN = 2e-4, 0.3
# Each well's cell (y, x), its greatest rate in m³ a day, and the period of its schedule in days.
WELLS = (((6, 8), 1200.0, 70.0), ((17, 11), 1500.0, 110.0), ((10, 17), 1000.0, 50.0))
# The piezometers lie on a square lattice, with this many to a side.
PIEZOMETERS, ERROR, INTERVAL = 5, 0.05, 10.0
CENTRES = (np.arange(CELLS) + 0.5) * SPACING


def _pumping(t: float) -> np.ndarray:
    """Return (y, x) what the wells take at time t, in m³ a day."""
    rates = np.zeros((CELLS, CELLS))
    for cell, greatest, period in WELLS:
        rates[cell] = greatest * math.sin(math.pi * t / period) ** 2
    return rates


def heads(log_k: np.ndarray, inflow: np.ndarray, storage: float = 0.0) -> np.ndarray:
    """Return the h (y, x) for which storage · h + the flow out of each cell = `inflow`.

    These are finite volumes, with the harmonic mean of bK between cells. No water crosses the
    northern and southern edges. Shapes: `log_k` and `inflow`, in m³ a day, are (y, x).
    """
    from scipy.linalg import solveh_banded

    resistance = np.exp(-log_k.clip(-20, 20)) / THICKNESS / 2
    east = np.pad(1 / (resistance[:, 1:] + resistance[:, :-1]), ((0, 0), (0, 1)))
    north = np.pad(1 / (resistance[1:] + resistance[:-1]), ((0, 1), (0, 0)))
    edges = np.zeros_like(log_k)
    edges[:, [0, -1]] = 1 / resistance[:, [0, -1]]

    diagonals = np.zeros((CELLS + 1, CELLS, CELLS))
    diagonals[0] = storage + edges + east + np.roll(east, 1, 1) + north + np.roll(north, 1, 0)
    diagonals[1] = -east
    diagonals[CELLS] = -north
    known = inflow + edges * np.linspace(WEST, EAST, CELLS)
    h = solveh_banded(diagonals.reshape(CELLS + 1, -1), known.ravel(), lower=True)
    return h.reshape(CELLS, CELLS)


def _step(x: Any, noise: Any, t: float, dt: float) -> np.ndarray:
    """Take one implicit Euler step of the states (samples, 2 · cells²)."""
    fields = x.numpy(force=True).reshape(-1, 2, CELLS, CELLS).copy()
    storage = STORAGE * SPACING**2 / dt
    recharge = RECHARGE * SPACING**2 * (1 + UNCERTAIN * noise.numpy(force=True))
    for (h, log_k), own in zip(fields, recharge, strict=True):
        h[:] = heads(log_k, storage * h + own - _pumping(t + dt / 2), storage)
    return fields.reshape(len(x), -1)


def _prior(count: int, rng: np.random.Generator) -> xr.Dataset:
    """Return fields of ln K with a Gaussian correlation, and their steady heads without wells."""
    correlation = np.exp(-(((CENTRES[:, None] - CENTRES) / LENGTH) ** 2) / 2)
    root = np.linalg.cholesky(correlation + 1e-9 * np.eye(CELLS))
    log_k = LOG_MEAN + LOG_STD * root @ rng.normal(size=(count, CELLS, CELLS)) @ root.T
    h = np.array([heads(own, np.full_like(own, RECHARGE * SPACING**2)) for own in log_k])
    dims = ("member", "y", "x")
    return xr.Dataset(
        {
            "head": (dims, h, {"units": "m", "long_name": "hydraulic head"}),
            "log_k": (dims, log_k, {"units": "1", "long_name": "logarithm of the conductivity"}),
        },
        {name: (name, CENTRES, {"units": "m"}) for name in "yx"},
    )


def aquifer(**settings: Any) -> Model:
    """Return an aquifer of 24 × 24 cells of 100 m, with the fields `head` and `log_k`.

    Water flows between two fixed heads, past three wells on a known schedule. The recharge is
    uncertain by 30%. Every 10 days, 25 piezometers read the head to 5 cm. Nothing reads `log_k`,
    the logarithm of the conductivity, which is constant in time.

    Args:
        settings: Arguments of `Model`, which replace these.
    """
    defaults = {
        "geometry": Fields(_prior(1, np.random.default_rng(0))),
        "transition": _step,
        "dt": INTERVAL,
        "noise_dim": 1,
        "prior_samples": _prior,
        "obs_std": ERROR,
        "time_unit": "day",
    }
    if all(
        settings.get(name) is None for name in ("stations", "observed", "observe", "likelihood")
    ):
        line = (np.arange(PIEZOMETERS) + 0.5) * CELLS * SPACING / PIEZOMETERS
        defaults["stations"] = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
        defaults["station_fields"] = "head"
    return built_in(defaults, 0.0, settings)
