"""The checks that a run makes of itself at each step. None of them needs the truth.

A filter can lose track in two ways. Sure of a wrong state, it gives large innovations. Sure of
nothing, it gives innovations that look right, while its spread grows without end. With too few
samples it can also be sure of a wrong analysis, which the next forecast's noise then hides.
"""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.filters.blowup import nonlinear_advice
from scorefilter.models.builtin.linear import LinearDynamics
from scorefilter.models.model import Model
from scorefilter.numerics.codes import exactly, is_fill_code
from scorefilter.observations.law import Law

OUTLIER = 8.0
# Small ensembles on chaotic models miss good readings by up to 2.3 times their worst miss so far.
# With a law the figure is 3.6, since its innovations are rough beyond the members' range.
TAIL, TAIL_OF_LAW = 3.0, 6.0
# Early in a run that says little, so the limit is never below this.
LEAST_LIMIT = 12.0
# Such readings stay within this share of the range of all the others.
MARGIN = 0.25
# Most readings have missed if the median innovation is above this.
WIDESPREAD = 3.0
WINDOW = 10
# A filter on track has a mean squared innovation near 1.
LOST = 5.0
# Readings contradict a state that is taken as known if their χ² has less than this chance.
CHANCE = 1e-4
# Over three doublings of the number of steps, the variance of a random walk grows eightfold.
GROWTH = 5.0
# Forecasts that miss by this many sensor standard deviations get little from the model.
BLIND = 3.0
# The least effective number of particles, and the least `variance_kept` of an ensemble filter: at
# any one step, and as a median over the window.
FLOORS = {"ess": (1.5, 10.0), "variance_kept": (0.3, 0.7)}
# Without process noise nothing hides a collapse but jitter, which lives on so few particles.
QUIET_FLOOR = 2.5


@dataclass
class History:
    """What the checks remember. It goes into checkpoints, so a new entry needs a default.

    Attributes:
        count: The observation times so far, which fall into octaves: 1, 2 to 3, 4 to 7, ...
        troubled: Whether the last of them was flagged as `lost` or `too_few`.
        tail, span: The largest innovation, and the least and greatest reading, on ordinary steps.
        recent: The last values of `nis`.
        frozen: The χ² of the readings, and their number, since the ensemble last had any spread.
        support: The last values of whichever of `FLOORS` the filter reports.
        octaves: (dim,) the mean variance over each of the last four.
        blind: How many forecasts in the latest octave missed by much more than the sensors' noise.
        adrift: The variable whose spread was growing when the last octave ended, or None.
    """

    count: int = 0
    troubled: bool = False
    tail: float = 0.0
    span: list[float] = field(default_factory=list)
    recent: list[float] = field(default_factory=list)
    frozen: list[float] = field(default_factory=list)
    support: list[float] = field(default_factory=list)
    octaves: list[Tensor] = field(default_factory=list)
    blind: int = 0
    adrift: int | None = None


@dataclass(frozen=True)
class Step:
    """One update with at least one reading.

    Attributes:
        y: (sensors,) the readings.
        record: The step's results, with the flags that earlier checks have raised.
        used: (m,) the sensors whose readings have an innovation.
        sizes: (m,) the sizes of those innovations.
        checked: Whether the observations have passed the background check.
    """

    model: Model
    time: float
    y: np.ndarray
    record: dict[str, Any]
    used: np.ndarray
    sizes: np.ndarray
    checked: bool


def too_few(past: History, step: Step) -> str | None:
    """Find particles that have collapsed, or an ensemble narrowed by chance correlations."""
    name = next((name for name in FLOORS if name in step.record), None)
    if name is None:
        return None
    value, (once, usually) = step.record[name], FLOORS[name]
    past.support = [*past.support[1 - WINDOW :], value]
    usual = statistics.median_high(past.support) if len(past.support) > 2 else np.inf
    if value >= once and usual >= usually:
        return None
    if name == "ess" and usual < np.inf and usual >= QUIET_FLOOR and _is_quiet(step):
        return None
    if name == "ess" and usual >= usually and step.record["outlier"]:
        return f"The particles have collapsed on the outlier at time {step.time:g}"
    value = min(value, usual)
    cause = (
        f"The particles have collapsed at time {step.time:g}, to an effective {value:.1f}"
        if name == "ess"
        else f"Chance correlations remove {1 - value:.0%} of the variance at time {step.time:g}"
    )
    remedy = "a narrower prior, or enkf" if name == "ess" else "a shorter radius, or inflation"
    return (
        f"{cause}: the samples are too few, and the spread is too small. Use more samples, "
        f"{remedy}; kalman for a linear model, or letkf or conditional with a geometry"
    )


def frozen(past: History, step: Step) -> str | None:
    """Find an ensemble with no spread, which no reading can move, whose readings disagree."""
    mean, std, prior = step.record["mean"], step.record["std"], step.model.prior.std.numpy()
    rounding = np.where(prior > 0, 1e-9 * prior, 1e-12 * np.abs(mean))
    # Particles that differ have no spread either, if one of them has all the weight.
    if (std > rounding).any() or step.record.get("ess", 2) < 2:
        past.frozen = []
        return None
    total, count = past.frozen or (0.0, 0)
    past.frozen = [total + float(np.square(step.sizes).sum()), count + len(step.sizes)]
    total_half, count_half = torch.tensor(past.frozen, dtype=torch.float64, device="cpu") / 2
    if torch.special.gammaincc(count_half, total_half) > CHANCE:
        return None
    return (
        f"The filter has lost track by time {step.time:g}: its samples are all equal, so the "
        "readings, which disagree with them, cannot move it. Give a prior with some spread, "
        "process noise, or jitter for a particle filter"
    )


def missing(past: History, step: Step) -> str | None:
    """Find forecasts that keep missing."""
    past.recent = [*past.recent[1 - WINDOW :], step.record["nis"]]
    if len(past.recent) < WINDOW or statistics.median_low(past.recent) <= LOST:
        return None
    return (
        f"The filter has lost track by time {step.time:g}: its forecasts keep missing by more "
        "than their spread allows. Try more samples, more process noise, inflation or the guard"
        + (f".{advice[:-1]}" if (advice := nonlinear_advice(step.model)) else "")
    )


def adrift(past: History, step: Step) -> str | None:
    """Find a variable whose spread keeps growing, while the forecasts say little."""
    model = step.model
    # A linear model's spread does not depend on the readings, so it says nothing of them.
    if isinstance(model.dynamics, LinearDynamics):
        return None
    length = 2 ** (past.count.bit_length() - 1)
    variance = torch.from_numpy(np.square(step.record["std"]) / length)
    if past.count == length:
        past.octaves, past.blind = [*past.octaves[-3:], variance], 0
    else:
        past.octaves[-1] = past.octaves[-1].cpu() + variance
    past.blind += _misses(step) > BLIND
    if past.count >= 63 and past.count == 2 * length - 1:
        earlier, later = past.octaves[0].cpu(), past.octaves[-1]
        growing = (later > GROWTH * earlier) & (later > (2 * model.prior.std).square())
        found = bool(growing.any()) and past.blind > length / 2
        past.adrift = int(growing.nonzero()[0]) if found else None
    if past.adrift is None:
        return None
    return (
        f"The filter has lost track of {model.names[past.adrift]} by time {step.time:g}, or "
        "cannot observe it: its spread keeps growing. Try a narrower prior, or list it in the "
        "model's periodic if it is an angle"
    )


def outlier(past: History, step: Step) -> str | None:
    """Find a reading that is far from its forecast, even by the standard of this run."""
    sizes, y, record = step.sizes, step.y[step.used], step.record
    worst = _worst_outlier(past, step) if sizes.max() > OUTLIER else None
    if worst is None:
        if not record["guard"]:
            past.tail = max(past.tail, float(sizes.max()))
            ends = [*past.span, float(y.min()), float(y.max())]
            past.span = [min(ends), max(ends)]
        return None
    value, far = y[worst], int((sizes > OUTLIER).sum())
    most = np.quantile(sizes, 0.5, method="lower") > WIDESPREAD
    remedy = "withhold the station" if step.checked else "give reject=5"
    if is_fill_code(value):
        advice = (
            f"If it stands for no reading, give missing={exactly(value)} to read_table, or "
            f"read.missing={exactly(value)} to the command"
        )
    elif record["guard"] and most:
        return None
    elif record["guard"]:
        advice = (
            f"The guard took {far} of {len(y)} readings for a jump of the state, which the others "
            f"do not show. If they are wrong, blank them or {remedy}"
        )
    elif past.troubled or (most and len(y) > 1):
        advice = (
            "The forecast is the likely cause: the state has jumped, or the ensemble is too "
            "narrow. Use the guard, more process noise, more samples or inflation"
        )
    else:
        advice = f"If it is wrong, blank it or {remedy}. If the state can jump, use the guard"
    sensor = step.model.sensors.label(int(step.used[worst]))
    return (
        f"The reading {value:g} of {sensor} at time {step.time:g} is an outlier, "
        f"{sizes[worst]:.0f} sd from its forecast. {advice}"
    )


# Each check, after the flag that it raises. It returns its warning, or None if all is well.
CHECKS: tuple[tuple[str, Callable[[History, Step], str | None]], ...] = (
    ("outlier", outlier),
    ("too_few", too_few),
    ("lost", frozen),
    ("lost", missing),
    ("lost", adrift),
)


def _worst_outlier(past: History, step: Step) -> int | None:
    """Return which of the readings used is the worst outlier, if any is one.

    An ensemble's errors have heavy tails, so among many good readings some are over `OUTLIER` sd
    off. A bad one is also far beyond the run's other innovations, or beyond its other readings.
    """
    sizes, y, gaussian = step.sizes, step.y[step.used], step.model.sensors.gaussian
    near = sizes <= OUTLIER
    tail = max(past.tail, sizes[near].max(initial=0))
    odd = sizes > max(LEAST_LIMIT, (TAIL if gaussian else TAIL_OF_LAW) * tail)
    if gaussian:
        others = np.concatenate([past.span, y[near], step.record["predicted"][step.used]])
        margin = MARGIN * np.ptp(others)
        odd |= (y < others.min() - margin) | (y > others.max() + margin)
    odd[~near] |= np.array([is_fill_code(value) for value in y[~near]], bool)
    odd &= ~near
    return int((sizes * odd).argmax()) if odd.any() else None


def _is_quiet(step: Step) -> bool:
    """Return whether the dynamics are known to have no noise."""
    dynamics = step.model.dynamics
    if "noise" in dynamics.function.wants or dynamics.function.black_box or dynamics.noise.varies:
        return False
    return dynamics.noise.at(step.time, torch.device("cpu")).is_zero


def _misses(step: Step) -> float:
    """Return the readings' mean distance from their forecast, in the sensors' own deviations."""
    sensors = step.model.sensors
    row = torch.from_numpy(step.y)
    time = step.time
    record = step.record
    if sensors.gaussian:
        std = sensors.noise.at(time, row.device, row.isnan() if sensors.noise.varies else None).std
    elif len(record["mean"]) < (sensors.geometry.dim if sensors.geometry else 0):
        # `analyse` gives one number for each field, and no state to ask the law about.
        std = torch.as_tensor(record["observation_std"])
    else:
        mean = torch.from_numpy(record["mean"]).to(step.model.device)
        std = sensors.ask(mean[None], time, Law.variance)[0].sqrt().cpu()
    misses = np.abs(step.y - record["predicted"]) / std.numpy()
    known = misses[~np.isnan(misses)]
    return float(known.sum()) / max(1, len(known))
