"""Whether a score of two runs was measured against the same thing, and at which steps."""

import math

import numpy as np
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.observations.quality import USED, WITHHELD
from scorefilter.verification.departures import PIECE, pieces, record_steps


def comparable_steps(a: xr.Dataset, b: xr.Dataset, score: str) -> np.ndarray | bool:
    """Return (repeats, steps) where `score` means the same in two runs on the same observations.

    Raises:
        InputError: If it is measured against a truth that the runs do not share.
    """
    if score in ("nis", "log_likelihood"):
        return _same_observations(a, b, score, (USED,))
    if not {"rmse", "crps", "coverage"} & {*score.split("_")}:
        return True
    if "truth" not in a and "truth" not in b:
        lead = score.startswith("lead_")
        return _same_observations(a, b, score, (USED, WITHHELD)) if lead else True
    if "truth" not in a or "truth" not in b or not _same_truth(a, b):
        raise InputError(
            f"These runs do not have the same truth, so their {score} cannot be paired. Give both "
            "the same truth, or compare forecast_rms, which needs none."
        )
    return True


def _same_truth(a: xr.Dataset, b: xr.Dataset) -> bool:
    # Estimated parameters come last in the state, and only one run may have them.
    dim = min(a.sizes["variable"], b.sizes["variable"])
    rows = max(1, PIECE // dim)
    for repeat in range(a.sizes["repeat"]):
        for start in range(0, a.sizes["time"], rows):
            x, y = (run.variables["truth"][repeat, start : start + rows, :dim] for run in (a, b))
            # Each run stores the truth of an angle on the turn that is nearest to its own mean.
            turns = np.round((x.values - y.values) / (2 * math.pi))
            turned = y.values + 2 * math.pi * turns
            rounding = 1e-12 * np.abs(np.nan_to_num(turns))
            if not np.allclose(x.values, turned, 1e-7, rounding, equal_nan=True):
                return False
    return True


def _same_observations(
    a: xr.Dataset, b: xr.Dataset, score: str, counted: tuple[int, ...]
) -> np.ndarray:
    """Return (repeats, steps) where both runs give the statuses `counted` to the same ones."""
    same = np.ones((a.sizes["repeat"], a.sizes["time"]), bool)
    steps = record_steps(a) if "record" in a.dims else None
    for (repeat, span, x), (_, _, y) in zip(pieces(a), pieces(b), strict=True):
        differs = np.isin(x["status"], counted) != np.isin(y["status"], counted)
        if steps is None:
            same[repeat, span] = ~differs.any(1)
        else:
            same[repeat, steps[differs[0] & (steps >= 0)]] = False
    if not same.any():
        raise InputError(
            f"At every step these runs set different observations aside, so their {score} cannot "
            "be paired. Compare forecast_rms, which is paired observation by observation."
        )
    return same
