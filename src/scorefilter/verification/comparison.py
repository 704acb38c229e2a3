"""Whether one run beats another on the same observations, by more than chance.

This is the test of Diebold and Mariano (1995) on the series of differences, with the variance of
their mean from its lowest cosine terms, as in Lazarus, Lewis, Stock and Watson (2018).
"""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.verification.burn_in import after_burn_in, steps_left_out
from scorefilter.verification.comparable import comparable_steps
from scorefilter.verification.departures import DEPARTURES, PIECE, groups_of, pieces, record_steps
from scorefilter.verification.feedback import opened
from scorefilter.verification.summary import series_of

Results = xr.Dataset | str | os.PathLike[str]


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. An interval that excludes zero is significant at the 5% level.

    Attributes:
        difference: The first run's score less the second's.
        low, high: A 95% interval for it.
        score: The score that was compared.
    """

    difference: float
    low: float
    high: float
    score: str


class Paired(NamedTuple):
    """Two runs' totals of a score at each step, and how many values each total has.

    Attributes:
        totals: (3, repeats, steps) those three.
        observed: The fingerprint of each repeat.
        squared: Whether they are totals of squares, and the score is the root of their mean.
    """

    totals: np.ndarray
    observed: list[str]
    squared: bool


def compare(
    a: Results | np.ndarray, b: Results | np.ndarray, score: str = "rmse", burn_in: float = 0
) -> Comparison:
    """Return the difference a − b in a score, with an interval that allows for correlation in time.

    Args:
        a, b: Results on the same observations: what `assimilate` returned, results.nc files, or
            runs' folders. Or two NumPy arrays (steps,) of a score of your own, with NaN or a mask
            where it is unknown.
        score: A key of `summarise` that is a mean over time, such as "fair_crps", "rmse_h" or
            "lead_rmse_5". Or "forecast_rms", "analysis_rms" or "withheld_rms", alone or with a
            field's name, which are taken over the observations that count in both runs. Without a
            truth, "rmse" stands for "forecast_rms".
        burn_in: The steps to leave out at the start of each repeat, or their share if below 1.
    """
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return Comparison(*interval([_given(a, b, burn_in)]), "given")
    with opened(a, "compare") as first, opened(b, "compare") as second:
        if score == "rmse" and "rmse" not in first and "rmse" not in second:
            score = "forecast_rms"
        return Comparison(*interval([paired(first, second, score, burn_in)]), score)


def _given(a: np.ndarray, b: np.ndarray, burn_in: float) -> Paired:
    """Return two arrays (steps,) of the user's own score, wherever both have it."""
    if a.ndim != 1 or a.shape != b.shape:
        raise InputError(
            f"Scores of shapes {a.shape} and {b.shape} cannot be paired. Give two arrays with "
            "a number for each step."
        )
    first = steps_left_out(burn_in, len(a))
    a, b = (np.ma.filled(x[None, first:].astype(float), np.nan) for x in (a, b))
    if np.isinf(a).any() or np.isinf(b).any() or np.isnan(a + b).all():
        raise InputError(
            "These scores cannot be paired: one is infinite, or no step has both. Give two arrays "
            "with a finite number for each step, and NaN where it is unknown."
        )
    return Paired(totals_of(a, b), [""], False)


def fingerprints(results: xr.Dataset) -> list[str]:
    """Return a digest of each repeat's times and observations."""
    times, values = results["time"].values, results.variables["observations"]
    # Dates may come back from a file in another unit.
    times = times.astype(f"{times.dtype.kind}8[us]" if times.dtype.kind in "Mm" else float)
    rows, found = max(1, PIECE // math.prod(values.shape[2:])), []
    for repeat in range(len(values)):
        digest = hashlib.sha256(times.tobytes())
        for start in range(0, values.shape[1], rows):
            # NaN has many spellings in bits.
            digest.update(np.nan_to_num(values[repeat, start : start + rows].values, nan=math.pi))
        found.append(digest.hexdigest())
    return found


def paired(a: xr.Dataset, b: xr.Dataset, score: str, burn_in: float = 0) -> Paired:
    """Return a score of two runs, wherever both have it."""
    seen = fingerprints(a), fingerprints(b)
    shared = len({*seen[0], *seen[1]}) == 1
    if not shared and seen[0] != seen[1]:
        raise InputError(
            "These runs have different observations or times, so they cannot be paired. Give both "
            "the same data, or in a twin experiment the same model, seed, steps and repeats."
        )
    if len(seen[0]) != len(seen[1]):
        # The run with fewer repeats of the same observations lends each of them more than once.
        a, b = (x.isel(repeat=np.arange(max(map(len, seen))) % x.sizes["repeat"]) for x in (a, b))
    a, b = (after_burn_in(x, burn_in) for x in (a, b))
    departure = next((name for name in DEPARTURES if str(score).startswith(f"{name}_rms")), None)
    if departure is None:
        totals = totals_of(_series(a, score), _series(b, score)) * comparable_steps(a, b, score)
    else:
        totals = _squares(a, b, departure, score)
    if not totals[2].any():
        raise InputError(f"There is no time at which both runs have {score}. Choose another score.")
    return Paired(totals, max(seen, key=len), departure is not None)


def totals_of(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the totals of `Paired` for a score (repeats, steps) that has one value a step."""
    return np.where(np.isnan(a + b), 0, [a, b, np.ones(a.shape)])


def _series(results: xr.Dataset, score: str) -> np.ndarray:
    series = series_of(results)
    if score not in series:
        usual = [name for name in series if "rmse" in name or "crps" in name]
        raise InputError(
            f"A run has no score {score!r:.40}. Choose from {', '.join(usual)!s:.300}"
            f"{', ' * bool(usual)}forecast_rms and withheld_rms."
        )
    return series[score]


def _squares(a: xr.Dataset, b: xr.Dataset, departure: str, score: str) -> np.ndarray:
    """Return (3, repeats, steps) the sums of both runs' squared departures, and their number."""
    group, fields = groups_of(a, "field")
    choices = {f"{departure}_rms_{name}": group == k for k, name in enumerate(fields) if name}
    choices[f"{departure}_rms"] = group >= 0
    if score not in choices:
        raise InputError(f"There is no score {score!r:.40}. Choose from {', '.join(choices)}.")
    totals = np.zeros((3, a.sizes["repeat"], a.sizes["time"]))
    steps = record_steps(a) if "record" in a.dims else None
    for (repeat, span, x), (_, _, y) in zip(pieces(a), pieces(b), strict=True):
        known = ~np.isnan(x[departure] + y[departure]) & choices[score]
        terms = np.where(known, [x[departure] ** 2, y[departure] ** 2, known], 0)
        if steps is None:
            totals[:, repeat, span] = terms.sum(2)
        else:
            for total, term in zip(totals[:, repeat], terms[:, 0], strict=True):
                total += np.bincount(steps + 1, term, len(total) + 1)[1:]
    return totals


def interval(parts: Sequence[Paired]) -> tuple[float, float, float]:
    """Return the difference and its 95% interval, from one pair of runs or one for each seed."""
    # Repeats on the same observations are no independent evidence, so they are pooled first.
    pooled: dict[str, np.ndarray] = {}
    for part in parts:
        for repeat, seen in enumerate(part.observed):
            pooled[seen] = pooled.get(seen, 0) + part.totals[:, repeat]
    rows = [row[:, row[2] > 0] for row in pooled.values() if row[2].any()]
    a, b, count = np.concatenate(rows, 1).sum(1)
    difference = (a - b) / count
    error = _margin([x - y - difference * n for x, y, n in rows]) / count
    # √a − √b is (a − b)/(√a + √b).
    scale = (math.sqrt(a / count) + math.sqrt(b / count) or 1) if parts[0].squared else 1
    difference, error = float(difference / scale), float(error / scale)
    return difference, difference - error, difference + error


def _margin(series: list[np.ndarray]) -> float:
    """Return the 95% margin of the sum of some independent series, whose mean has been removed.

    Each cosine term of a series, and the sum of each but one, has about the variance of its sum, if
    the term varies more slowly than the correlation decays. So few are taken, and each is divided
    by the spectrum of an AR(1) with the series' correlation ρ at one step.
    """
    from scipy.fft import dct  # Slow to import, and most runs are never compared.
    from scipy.special import stdtrit

    steps, count = sum(map(len, series)), len(series)
    rho = sum(x[1:] @ x[:-1] for x in series) / (sum(x @ x for x in series) or 1)
    # The estimate is biased low. A trend takes it to 1, where no difference could be significant.
    rho = max(0, min(rho + (1 + 3 * rho) / steps, 1 - 6 / steps))
    wanted = max(4, min(steps**0.5 / 2, steps * (1 - rho) / (1 + rho) / 2))
    squares, freedom = sum(x.sum() ** 2 for x in series), count - 1
    for x in series:
        terms = np.arange(1, min(int(wanted / count) + 1, len(x)))
        whitening = 1 + 4 * rho * (np.sin(np.pi * terms / (2 * len(x))) / (1 - rho)) ** 2
        squares += len(x) * (dct(x, norm="ortho")[terms] ** 2 @ whitening)
        freedom += len(terms)
    return stdtrit(freedom, 0.975) * math.sqrt(count * squares / freedom) if freedom else math.inf
